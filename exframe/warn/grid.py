"""Where a field's cells lie: on the sphere, or on a plane if the file gives only projected coordinates."""

import functools
import hashlib
from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from exframe import geodesy
from exframe.data.arrays import find_coordinate
from exframe.errors import ExframeError, some

_KILOMETRES = {"km": 1.0, "kilometer": 1.0, "kilometre": 1.0, "m": 1e-3, "meter": 1e-3, "metre": 1e-3}


class Plane:
    """Positions `y` and `x` are in km."""

    period = 0.0

    def reach(self, radius: float) -> float:
        """How far a disc extends in `y`."""
        return radius

    def half_width(self, centre: np.ndarray, y: np.ndarray, radius: float) -> np.ndarray:
        """How far a disc around a point at `centre` extends in `x` along the line at `y`; -1 if it misses that line."""
        square = radius**2 - (y - centre) ** 2
        return np.where(square >= 0, np.sqrt(np.abs(square)), -1.0)

    def widest(self, centre: np.ndarray, radius: float) -> np.ndarray:
        """The `y` at which `half_width` is largest."""
        return centre

    def distance(self, y1: np.ndarray, x1: np.ndarray, y2: np.ndarray, x2: np.ndarray) -> np.ndarray:
        """The distance in km."""
        return np.hypot(y2 - y1, x2 - x1)

    def points(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Cartesian positions in km, for a KD-tree."""
        return np.stack([y, x], axis=-1)

    def chord(self, distance: float) -> float:
        """How far apart the `points` of two positions at this distance are."""
        return distance


class Sphere(Plane):
    """Positions `y` and `x` are latitude and longitude in degrees."""

    period = 360.0

    def reach(self, radius: float) -> float:
        return float(np.degrees(radius / geodesy.EARTH_RADIUS))

    def half_width(self, centre: np.ndarray, y: np.ndarray, radius: float) -> np.ndarray:
        centre, y = np.radians(centre), np.radians(y)
        # The haversine formula, solved for the difference in longitude.
        left = np.sin(radius / geodesy.EARTH_RADIUS / 2) ** 2 - np.sin((y - centre) / 2) ** 2
        share = np.clip(left / (np.cos(centre) * np.cos(y)), 0, 1)
        return np.where(left >= 0, np.degrees(2 * np.arcsin(np.sqrt(share))), -1.0)

    def widest(self, centre: np.ndarray, radius: float) -> np.ndarray:
        sine = np.sin(np.radians(centre)) / np.cos(radius / geodesy.EARTH_RADIUS)
        return np.degrees(np.arcsin(np.clip(sine, -1, 1)))

    def distance(self, y1: np.ndarray, x1: np.ndarray, y2: np.ndarray, x2: np.ndarray) -> np.ndarray:
        return geodesy.distance(y1, x1, y2, x2)

    def points(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        return geodesy.unit_vectors(y, x) * geodesy.EARTH_RADIUS

    def chord(self, distance: float) -> float:
        return float(geodesy.chord(distance)) * geodesy.EARTH_RADIUS


SPHERE, PLANE = Sphere(), Plane()


@dataclass(frozen=True, eq=False)
class Grid:
    """The positions `y` and `x` of all cells, flattened in the order of `dims`. NaN marks a cell without a position.

    Grids with the same positions are equal, so that what is worked out for one serves a whole archive.
    """

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    y: np.ndarray
    x: np.ndarray
    surface: Plane

    @classmethod
    def of(cls, field: xr.DataArray) -> Self:
        """Read the grid from latitude and longitude of any shape, or else from `y` and `x` in m or km."""
        field = steady(field)
        latitude, longitude = find_coordinate(field, "latitude"), find_coordinate(field, "longitude")
        if latitude in field.coords and longitude in field.coords:
            y, x = field[latitude].variable, field[longitude].variable
            surface: Plane = SPHERE
        else:
            y, x = _projected(field, "y"), _projected(field, "x")
            surface = PLANE
        sizes = {str(dim): field.sizes[dim] for dim in (*y.dims, *x.dims)}
        north, east = (np.array(axis.set_dims(sizes).values, dtype=np.float64).ravel() for axis in (y, x))
        unknown = ~(np.isfinite(north) & np.isfinite(east))
        north[unknown] = east[unknown] = np.nan
        if unknown.all():
            raise ExframeError(f"No cell of '{field.name}' has a position. Check its coordinates.")
        if surface is SPHERE and (np.nanmax(np.abs(north)) > 90 or np.nanmax(np.abs(east)) > 720):
            raise ExframeError(
                f"'{latitude}' reaches {np.nanmax(np.abs(north)):g} and '{longitude}' {np.nanmax(np.abs(east)):g}. "
                "They must be latitude and longitude in degrees."
            )
        return cls(tuple(sizes), tuple(sizes.values()), north, east, surface)

    def __len__(self) -> int:
        return len(self.y)

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Grid) and self._digest == other._digest

    @functools.cached_property
    def _digest(self) -> tuple[tuple[int, ...], float, bytes]:
        return self.shape, self.surface.period, hashlib.sha256(self.y.tobytes() + self.x.tobytes()).digest()

    @functools.cached_property
    def located(self) -> np.ndarray:
        """The indices of the cells that have a position."""
        return np.flatnonzero(np.isfinite(self.y))

    def every(self, step: int) -> np.ndarray:
        """The indices of the located cells in every `step`-th row and column."""
        cells = np.arange(len(self)).reshape(self.shape)[(slice(None, None, step),) * len(self.shape)].ravel()
        return cells[np.isfinite(self.y[cells])]

    def nearest(self, other: "Grid", cells: np.ndarray) -> np.ndarray:
        """Our nearest cell to each of the other grid's `cells`, or -1 where that lies outside this grid.

        A point is outside if it is farther from its nearest cell than that cell is from its fourth neighbour.
        """
        if other == self:
            return cells
        if other.surface is not self.surface:
            raise ExframeError("Only one of forecast and observation has latitude and longitude. Give them to both.")
        tree = KDTree(self.surface.points(self.y[self.located], self.x[self.located]))
        apart, found = tree.query(other.surface.points(other.y[cells], other.x[cells]))
        used, inverse = np.unique(found, return_inverse=True)
        spacing = tree.query(tree.data[used], k=[min(5, tree.n)])[0][:, 0]
        return np.where(apart <= spacing[inverse] + 0.01, self.located[found], -1)


def steady(field: xr.DataArray) -> xr.DataArray:
    """The field, with positions that are merely repeated for each time or member given once."""
    names = [find_coordinate(field, role) for role in ("latitude", "longitude")]
    if not all(name in field.coords for name in names) or max(field[name].ndim for name in names) < 2:
        return field
    positions = {str(name): field[name].variable for name in names}
    others = {find_coordinate(field, role) for role in ("time", "lead", "member")}
    for dim in dict.fromkeys(dim for axis in positions.values() for dim in axis.dims):
        first = {name: axis.isel({dim: 0}, missing_dims="ignore") for name, axis in positions.items()}
        if all(first[name].broadcast_equals(axis) for name, axis in positions.items()):
            positions = first if field.sizes[dim] > 1 or dim in others else positions
        elif dim in others:
            raise ExframeError(f"The positions of '{field.name}' vary with '{dim}'. Give each cell one position.")
    return field.assign_coords(positions)


def with_positions(data: xr.Dataset) -> xr.Dataset:
    """The dataset with latitude and longitude as coordinates, even if the file lists them as variables."""
    names = [find_coordinate(data, role) for role in ("latitude", "longitude")]
    return data.set_coords([name for name in names if name in data.data_vars])


def _projected(field: xr.DataArray, axis: str) -> xr.Variable:
    for name, coordinate in field.coords.items():
        if str(name).lower() == axis or coordinate.attrs.get("standard_name") == f"projection_{axis}_coordinate":
            unit = str(coordinate.attrs.get("units", "")).lower().removesuffix("s")
            if unit in _KILOMETRES:
                return coordinate.variable.astype(np.float64) * _KILOMETRES[unit]
    raise ExframeError(
        f"'{field.name}' has no positions among its coordinates ({some(field.coords) or 'none'}). "
        "Give it latitude and longitude, or y and x with units of m or km."
    )
