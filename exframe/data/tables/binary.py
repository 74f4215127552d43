"""Tables in Parquet, and station series in NetCDF or Zarr."""

import json
import math
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from exframe.data.arrays import find_coordinate, open_arrays
from exframe.data.tables.names import KNOWN, POSITION, STAMPS, Namer, normal_name
from exframe.data.tables.sheet import Sheet
from exframe.errors import ExframeError, some

_ROLES = {"station": "station", "time": "time", "lead": "lead", "member": "member"}
_ROLES |= {"latitude": "lat", "longitude": "lon"}


def read_parquet(name: str, data: bytes, namer: Namer) -> Sheet:
    """The columns that `namer` names. Folders named `key=value` add columns, as in a partitioned dataset."""
    folders = dict(part.split("=", 1) for part in Path(name).parent.parts if "=" in part)
    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        stored = file.schema_arrow
        folders = {key: value for key, value in folders.items() if key not in stored.names}
        header = [_index_name(field, stored.names) for field in stored]
        names = {
            theirs: ours
            for theirs, ours in zip([*stored.names, *folders], namer([*header, *folders]), strict=True)
            if ours
        }
        table = file.read([theirs for theirs in names if theirs not in folders], use_threads=False)
    except (pa.ArrowException, OSError) as error:
        raise ExframeError(f"Cannot read {name} as Parquet: {error} If it is incomplete, fetch it again.") from error
    count = file.metadata.num_rows
    cells = {
        ours: pa.repeat(folders[theirs], count) if theirs in folders else _plain(table[theirs].combine_chunks())
        for theirs, ours in names.items()
    }
    stated = json.loads((stored.metadata or {}).get(b"PANDAS_ATTRS", "{}")).get("units")
    units = {names[key]: str(unit) for key, unit in stated.items() if key in names} if isinstance(stated, dict) else {}
    return Sheet(name, cells, np.arange(1, count + 1), units=units)


def read_series(path: Path, namer: Namer) -> Sheet:
    """One row for each station, time, lead and member that has a value."""
    with open_arrays(path) as data:
        roles = {found: ours for role, ours in _ROLES.items() if (found := find_coordinate(data, role))}
        named_dims = [dim for dim in data.dims if dim in roles or normal_name(dim) in namer.renamed]
        theirs = [str(name) for name in dict.fromkeys([*data.variables, *named_dims])]
        ours = namer([name if normal_name(name) in namer.renamed else roles.get(name, name) for name in theirs])
        names = {name: new for name, new in zip(theirs, ours, strict=True) if new}
        keys = [name for name, new in names.items() if new in _ROLES.values() and new not in POSITION]
        dims = list(dict.fromkeys(dim for name in keys for dim in data[name].dims))
        if not any(names[name] == "station" for name in keys):
            # Stations without names lie along the one dimension that their positions share.
            along = {data[name].dims for name, new in names.items() if new in POSITION[:2]}
            if len(along) == 1 and len(first := along.pop()) == 1 and first[0] not in dims:
                names[str(first[0])] = "station"
                dims.insert(0, first[0])
        data = data.squeeze([dim for dim, size in data.sizes.items() if size == 1 and dim not in dims])
        flat = {name: new for name, new in names.items() if set(data[name].dims) <= set(dims)}
        if (others := [name for name in names if name not in flat and name in data.data_vars]) and set(
            flat.values()
        ) <= KNOWN:
            extra = some(dim for dim in data[others[0]].dims if dim not in dims)
            raise ExframeError(
                f"{path}: {others[0]} also varies along {extra}, so it is no series at stations. "
                "If that is the station, set columns: {station: NAME}; else select the points first."
            )
        sizes = {dim: data.sizes[dim] for dim in dims}
        values = {
            new: data[name].variable.set_dims(sizes).transpose(*dims).values.ravel() for name, new in flat.items()
        }
        units = {new: str(data[name].attrs["units"]) for name, new in flat.items() if "units" in data[name].attrs}
    sheet = Sheet(
        str(path),
        {name: _array(column) for name, column in values.items()},
        np.arange(1, math.prod(sizes.values()) + 1),
    )
    sheet.units = units
    return sheet


def _index_name(field: pa.Field, names: list[str]) -> str:
    """pandas stores an unnamed index under a name of its own. It is the time, or of no use."""
    if not field.name.startswith("__index_level_"):
        return field.name
    return "time" if pa.types.is_timestamp(field.type) and not set(map(normal_name, names)) & set(STAMPS) else ""


def _plain(column: pa.Array) -> pa.Array:
    return column.dictionary_decode() if pa.types.is_dictionary(column.type) else column


def _array(values: np.ndarray) -> pa.Array:
    if values.dtype.kind in "SOUT":
        distinct, rows = np.unique(values, return_inverse=True)
        text = [item.decode(errors="replace") if isinstance(item, bytes) else str(item) for item in distinct]
        return pa.array(text, pa.string()).take(rows)
    return pa.array(values, from_pandas=True)
