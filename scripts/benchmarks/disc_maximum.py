"""The disc maximum against SciPy's filter, on 17 members of 600 × 600 cells with a radius of 12 cells."""

import time
from collections.abc import Iterator

import numpy as np
import xarray as xr
from scipy import ndimage

from benchmarks import race
from exframe.geodesy import EARTH_RADIUS
from exframe.warn import disc_maximum

SPACING = 2.5


def run() -> Iterator[tuple[str, str, str]]:
    values = np.random.default_rng(0).gamma(0.3, 10, (17, 600, 600)).astype(np.float32)
    footprint = np.hypot(*np.mgrid[-12:13, -12:13])[None] <= 12
    fields = {name: xr.DataArray(values, coords, ("member", "y", "x")) for name, coords in _grids().items()}
    runners = [lambda field=field: disc_maximum(field, 12 * SPACING) for field in fields.values()]
    start = time.perf_counter()
    expected = ndimage.maximum_filter(values, footprint=footprint, mode="constant")
    peer = time.perf_counter() - start
    if not np.array_equal(expected, runners[0]()):
        raise AssertionError("The disc maximum differs from SciPy's.")
    for name, runner in zip(fields, runners, strict=True):
        start = time.perf_counter()
        runner()
        first = time.perf_counter() - start
        (seconds,) = race(runner, rounds=3)
        yield f"Disc maximum, {name} grid, against maximum_filter", f"{peer / seconds:.0f} times faster", "20 times"
        if name == "curvilinear":
            yield "Disc maximum, curvilinear grid: planning, once for each grid", f"{first / peer:.1f} of its time", ""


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
