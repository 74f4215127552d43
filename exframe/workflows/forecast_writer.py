"""Writing forecasts as NetCDF or as a long CSV, some issue times at a time."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from exframe.errors import ExframeError
from exframe.files import replacing
from exframe.verification.spreadsheet import as_text

_FIRST_COLUMNS = ["time", "station", "lead", "threshold", "tail", "probability", "warning"]
_TIME = {"units": "seconds since 1970-01-01", "calendar": "proleptic_gregorian", "units_metadata": "leap_seconds: none"}
_CHUNK_VALUES = 250_000


def check_destination(path: Path, flag: str, suffixes: tuple[str, ...], inputs: list[Path]) -> None:
    """Refuse an unknown format, and writing over an input."""
    if path.suffix.lower() not in suffixes:
        raise ExframeError(f"{flag} is {path}. End it in {' or '.join(suffixes)}.")
    if path.exists() and any(path.samefile(file) for file in inputs):
        raise ExframeError(f"{flag} {path} is one of the inputs. Choose another name.")


@contextmanager
def appending(path: Path) -> Iterator[Callable[[xr.Dataset], None]]:
    """Yields a function that adds later issue times to a file, which is moved into place at the end."""
    add = _add_netcdf if path.suffix.lower() == ".nc" else _add_csv

    def append(forecasts: xr.Dataset) -> None:
        try:
            add(forecasts, temporary)
        except (OSError, RuntimeError) as error:  # The second is how the NetCDF library reports a full disk.
            raise ExframeError(
                f"Cannot write {path}: {error}. Free some space or choose another place; any earlier version is intact."
            ) from error

    with replacing(path) as temporary:
        yield append


def _add_netcdf(forecasts: xr.Dataset, path: Path) -> None:
    import netCDF4

    forecasts = forecasts.drop_encoding()
    for name in ("time", "valid_time"):
        times = forecasts.variables[name]
        seconds = times.values.astype("datetime64[s]").astype(np.float64)
        forecasts = forecasts.assign_coords({name: (times.dims, seconds, times.attrs | _TIME)})
    if not path.exists():
        encoding = {name: _encoding(forecasts, str(name)) for name in forecasts.variables}
        forecasts.to_netcdf(path, engine="netcdf4", encoding=encoding, unlimited_dims=["time"])
        return
    with netCDF4.Dataset(path, "a") as file:
        start = len(file.dimensions["time"])
        later = slice(start, start + forecasts.sizes["time"])
        for key, variable in forecasts.variables.items():
            if "time" in variable.dims:
                file[str(key)][tuple(later if dim == "time" else slice(None) for dim in variable.dims)] = (
                    variable.values
                )


def _encoding(forecasts: xr.Dataset, name: str) -> dict[str, Any]:
    variable = forecasts.variables[name]
    if variable.dtype.kind in "OU":
        # As characters, because CF reads a variable with its dimension's name as numbers.
        return {"dtype": "S1"}
    gapless = name in forecasts.dims or name in ("valid_time", "lead_bounds")
    encoding: dict[str, Any] = {"_FillValue": None} if gapless else {}
    if "time" in variable.dims:
        times = int(np.clip(_CHUNK_VALUES * forecasts.sizes["time"] // variable.size, 1, forecasts.sizes["time"]))
        chunks = tuple(times if dim == "time" else size for dim, size in variable.sizes.items())
        encoding |= {"zlib": True, "complevel": 1, "chunksizes": chunks}
    return encoding


def _add_csv(forecasts: xr.Dataset, path: Path) -> None:
    _rows(forecasts).to_csv(path, mode="a", header=not path.exists(), index=False, lineterminator="\n")


def _rows(forecasts: xr.Dataset) -> pd.DataFrame:
    """A row for each case and event that has a forecast."""
    forecasts = forecasts.drop_vars(["lead_bounds", "valid_time"], errors="ignore")
    if "quantile" in forecasts:
        levels = {f"quantile_{q:g}": forecasts["quantile"].sel(level=q, drop=True) for q in forecasts["level"].values}
        forecasts = forecasts.drop_dims("level").assign(levels)
    for name in {"station", "event_name"} & set(forecasts.coords):
        forecasts = forecasts.assign_coords({name: (forecasts[name].dims, list(map(as_text, forecasts[name].values)))})
    rows = forecasts.to_dataframe(list(forecasts["probability"].dims)).reset_index()
    rows = rows.dropna(subset=["probability", *(["mean"] if "mean" in rows else [])], how="all")
    rows = rows.drop(columns=["event", *(["latitude", "longitude"] if "station" in rows else [])], errors="ignore")
    rows = rows.assign(warning=rows["warning"].astype("Int8"), operator=forecasts.attrs["operator"])
    rows["time"] = np.datetime_as_string(rows["time"].to_numpy(), unit="s")
    if not np.nan_to_num(forecasts["lead"].values % 1).any():
        rows["lead"] = rows["lead"].astype("Int64")
    if "event_name" in rows:
        rows["event"] = rows.pop("event_name")
    first = [name for name in _FIRST_COLUMNS if name in rows]
    return rows[first + [name for name in rows if name not in first]]
