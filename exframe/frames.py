"""A DataFrame or Dataset given in Python, as the file that every reader then takes.

It imports pandas and xarray only once it has met one of their objects.
"""

import hashlib
import json
import sys
import warnings
from pathlib import Path
from typing import Any, Protocol, TypeGuard

import numpy as np

from exframe.errors import ExframeError


class Frame(Protocol):
    """A pandas DataFrame or Series, or an xarray Dataset or DataArray."""

    @property
    def attrs(self) -> Any:
        """Its metadata. A DataFrame may give `{"units": {column: unit}}`."""


def is_frame(value: object) -> TypeGuard[Frame]:
    """Whether a source is data in memory, and no path."""
    return _is(value, "pandas", "DataFrame", "Series") or _is(value, "xarray", "Dataset", "DataArray")


def file_name(frame: Frame, by_content: bool = False) -> str:
    """The name of its copy. With `by_content`, data that differ get different names."""
    tabular = _is(frame, "pandas", "DataFrame", "Series")
    mark = f"-{_digest(frame, tabular)}" if by_content else ""
    return f"DataFrame{mark}.parquet" if tabular else f"Dataset{mark}.nc"


def write(frame: Frame, path: Path) -> None:
    """Save it without changing a value, as Parquet or NetCDF."""
    try:
        if _is(frame, "pandas", "DataFrame", "Series"):
            import pyarrow.parquet as pq

            pq.write_table(_table(frame), path)
        else:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Variable .* has datetime type and a bounds variable")
                _dataset(frame).to_netcdf(path, engine="netcdf4")
    except (ValueError, TypeError, RuntimeError) as error:
        raise ExframeError(f"Cannot take this {type(frame).__name__}: {str(error)[:200]}") from error


def _is(value: object, module: str, *classes: str) -> bool:
    return module in sys.modules and isinstance(value, tuple(getattr(sys.modules[module], name) for name in classes))


def _table(frame: Any) -> Any:
    """An Arrow table. The index comes first, if it has a name or holds times."""
    import pandas as pd
    import pyarrow as pa

    frame = frame.to_frame() if isinstance(frame, pd.Series) else frame
    columns = [("_".join(filter(None, map(str, n))) if isinstance(n, tuple) else str(n), c) for n, c in frame.items()]
    for level in reversed(range(frame.index.nlevels)):
        index = frame.index.get_level_values(level)
        if index.name is None and isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
            index = index.rename(f"__index_level_{level}__")
        if index.name is not None and index.name not in frame:
            columns.insert(0, (str(index.name), index.to_series()))
    arrays = []
    for _, column in columns:
        try:
            arrays.append(pa.array(column.dt.to_timestamp() if isinstance(column.dtype, pd.PeriodDtype) else column))
        except pa.ArrowException:  # Numbers and words in one column.
            arrays.append(pa.array(column.astype("string")))
    metadata = {"PANDAS_ATTRS": json.dumps({"units": frame.attrs.get("units", {})}, default=str)}
    return pa.Table.from_arrays(arrays, [name for name, _ in columns], metadata=metadata)


def _dataset(data: Any) -> Any:
    """A Dataset that NetCDF can hold, without the packing of the file that it may have come from."""
    import pandas as pd

    data = data.copy() if hasattr(data, "data_vars") else data.to_dataset(name=data.name or "value").copy()
    data = data.reset_index([dim for dim in data.dims if isinstance(data.indexes.get(dim), pd.MultiIndex)])
    for name, variable in list(data.variables.items()):
        if isinstance(variable.dtype, pd.api.extensions.ExtensionDtype):
            values = pd.Series(variable.data)
            values = values.dt.tz_convert(None) if isinstance(variable.dtype, pd.DatetimeTZDtype) else values
            (data.coords if name in data.coords else data)[name] = (variable.dims, values.to_numpy(), variable.attrs)
    for item in (data, *data.variables.values()):
        item.attrs = {key: _attribute(value) for key, value in item.attrs.items() if value is not None}
        item.encoding = {key: value for key, value in item.encoding.items() if key in ("grid_mapping", "bounds")}
    return data


def _attribute(value: Any) -> Any:
    if isinstance(value, bool | np.bool_):
        return int(value)
    return value if isinstance(value, str | int | float | np.number | np.ndarray | list | tuple) else str(value)


def _digest(frame: Any, tabular: bool) -> str:
    import pandas as pd

    digest = hashlib.sha256()
    if tabular:
        digest.update(repr([list(pd.DataFrame(frame).dtypes.items()), frame.index.names, frame.attrs]).encode())
        digest.update(pd.util.hash_pandas_object(frame).to_numpy().tobytes())
    else:
        data = _dataset(frame)
        digest.update(repr(data.attrs).encode())
        for name, item in data.variables.items():
            digest.update(repr([name, item.dims, item.shape, item.dtype, item.attrs, item.encoding]).encode())
            values = np.ravel(item.values)
            digest.update((values.astype(str) if values.dtype.kind in "OT" else values).tobytes())
    return digest.hexdigest()[:16]
