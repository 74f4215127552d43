"""The disc maximum against SciPy's filter, on 17 members of 600 × 600 cells with a radius of 12 cells."""

import statistics
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import xarray as xr
from scipy import ndimage

from exframe.geodesy import EARTH_RADIUS, distance
from exframe.warn import disc_maximum

SPACING = 2.5
RADIUS = 12 * SPACING


def run() -> Iterator[tuple[str, str, str]]:
    values = np.random.default_rng(0).gamma(0.3, 10, (17, 600, 600)).astype(np.float32)
    footprint = np.hypot(*np.mgrid[-12:13, -12:13])[None] <= 12
    fields = {name: xr.DataArray(values, coords, ("member", "y", "x")) for name, coords in _grids().items()}
    peer, expected = _timed(ndimage.maximum_filter, values, footprint=footprint, mode="constant")
    for name, field in fields.items():
        first, maxima = _timed(disc_maximum, field, RADIUS)
        if not (np.array_equal(expected, maxima) if name == "plane" else _agrees_with_distances(field, maxima)):
            raise AssertionError(f"The disc maximum on the {name} grid is wrong.")
        seconds = statistics.median(_timed(disc_maximum, field, RADIUS)[0] for _ in range(5))
        target = "15 times" if name == "curvilinear" else "20 times"
        yield f"Disc maximum, {name} grid, against maximum_filter", f"{peer / seconds:.0f} times faster", target
        if name == "curvilinear":
            yield "Disc maximum, curvilinear grid: the first call, which plans", f"{peer / first:.0f} times faster", ""


def _timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    """CPU-seconds, and the result. Both sides run on one core."""
    start = time.process_time()
    result = function(*arguments, **options)
    return time.process_time() - start, result


def _agrees_with_distances(field: xr.DataArray, maxima: xr.DataArray) -> bool:
    """SciPy's one footprint is not a disc on the sphere, so some cells are checked against every distance."""
    north, east = (axis.values for axis in xr.broadcast(field["latitude"], field["longitude"]))
    for row, column in np.random.default_rng(0).integers(0, 600, (500, 2)):
        near = np.s_[max(0, row - 20) : row + 21, max(0, column - 20) : column + 21]
        inside = distance(north[row, column], east[row, column], north[near], east[near]) <= RADIUS + 1e-6
        if not np.array_equal(field.values[:, *near][:, inside].max(axis=1), maxima.values[:, row, column]):
            return False
    return True


def _grids() -> dict[str, dict[str, tuple]]:
    km = (np.arange(600) - 300) * SPACING
    degrees = np.degrees(km / EARTH_RADIUS)
    # A gnomonic projection around 46° N.
    north, east = np.meshgrid(km / EARTH_RADIUS, km / EARTH_RADIUS, indexing="ij")
    sine, cosine = np.sin(np.radians(46)), np.cos(np.radians(46))
    latitude = np.degrees(np.arctan2(sine + north * cosine, np.hypot(east, cosine - north * sine)))
    longitude = np.degrees(np.arctan2(east, cosine - north * sine))
    return {
        "plane": {"y": ("y", km, {"units": "km"}), "x": ("x", km, {"units": "km"})},
        "latitude-longitude": {"latitude": ("y", 46 + degrees), "longitude": ("x", degrees / cosine)},
        "curvilinear": {"latitude": (("y", "x"), latitude), "longitude": (("y", "x"), longitude)},
    }
