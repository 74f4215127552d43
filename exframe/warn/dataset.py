"""The dataset that `warn issue` gives: its layout, what the CF conventions ask of it, and its file."""

import os
from dataclasses import replace
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from exframe.data.cf_attributes import cf_attributes
from exframe.data.fields import Grid
from exframe.data.fields.roles import find_role
from exframe.data.pairing import Extract
from exframe.events import operator
from exframe.files import replacing
from exframe.warn.rule import Rule

_NO_LEAPS = {"units_metadata": "leap_seconds: none"}
# For each time: its column among the moments, its type and its attributes.
_TIMES = {
    "time": ("issue", "M8", {"standard_name": "forecast_reference_time", "long_name": "issue time (UTC)", **_NO_LEAPS}),
    "lead": ("lead", "m8", {"standard_name": "forecast_period", "long_name": "lead"}),
    "valid_time": ("valid", "M8", {"standard_name": "time", "long_name": "valid time (UTC)", **_NO_LEAPS}),
}
_DEGREES = {"latitude": "degrees_north", "longitude": "degrees_east"}
_ROTATED = {"y": "grid_latitude", "x": "grid_longitude"}


def labelled(values: dict[str, np.ndarray], rule: Rule, grid: Grid, forecast: Extract) -> xr.Dataset:
    """The maps (period, cell) by time, with the source's positions and projection, and the rule in their attributes."""
    extreme = "minimum" if rule.below else "maximum"
    attrs: dict[str, dict[str, object]] = {
        "probability": {"long_name": f"probability of {rule.event}", "units": "1"},
        "warning": {
            "long_name": f"warning of {rule.event}",
            "flag_values": np.array([0, 1], dtype=np.float32),
            "flag_meanings": "no_warning warning",
        },
        "optimal_quantile": {
            "long_name": f"quantile at level {rule.quantile_level:.6g} of the {extreme} within {rule.radius:g} km",
            "quantile_level": rule.quantile_level,
            **cf_attributes(replace(forecast.variable, unit=rule.units or forecast.unit)),
        },
    }
    sites = _sites(grid)
    projection = {"grid_mapping": next(iter(sites.data_vars))} if sites.data_vars else {}
    maps = xr.Dataset(
        {
            name: (("case", *grid.dims), array.reshape(-1, *grid.shape), attrs[name] | projection)
            for name, array in values.items()
        },
        sites.coords,
    )
    stated = {key: getattr(rule, key) for key in ("threshold", "radius", "cutoff", "dressing", "accumulation", "score")}
    return (
        _by_time(maps, forecast.moments)
        .assign(sites.data_vars)
        .assign_attrs(
            Conventions="CF-1.11",
            title=f"Warning of {rule.event}",
            source="exframe warn issue",
            history=f"Written by exframe {version('exframe')} warn issue",
            operator=operator(rule.strict, rule.below),
            **{key: value for key, value in stated.items() if value is not None},
            **sites.attrs,
        )
    )


def on_grid(values: np.ndarray, grid: Grid) -> xr.DataArray:
    """One map (cell,) with its positions."""
    return xr.DataArray(values.reshape(grid.shape), _sites(grid).coords, grid.dims)


def write(maps: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Write compressed NetCDF-4 through a temporary file."""
    encoding: dict[Any, dict[str, Any]] = {}
    for name, variable in maps.variables.items():
        if name in maps.data_vars and variable.ndim:
            encoding[name] = {"zlib": True, "complevel": 1}
        elif variable.dtype.kind in "OU":
            # As characters, because CF reads a variable with its dimension's name as numbers.
            encoding[name] = {"dtype": "S1"}
        elif name in maps.coords and variable.dtype.kind == "f" and not np.isnan(variable.values).any():
            encoding[name] = {"_FillValue": None}
    # As the record dimension, time may come before the lead.
    records = [name for name in ("time", "valid_time") if name in maps.dims]
    with replacing(path) as temporary:
        try:
            maps.to_netcdf(temporary, engine="netcdf4", encoding=encoding, unlimited_dims=records)
        except RuntimeError as error:  # How the NetCDF library reports a full disk.
            raise OSError(str(error)) from error


def _sites(grid: Grid) -> xr.Dataset:
    """The grid's own coordinates and projection, completed by its positions and its stations' names."""
    sites = grid.coordinates.copy(deep=True).drop_encoding()

    def found(role: str) -> str | None:
        return find_role({str(name): item for name, item in sites.coords.variables.items()}, role)

    for (role, unit), positions in zip(_DEGREES.items(), (grid.y, grid.x), strict=True) if grid.on_sphere else ():
        name = found(role) or (f"true_{role}" if role in sites.variables else role)
        if name not in sites.coords or not grid.mesh:
            sites.coords[name] = (grid.dims, positions.reshape(grid.shape))
        elif role == "longitude" and name in sites.dims and np.abs(np.diff(sites[name])).max(initial=0) > 180:
            # CF lets no axis jump at the date line or the meridian.
            unbroken = np.unwrap(sites[name].values, period=360)
            sites.coords[name] = (name, unbroken - 360 * (unbroken.max() > 360))
        sites[name].attrs.update(standard_name=role, units=unit)
    rotated = any("rotated" in str(item.attrs.get("grid_mapping_name")) for item in sites.data_vars.values())
    for axis in "yx":
        if (along := found(axis)) and (sites.data_vars or not grid.on_sphere):
            standard_name = _ROTATED[axis] if rotated else f"projection_{axis}_coordinate"
            sites[along].attrs = {"standard_name": standard_name, "axis": axis.upper()} | sites[along].attrs
    if not grid.mesh and len(grid.dims) == 1:
        if grid.names is None or not (ids := found("station")):
            sites.coords[ids := "station_id"] = (grid.dims, np.array(grid.labels()))
        sites[ids].attrs["cf_role"], sites.attrs["featureType"] = "timeseries_id", "timeSeries"
    for label, variable in sites.variables.items():
        # NetCDF has no None and no booleans.
        kept = {key: value for key, value in variable.attrs.items() if value is not None}
        variable.attrs = {key: int(v) if isinstance(v, bool | np.bool_) else v for key, v in kept.items()}
        if label in sites.coords and "standard_name" not in variable.attrs:
            variable.attrs.setdefault("long_name", str(label))
    return sites


def _by_time(maps: xr.Dataset, moments: pd.DataFrame) -> xr.Dataset:
    """Replace `case` by issue time and lead, or by whichever time the forecasts have. One value is a scalar."""
    known = {
        name: moments[column].to_numpy().astype(np.int64).astype(f"{kind}[s]").astype(f"{kind}[ns]")
        for name, (column, kind, _) in _TIMES.items()
        if moments[column].notna().all()
    }
    maps = maps.assign_coords({name: ("case", values) for name, values in known.items()})
    keys = ["time", "lead"] if "time" in known and "lead" in known else list(known)[:1]
    if keys and len(set(zip(*(known[key] for key in keys), strict=True))) == len(moments):
        if len(keys) == 2:
            maps = maps.drop_vars("valid_time").set_index(case=keys).unstack("case").sortby(keys)
            maps = maps.assign_coords(valid_time=maps["time"] + maps["lead"])
        else:
            maps = maps.swap_dims(case=keys[0]).sortby(keys)
    else:
        keys = ["case"]
    for name in known:
        maps[name].attrs = dict(_TIMES[name][2])
    return maps.transpose(*keys, ...).squeeze([key for key in keys if maps.sizes[key] == 1])
