"""Offline weight files of TempestRemap, ESMF and CDO.

The order of a file's cells is taken from its coordinates, or else found by trial. Either way the weights must carry
each place on the globe to the same place, so a file for another grid is never applied.
"""

import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr
from scipy import sparse
from scipy.spatial import KDTree

from exframe.data.arrays import open_arrays
from exframe.errors import ExframeError
from exframe.geodesy import unit_vectors
from exframe.sphere.cube import Cube
from exframe.sphere.latlon import LatLon

_LAYOUTS = (("S", "row", "col"), ("remap_matrix", "dst_address", "src_address"))


def read_weights(path: str | Path, source: Cube | LatLon, destination: Cube | LatLon) -> sparse.csr_array:
    """The file's matrix (destination cell, source cell), with both grids in our order."""
    with open_arrays(path) as data:
        names = next((names for names in _LAYOUTS if all(name in data for name in names)), None)
        if names is None:
            raise ExframeError(f"{path} is not a weight file: it lacks S, row and col.")
        weight, row, column = (data[name].values.reshape(len(data[name]), -1)[:, 0] for name in names)
        row, column = row.astype(np.int64) - 1, column.astype(np.int64) - 1
        sides = ("b", destination, row), ("a", source, column)
        fits = all(
            data.sizes.get(f"n_{side}", len(grid)) == len(grid) and 0 <= index.min() <= index.max() < len(grid)
            for side, grid, index in sides
        )
        orders = [list(_orders(data, side, grid)) if fits else [] for side, grid, _ in sides]
    for rows, columns in itertools.product(*orders):
        matrix = sparse.csr_array((weight, (rows[row], columns[column])), shape=(len(destination), len(source)))
        if _keeps_places(matrix, source, destination):
            return matrix
    wanted = " to ".join(
        f"a cube of face size {g.size}" if isinstance(g, Cube) else str(g) for g in (source, destination)
    )
    raise ExframeError(
        f"{path} does not regrid from {wanted}. Make it for these cell centres and this direction, "
        "or use the method conservative."
    )


def _orders(data: xr.Dataset, side: str, grid: Cube | LatLon) -> Iterator[np.ndarray]:
    """Our cell for each of the file's, in every way that the file may be meant."""
    if f"yc_{side}" in data and f"xc_{side}" in data:
        north, east = (data[f"{axis}c_{side}"] for axis in "yx")
        factor = 180 / np.pi if str(north.attrs.get("units")).startswith("rad") else 1
        yield from _by_position(north.values.ravel() * factor, east.values.ravel() * factor, grid)
    elif isinstance(grid, Cube):
        yield np.arange(len(grid))
    else:
        cells = np.arange(len(grid)).reshape(grid.shape)
        from_west = np.roll(cells, -int(np.searchsorted(grid.longitude, 180)), axis=1)
        for layout in (cells, from_west):
            for directed in (layout, layout[::-1]):
                yield from (directed.ravel(), directed.T.ravel())


def _by_position(north: np.ndarray, east: np.ndarray, grid: Cube | LatLon) -> Iterator[np.ndarray]:
    if isinstance(grid, Cube):
        distance, order = KDTree(grid.positions()).query(unit_vectors(north, east))
        close = distance.max() < 0.25 * np.pi / 2 / grid.size
    else:
        # Latitude and longitude apart, because all of a pole's points share one position.
        off_row, row = KDTree(grid.latitude[:, None]).query(north[:, None])
        off_column, column = KDTree(unit_vectors(0, grid.longitude)).query(unit_vectors(0, east))
        order = row * grid.shape[1] + column
        # A tool may place a polar cell's centre in the middle of its half row.
        allowed = np.where(abs(grid.latitude[row]) == 90, 0.45, 0.1) * 180 / grid.shape[0]
        close = (off_row < allowed).all() and off_column.max() < 0.1 * 2 * np.pi / grid.shape[1]
    if close and len(np.unique(order)) == len(grid):
        yield order


def _keeps_places(matrix: sparse.csr_array, source: Cube | LatLon, destination: Cube | LatLon) -> bool:
    if abs(matrix.sum(axis=1) - 1).max() > 1e-3:
        return False
    arrived = matrix @ source.positions()
    arrived /= np.linalg.norm(arrived, axis=1, keepdims=True).clip(1e-12)
    cell = np.sqrt(4 * np.pi / min(len(source), len(destination)))
    return bool(np.linalg.norm(arrived - destination.positions(), axis=1).mean() < cell / 2)
