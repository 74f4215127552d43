"""The sites of a NetCDF or Zarr variable: from latitude and longitude, a projection, or the names of stations."""

import functools
import json
from collections.abc import Callable, Mapping, Set
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from exframe.data.fields.grid import Grid
from exframe.data.fields.roles import find_role
from exframe.data.fields.surfaces import PLANE, SPHERE, Plane
from exframe.data.units import parse_unit
from exframe.data.variable import FILL
from exframe.errors import ExframeError

Labels = Mapping[str, xr.Variable]


def read_grid(data: xr.Dataset, name: str, labels: Labels, others: Set[str], title: str) -> Grid | None:
    """The variable's sites, or None if nothing tells them. `others` are its dimensions of time and member."""
    variable = data.variables[name]
    dims = tuple(map(str, variable.dims))
    found = {role: find_role(labels, role) for role in ("latitude", "longitude", "altitude", "y", "x")}
    station = find_role(labels, "station", dims)
    names = None if station is None else _steady(data[station].variable, others, station, title)
    mapping = str(variable.attrs.get("grid_mapping", variable.encoding.get("grid_mapping", ""))).partition(":")[0]
    projection = {mapping: xr.Variable((), np.int32(0), data[mapping].attrs)} if mapping in data.variables else {}
    surface: Plane = SPHERE
    y = x = xr.Variable((), np.nan)
    kept = {}
    if found["latitude"] and found["longitude"]:
        # A station's place in its file is no name.
        names = names if station in data.variables else None
        for role, side in (("latitude", "north"), ("longitude", "east")):
            axis = _degrees(_steady(labels[str(found[role])], others, str(found[role]), title))
            kept[found[role]] = xr.Variable(axis.dims, axis.values, {"standard_name": role, "units": f"degrees_{side}"})
        y, x = kept.values()
    elif found["y"] and found["x"] and projection:
        y, x = _unprojected(labels[found["y"]], labels[found["x"]], projection[mapping].attrs, f"{title}: {mapping}")
    elif found["y"] and found["x"] and all(_metres(labels[str(found[axis])]) for axis in "yx"):
        y, x = (labels[str(found[a])].astype(np.float64) * _metres(labels[str(found[a])]) / 1000 for a in "yx")
        surface = PLANE
    elif names is None:
        return None
    sizes = {str(dim): data.sizes[dim] for axis in (y, x, names) if axis is not None for dim in axis.dims}
    north, east = (np.array(_flat(axis, sizes), dtype=np.float64) for axis in (y, x))
    unknown = ~((np.abs(north) < FILL) & (np.abs(east) < FILL))
    north[unknown] = east[unknown] = np.nan
    if surface is SPHERE and ((np.abs(north) > 90.001).any() or (np.abs(east) > 720).any()):
        raise ExframeError(
            f"{title}: '{found['latitude']}' reaches {np.nanmax(np.abs(north)):g} and '{found['longitude']}' "
            f"{np.nanmax(np.abs(east)):g}. They must be latitude and longitude in degrees."
        )
    own = {key: item for key, item in labels.items() if item.dims and {*item.dims} <= {*sizes}}
    heights = own.get(found["altitude"] or "")
    coords = {key: _bare(item) for key, item in own.items() if key in data.coords} | kept
    series = "timeseries" in str(data.attrs.get("featureType", "")).lower()
    return Grid(
        tuple(sizes),
        tuple(sizes.values()),
        north,
        east,
        surface,
        mesh=station is None and len(north) > 1 and not series,
        names=None if names is None else _text(_flat(names, sizes)),
        altitude=None if heights is None else _flat(heights, sizes).astype(np.float64) * (_metres(heights) or 1),
        coordinates=xr.Dataset(projection, coords),
    ).shared()


def numbered_grid(data: xr.Dataset, dims: list[str], nameless: bool) -> Grid:
    """Sites without positions, with names such as 'x=3 y=7'."""
    names = np.array([""], dtype=object)
    for dim in dims:
        values = data[dim].values.tolist()
        own = ["" if nameless else f" {dim}={f'{v:g}' if isinstance(v, float) else v}" for v in values]
        names = np.add.outer(names, np.array(own, dtype=object)).ravel()
    unknown, shape = np.full(len(names), np.nan), tuple(data.sizes[dim] for dim in dims)
    labels = np.char.strip(names.astype(str)) if dims and not nameless else None
    return Grid(tuple(dims), shape, unknown, unknown, mesh=False, names=labels).shared()


def _flat(axis: xr.Variable, sizes: dict[str, int]) -> np.ndarray:
    return np.asarray(axis.to_base_variable().set_dims(sizes).values).ravel()


def _bare(item: xr.Variable) -> xr.Variable:
    return xr.Variable(item.dims, item.values, {key: value for key, value in item.attrs.items() if key != "bounds"})


def _text(values: np.ndarray) -> np.ndarray:
    codes, found = pd.factorize(values, use_na_sentinel=False)
    text = [item.decode(errors="replace") if isinstance(item, bytes) else str(item) for item in found.tolist()]
    return np.array([item.strip(" \0").removesuffix(".0") for item in text], dtype=str)[codes]


def _steady(axis: xr.Variable, others: Set[str], name: str, title: str) -> xr.Variable:
    """Once, if it is merely repeated for each time or member."""
    for dim in [dim for dim in axis.dims if dim in others]:
        first = axis.isel({dim: 0}).load()
        if not all(first.equals(axis.isel({dim: at})) for at in (axis.sizes[dim] // 2, -1)):
            raise ExframeError(f"{title}: the values of '{name}' vary with '{dim}'. Give each site one position.")
        axis = first
    return axis


def _degrees(axis: xr.Variable) -> xr.Variable:
    radians = str(axis.attrs.get("units", "")).lower().startswith("rad")
    return xr.Variable(axis.dims, np.degrees(axis.values.astype(np.float64))) if radians else axis


def _metres(axis: xr.Variable) -> float:
    """The length of the axis's unit, or 0 if it has none."""
    unit = parse_unit(str(axis.attrs.get("units", "")))
    return unit.scale if unit and unit.kind == "length" else 0.0


def _unprojected(
    y: xr.Variable, x: xr.Variable, attrs: Mapping[str, Any], title: str
) -> tuple[xr.Variable, xr.Variable]:
    sizes = {**y.sizes, **x.sizes}
    scale = _metres(x) or 1.0
    stated = {key: np.asarray(value).tolist() for key, value in attrs.items()}
    # CF gives these in the axes' own unit.
    stated |= {key: stated[key] * scale for key in ("false_easting", "false_northing") if key in stated}
    try:
        if stated.get("grid_mapping_name") == "geostationary" and not _metres(x):
            scale = stated["perspective_point_height"]
        east, north = (axis.to_base_variable().set_dims(sizes).values.astype(np.float64) * scale for axis in (x, y))
        longitude, latitude = _inverse(json.dumps(stated, sort_keys=True))(east, north)
    except (RuntimeError, KeyError, ValueError, TypeError) as error:
        raise ExframeError(
            f"{title} is a projection that cannot be used ({str(error)[:120]}). Complete it, or add latitude and "
            "longitude."
        ) from error
    return xr.Variable(tuple(sizes), latitude), xr.Variable(tuple(sizes), longitude)


@functools.cache
def _inverse(stated: str) -> Callable[[np.ndarray, np.ndarray], Any]:
    import pyproj

    attrs = json.loads(stated)
    text = next((attrs[key] for key in ("proj4", "proj4_params", "proj4text", "epsg_code") if key in attrs), None)
    described = attrs.keys() & {"grid_mapping_name", "crs_wkt", "spatial_ref"}
    crs = pyproj.CRS.from_cf(attrs) if described or not text else pyproj.CRS(text)
    earth = crs.source_crs if crs.is_derived and not crs.is_projected else crs.geodetic_crs
    return pyproj.Transformer.from_crs(crs, earth, always_xy=True).transform
