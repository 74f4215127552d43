"""Station series in NetCDF or Zarr as rows: all four of CF's layouts for a `timeSeries`, and plainer ones."""

import math
from collections.abc import Hashable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr

from exframe.data.fields.clocks import stated_period
from exframe.data.fields.handles import format_of, open_dataset
from exframe.data.fields.roles import find_role
from exframe.data.tables.namer import Namer
from exframe.data.tables.names import KNOWN, POSITION, normal_name
from exframe.data.tables.sheet import SHEET_ROWS, Sheet
from exframe.errors import ExframeError, some

_KEYS = ("station", "time", "lead", "member")
_ROLES = {"station": "station", "lead": "lead", "member": "member", "latitude": "lat", "longitude": "lon"}
_TIMES = ("time", "forecast_reference_time", "init_time", "issue_time", "reftime", "valid_time", "date", "datetime")
_ALTITUDES = ("surface_altitude", "altitude", "height_above_mean_sea_level")


def read_series(path: Path, namer: Namer) -> Iterator[Sheet]:
    """One row for each station, time, lead and member."""
    if format_of(path) == "GRIB":
        raise ExframeError(f"{path} is GRIB, which holds fields and no table. Give a table or station series here.")
    with open_dataset(path) as stored:
        data, roles = _with_roles(stored, path)
        data = _with_clocks(data, {ours: name for name, ours in roles.items()}, namer.reading.time_bounds, path)
        named_dims = [dim for dim in data.dims if dim in roles or normal_name(dim) in namer.renamed]
        theirs = [str(name) for name in dict.fromkeys([*data.variables, *named_dims])]
        header = [name if normal_name(name) in namer.renamed else _named(name, roles) for name in theirs]
        naming = namer(header)
        names = {name: ours for name, ours in zip(theirs, naming.names, strict=True) if ours}
        keys = [name for name, ours in names.items() if ours in _KEYS]
        dims = list(dict.fromkeys(dim for name in keys for dim in data[name].dims))
        data = data.squeeze([dim for dim, size in data.sizes.items() if size == 1 and dim not in dims])
        flat = {name: ours for name, ours in names.items() if set(data[name].dims) <= set(dims)}
        others = [name for name in names if name not in flat and name in data.data_vars]
        if others and set(flat.values()) <= KNOWN:
            extra = some(dim for dim in data[others[0]].dims if dim not in dims)
            raise ExframeError(
                f"{path}: {others[0]} also varies along {extra}, so it is no series at stations. "
                "If that is the station, set columns: {station: NAME}; else select the points first."
            )
        start = 1
        for piece, sizes in _pieces({ours: data[name].variable for name, ours in flat.items()}, data, dims):
            cells = {ours: _column(variable, sizes) for ours, variable in piece.items()}
            sheet = Sheet(str(path), cells, np.arange(start, start := start + math.prod(sizes.values())), naming)
            _describe(sheet, {ours: data[name].attrs for name, ours in flat.items()})
            # Series of different lengths may be filled up with empty times.
            if "time" in cells:
                sheet.keep(cells["time"].is_valid().to_numpy(zero_copy_only=False))
            yield sheet


def _with_roles(data: xr.Dataset, path: Path) -> tuple[xr.Dataset, dict[Hashable, str]]:
    """The data without ragged arrays, and our names for its keys and positions."""
    variables, dims = {str(name): item for name, item in data.variables.items()}, tuple(map(str, data.dims))
    roles: dict[Hashable, str] = {
        found: ours for role, ours in _ROLES.items() if (found := find_role(variables, role, dims))
    }
    if time := _time(variables, dims):
        roles[time] = "time"
    places = {data[name].dims for name, ours in roles.items() if ours in POSITION}
    along = places.pop() if len(places) == 1 else ()
    for name, variable in data.variables.items():
        if variable.attrs.get("cf_role") in ("timeseries_id", "station_id"):
            roles = {other: ours for other, ours in roles.items() if ours != "station"} | {name: "station"}
        elif variable.attrs.get("standard_name") in _ALTITUDES and variable.dims == along and "altitude" not in data:
            roles = {other: ours for other, ours in roles.items() if ours != "altitude"} | {name: "altitude"}
    instance, samples, index = _ragged(data, path)
    taken = {dim for name in roles if roles[name] in _KEYS for dim in data[name].dims if data[name].ndim == 1}
    if "station" not in roles.values() and (
        dim := instance or (len(along) == 1 and along[0] not in taken and along[0])
    ):
        # Stations without names lie along the one dimension that their positions share.
        roles[dim] = "station"
    if not instance:
        return data, roles
    marks = [
        name for name, item in data.variables.items() if {"sample_dimension", "instance_dimension"} & {*item.attrs}
    ]
    data = data.drop_vars(marks).assign_coords({instance: data[instance]})
    rows = np.flatnonzero(index >= 0)
    return data.isel({samples: rows}).isel({instance: xr.DataArray(index[rows], dims=[samples])}), roles


def _time(variables: dict[str, xr.Variable], dims: tuple[str, ...]) -> str | None:
    """By name, by CF's marks, or as the one variable of dates. A dimension wins."""
    found = [name for usual in _TIMES for name in variables if name.lower() == usual]
    found += [name for name, item in variables.items() if item.attrs.get("standard_name") in _TIMES[:2]]
    dates = [name for name, item in variables.items() if item.dtype.kind == "M" and item.ndim]
    found += [name for name in dates if len(dates) == 1 or name in dims or variables[name].attrs.get("axis") == "T"]
    return min(found, key=lambda name: name not in dims, default=None)


def _with_clocks(data: xr.Dataset, names: dict[str, Hashable], bounded: bool, path: Path) -> xr.Dataset:
    """With leads as time differences, and with times at their periods' ends if the file has their bounds."""
    lead, time = (data.variables.get(names.get(key)) for key in ("lead", "time"))
    if lead is not None and lead.dtype.kind in "fiu" and (unit := str(lead.attrs.get("units", "")).strip().lower()):
        try:
            spans = lead.values * pd.Timedelta(f"1 {unit}").as_unit("ns").to_timedelta64()
        except ValueError:
            raise ExframeError(f"{path}: {names['lead']} is in '{unit}'. Give it units such as hours.") from None
        data = data.assign_coords({names["lead"]: (lead.dims, spans)})
    if time is None or lead is not None or not bounded:
        return data
    bounds = data.variables.get(time.attrs.get("bounds", time.encoding.get("bounds")))
    instants = any(stated_period(item.attrs)[0] == "instant" for item in data.data_vars.values())
    if bounds is None or bounds.dtype.kind != "M" or bounds.ndim != time.ndim + 1 or instants:
        return data
    return data.assign_coords({names["time"]: bounds.to_base_variable().max(set(bounds.dims) - set(time.dims))})


def _ragged(data: xr.Dataset, path: Path) -> tuple[Hashable, Hashable, np.ndarray]:
    """The dimensions of the stations and of all their reports, and each report's station or -1 (CF, section 9.3)."""
    for name, variable in data.variables.items():
        instance, samples = (variable.attrs.get(f"{key}_dimension") for key in ("instance", "sample"))
        if variable.ndim != 1 or not (instance or samples):
            continue
        if samples in data.dims:
            counts = np.nan_to_num(variable.values).astype(np.int64)
            if (counts >= 0).all() and counts.sum() <= data.sizes[samples]:
                return variable.dims[0], samples, np.repeat(np.arange(len(counts)), counts)
        elif instance in data.dims:
            index = np.nan_to_num(variable.values, nan=-1).astype(np.int64)
            if (index < data.sizes[instance]).all():
                return instance, variable.dims[0], index
        raise ExframeError(f"{path}: {name} does not fit the dimension {instance or samples} that it names. Mend it.")
    return "", "", np.empty(0)


def _named(name: str, roles: dict[Hashable, str]) -> str:
    """A variable that merely has the name of a key gives way to the one that has its role."""
    return roles.get(name) or ("" if normal_name(name) in roles.values() else name)


def _pieces(
    variables: dict[str, xr.Variable], data: xr.Dataset, dims: list[Hashable]
) -> Iterator[tuple[dict[str, xr.Variable], dict[Hashable, int]]]:
    """The variables in slices along the longest dimension, each with its sizes."""
    sizes = {dim: data.sizes[dim] for dim in dims}
    if math.prod(sizes.values()) <= SHEET_ROWS:
        yield variables, sizes
        return
    longest = max(sizes, key=lambda dim: sizes[dim])
    length = max(1, SHEET_ROWS * sizes[longest] // math.prod(sizes.values()))
    for start in range(0, sizes[longest], length):
        cut = {longest: slice(start, start + length)}
        piece = {name: variable.isel(cut, missing_dims="ignore") for name, variable in variables.items()}
        yield piece, sizes | {longest: min(length, sizes[longest] - start)}


def _column(variable: xr.Variable, sizes: dict[Hashable, int]) -> pa.Array:
    def spread(values: np.ndarray) -> np.ndarray:
        return xr.Variable(variable.dims, values).set_dims(sizes).transpose(*sizes).values.ravel()

    if variable.dtype.kind not in "SOUT":
        return pa.array(spread(variable.values), from_pandas=True)
    distinct, rows = np.unique(variable.values, return_inverse=True)
    text = [item.decode(errors="replace") if isinstance(item, bytes) else str(item) for item in distinct]
    return pa.array(text, pa.string()).take(spread(rows.reshape(variable.shape)))


def _describe(sheet: Sheet, attributes: dict[str, dict[Hashable, object]]) -> None:
    for name, attrs in attributes.items():
        if "units" in attrs:
            sheet.units[name] = str(attrs["units"])
        if description := str(attrs.get("standard_name") or attrs.get("long_name") or ""):
            sheet.descriptions[name] = description
        if {"flag_values", "flag_masks", "flag_meanings"} & set(attrs) or description.endswith("_flag"):
            sheet.aside[name] = "a flag"
