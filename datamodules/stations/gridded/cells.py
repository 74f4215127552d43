"""Which cells of a grid make each station's patch. A patch has north in its first row and west in its first column."""

import functools

import numpy as np
from scipy.spatial import KDTree

from exframe.data.description import Sites
from exframe.data.fields import Field, Grid
from exframe.data.pairing.places import Link, Places
from exframe.geodesy import unit_vectors

_SAMPLED_CELLS = 1000


class Stencils(Places):
    """The `size` by `size` cells around each station, as places in the order (station, y, x).

    Where a patch passes the edge of a grid, the last cell repeats. A station more than one cell from a grid gets none.
    A grid without rows and columns gives the cells nearest to a square lattice with steps of `step` degrees.
    """

    def __init__(self, stations: Sites, size: int, step: float) -> None:
        self.stations = Grid.of_stations(None, stations.latitude, stations.longitude)
        super().__init__(self.stations.take(np.arange(len(stations)).repeat(size**2)))
        self.reach, self.step = np.arange(size) - size // 2, step
        self._edges: dict[Grid, np.ndarray] = {}

    def link(self, grid: Grid) -> Link:
        if grid not in self._links:
            table = _upright(grid)
            cells, inside = self._around(grid) if table is None else self._within(grid, table)
            inside &= np.isfinite(self.stations.y)
            repeats = [(np.diff(cells, axis=axis) == 0).all(3 - axis).any(1) for axis in (1, 2)]
            self._edges[grid] = inside & ((cells < 0).any((1, 2)) if table is None else repeats[0] | repeats[1])
            middle = len(self.reach) // 2
            cells = np.where(cells < 0, cells[:, middle, middle, None, None], cells)
            self._links[grid] = Link(np.where(inside[:, None, None], cells, -1).reshape(-1, 1))
        return self._links[grid]

    def inside(self, field: Field) -> np.ndarray:
        """Which stations lie on any of the field's grids."""
        return self.served(field)[:: len(self.reach) ** 2]

    def at_edge(self) -> np.ndarray:
        """The stations whose patch passes the edge of any grid that has been linked."""
        return np.flatnonzero(np.any(list(self._edges.values()), axis=0))

    def _within(self, grid: Grid, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        latitude, longitude = np.nan_to_num(self.stations.y), np.nan_to_num(self.stations.x)
        find = _regular if _is_regular(grid, table) else _projected
        rows, columns, inside = find(grid.y[table], grid.x[table], spacing(grid), latitude, longitude, self.reach)
        return table[rows[:, :, None], columns[:, None, :]], inside

    def _around(self, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
        phi, lam = (np.radians(axis)[:, None, None] for axis in (self.stations.y, self.stations.x))
        # On the tangent plane, which also serves near a pole.
        north, east = np.radians(-self.step * self.reach)[:, None], np.radians(self.step * self.reach)
        out, up = np.cos(phi) - north * np.sin(phi), np.sin(phi) + north * np.cos(phi)
        latitude, longitude = np.degrees([np.arctan2(up, np.hypot(out, east)), lam + np.arctan2(east, out)])
        found = Places(Grid.of_stations(None, latitude.ravel(), longitude.ravel())).cells(grid)
        cells = np.reshape(np.asarray(found), latitude.shape)
        return cells, cells[:, len(self.reach) // 2, len(self.reach) // 2] >= 0


@functools.lru_cache(16)
def spacing(grid: Grid) -> list[float]:
    """Degrees from row to row and from column to column. They are degrees of arc unless the grid is regular."""
    if (table := _upright(grid)) is None:
        points = unit_vectors(grid.y[grid.located], grid.x[grid.located])
        tree = KDTree(points, balanced_tree=False, compact_nodes=False)
        gaps = tree.query(points[:: max(1, len(points) // _SAMPLED_CELLS)], k=[2])[0]
        return [float(np.degrees(np.median(gaps)))] * 2
    if _is_regular(grid, table):
        steps = np.diff(grid.y[table[:, 0]]), (np.diff(grid.x[table[0]]) + 180) % 360 - 180
        return [float(np.median(np.abs(step))) for step in steps]
    row, column = (size // 2 for size in table.shape)
    corner = table[row - 1 : row + 1, column - 1 : column + 1]
    points = unit_vectors(grid.y[corner], grid.x[corner])
    return np.degrees(np.linalg.norm(points[[0, 1], [1, 0]] - points[1, 1], axis=-1)).tolist()


def has_spacing(grid: Grid, wanted: list[float]) -> bool:
    """Whether the cells are so large. Their size varies a little over a projection, and more over a mesh."""
    return bool(np.allclose(spacing(grid), wanted, rtol=0.08 if len(grid.shape) > 1 else 0.2, atol=0))


def _upright(grid: Grid) -> np.ndarray | None:
    """The cells' indices (row, column), with the latitude changing most from row to row, if the grid has such."""
    table = np.arange(len(grid)).reshape(grid.shape).squeeze()
    if table.ndim != 2 or len(grid.located) < len(grid):
        return None
    slopes = [abs(np.diff(grid.y[table], axis=axis).mean()) for axis in (0, 1)]
    return table.T if slopes[1] > slopes[0] else table


def _is_regular(grid: Grid, table: np.ndarray) -> bool:
    return not np.ptp(grid.y[table], axis=1).any() and not np.ptp(grid.x[table], axis=0).any()


def _regular(
    y: np.ndarray, x: np.ndarray, size: list[float], latitude: np.ndarray, longitude: np.ndarray, reach: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    y, x = y[:, 0], x[0]
    southward = np.argsort(-y)
    # A global grid may hold both 0 and 360. A regional one starts after its widest gap.
    circle, eastward = np.unique(x.round(6) % 360, return_index=True)
    gaps = np.diff(circle, append=circle[0] + 360)
    eastward = np.roll(eastward, -gaps.argmax() - 1)
    down, across = (
        np.abs(y[southward] - latitude[:, None]),
        np.abs((x[eastward] - longitude[:, None] + 180) % 360 - 180),
    )
    # Rounded, so that a station midway between two cells gets the same one in every file.
    rows = southward.take(down.round(5).argmin(1)[:, None] + reach, mode="clip")
    nearest = across.round(5).argmin(1)[:, None] + reach
    columns = eastward.take(nearest % len(eastward) if gaps.max() < 1.5 * size[1] else nearest, mode="clip")
    return rows, columns, (down.min(1) <= size[0]) & (across.min(1) <= size[1])


def _projected(
    y: np.ndarray, x: np.ndarray, size: list[float], latitude: np.ndarray, longitude: np.ndarray, reach: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    tree = KDTree(unit_vectors(y, x).reshape(-1, 3), balanced_tree=False)
    away, nearest = tree.query(unit_vectors(latitude, longitude))
    row, column = np.unravel_index(nearest, y.shape)
    south = -1 if np.diff(y, axis=0).mean() > 0 else 1
    east = 1 if ((np.diff(x, axis=1) + 180) % 360 - 180).mean() > 0 else -1
    rows = np.clip(row[:, None] + south * reach, 0, y.shape[0] - 1)
    columns = np.clip(column[:, None] + east * reach, 0, y.shape[1] - 1)
    return rows, columns, np.degrees(away) <= max(size)
