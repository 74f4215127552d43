"""The matrix of an offline weight file.

The order of a file's cells is taken from its coordinates, or else found by trial. Either way the weights must carry
each place on the globe to the same place, so a file for another grid is never applied.
"""

import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from exframe.data.fields.remap import RemapSide, read_remap
from exframe.errors import ExframeError
from exframe.geodesy import unit_vectors
from exframe.sphere.cube import Cube
from exframe.sphere.latlon import LatLon


def read_weights(path: str | Path, source: Cube | LatLon, destination: Cube | LatLon) -> sparse.csr_array:
    """The file's matrix (destination cell, source cell), with both grids in our order."""
    weight, origin, goal = read_remap(path)
    row, column, sides = goal.cells, origin.cells, ((goal, destination), (origin, source))
    fits = all(
        side.size in (None, len(grid)) and 0 <= side.cells.min() <= side.cells.max() < len(grid) for side, grid in sides
    )
    orders = [list(_orders(side, grid)) if fits else [] for side, grid in sides]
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


def _orders(side: RemapSide, grid: Cube | LatLon) -> Iterator[np.ndarray]:
    """Our cell for each of the file's, in every way that the file may be meant."""
    if side.latitude is not None and side.longitude is not None:
        yield from _by_position(side.latitude, side.longitude, grid)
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
