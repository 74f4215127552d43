"""Where the values of a GRIB message lie, in any scanning mode."""

from typing import Any

import numpy as np
import xarray as xr

from exframe.data.fields.grid import Grid
from exframe.errors import ExframeError

# The keys of a cell's width and height. ecCodes places these grids as if they always scanned east and north.
_PROJECTED = {
    "lambert": ("DxInMetres", "DyInMetres"),
    "polar_stereographic": ("DxInMetres", "DyInMetres"),
    "mercator": ("DiInMetres", "DjInMetres"),
    "lambert_azimuthal_equal_area": ("xDirectionGridLengthInMetres", "yDirectionGridLengthInMetres"),
}
_FLAGS = ("iScansNegatively", "jScansPositively", "jPointsAreConsecutive", "alternativeRowScanning")


def read_grid(codes: Any, handle: Any, title: str) -> tuple[Grid, np.ndarray | None]:
    """The grid, row by row, and where each of its cells stands among the values; None if in the same place."""
    kind, count = codes.codes_get(handle, "gridType"), codes.codes_get(handle, "numberOfDataPoints")
    if kind == "unstructured_grid":
        return Grid(("values",), (count,), np.full(count, np.nan), np.full(count, np.nan)).shared(), None
    if kind.endswith("sh"):
        raise ExframeError(f"{title} holds spherical harmonics. Turn them into a grid first, as with cdo sp2gp.")
    westward, northward, by_column, alternating = (
        codes.codes_is_defined(handle, key) and codes.codes_get(handle, key, int) for key in _FLAGS
    )
    shape = tuple(
        codes.codes_get(handle, key, int) if codes.codes_is_defined(handle, key) else 0 for key in ("Nj", "Ni")
    )
    order = None
    if shape[0] * shape[1] != count:
        if by_column or alternating:
            raise ExframeError(
                f"{title} has a {kind} grid in an unusual scanning mode. Interpolate it to a regular one."
            )
        shape = (count,)
    elif by_column or alternating:
        order = np.arange(count).reshape(shape[::-1] if by_column else shape)
        order[1::2] = order[1::2, ::-1] if alternating else order[1::2]
        order = (order.T if by_column else order).ravel()
        codes.codes_set(handle, "scanningMode", codes.codes_get(handle, "scanningMode", int) & 0b11000000)
    try:
        if kind in _PROJECTED and (westward or not northward):
            latitude, longitude = _unprojected(codes, handle, shape, _PROJECTED[kind], westward, northward)
        else:
            latitude, longitude = (codes.codes_get_double_array(handle, key) for key in ("latitudes", "longitudes"))
    except codes.GribInternalError as error:
        raise ExframeError(
            f"{title} has a {kind} grid whose cells ecCodes cannot place ({error}). "
            "Interpolate it to a regular one, as with wgrib2 -new_grid or cdo remapbil."
        ) from error
    return placed(latitude.reshape(shape), longitude.reshape(shape)), order


def placed(latitude: np.ndarray, longitude: np.ndarray) -> Grid:
    """The grid with these positions, on the dimensions that cfgrib would give it."""
    dims: tuple[str, ...] = ("values",) if latitude.ndim == 1 else ("y", "x")
    axes = {"latitude": (dims, latitude), "longitude": (dims, longitude)}
    if latitude.ndim == 2 and (latitude == latitude[:, :1]).all() and (longitude == longitude[:1]).all():
        dims = ("latitude", "longitude")
        axes = {"latitude": (dims[:1], latitude[:, 0]), "longitude": (dims[1:], longitude[0])}
    units = {"latitude": "degrees_north", "longitude": "degrees_east"}
    coords = {name: (*axis, {"standard_name": name, "units": units[name]}) for name, axis in axes.items()}
    return Grid(
        dims, latitude.shape, latitude.ravel(), longitude.ravel(), coordinates=xr.Dataset(coords=coords)
    ).shared()


def _unprojected(
    codes: Any, handle: Any, shape: tuple[int, ...], keys: tuple[str, str], westward: bool, northward: bool
) -> tuple[np.ndarray, np.ndarray]:
    import pyproj

    projection = pyproj.Proj(codes.codes_get(handle, "projString"))
    first = (codes.codes_get(handle, f"{name}OfFirstGridPointInDegrees") for name in ("longitude", "latitude"))
    (x, y), (width, height) = projection(*first), (codes.codes_get(handle, key, float) for key in keys)
    rows, columns = np.indices(shape)
    east, north = x + columns * width * (-1 if westward else 1), y + rows * height * (1 if northward else -1)
    longitude, latitude = projection(east, north, inverse=True)
    return latitude, longitude
