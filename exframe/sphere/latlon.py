"""Latitude-longitude grids in any order, and the one order in which they are regridded."""

import numpy as np
from numpy.typing import ArrayLike

from exframe.errors import ExframeError
from exframe.geodesy import unit_vectors

# In degrees. It covers coordinates that were stored as float32.
TOLERANCE = 1e-3


class LatLon:
    """A grid given by its cells' centres in degrees, in any direction and any range of longitude.

    `latitude` and `longitude` ascend, the latter from 0 to 360, and a meridian that was given twice is kept once.
    Flat arrays are in that order, longitude fastest. `given` keeps the coordinates as they came.
    """

    def __init__(self, latitude: ArrayLike, longitude: ArrayLike) -> None:
        self.given = north, east = np.asarray(latitude, np.float64), np.asarray(longitude, np.float64)
        if north.ndim != 1 or east.ndim != 1 or not (abs(north) <= 90 + TOLERANCE).all() or np.isnan(east).any():
            raise ExframeError("The grid is not one of latitudes and longitudes in degrees. Regrid it to one first.")
        north, east = north.clip(-90, 90), (east + TOLERANCE) % 360 - TOLERANCE
        _, self._rows, self._row_of = np.unique(north.round(3), return_index=True, return_inverse=True)
        _, self._columns, self._column_of = np.unique(east.round(3), return_index=True, return_inverse=True)
        self.latitude, self.longitude = north[self._rows], (self.given[1] % 360)[self._columns]
        self.longitude[self.longitude >= 360 - TOLERANCE] -= 360
        self.shape = len(self.latitude), len(self.longitude)

    def __len__(self) -> int:
        return self.shape[0] * self.shape[1]

    def __str__(self) -> str:
        north, east = self.given
        extent = f"latitudes {north.min():g} to {north.max():g}, longitudes {east.min():g} to {east.max():g}"
        return f"{self.shape[0]} x {self.shape[1]} points, {extent}"

    def matches(self, other: "LatLon") -> bool:
        """Whether both have the same points."""
        pairs = (self.latitude, other.latitude), (self.longitude, other.longitude)
        return self.shape == other.shape and all(np.allclose(*pair, rtol=0, atol=TOLERANCE) for pair in pairs)

    def is_global(self) -> bool:
        """Whether the points go round the globe, and come within one step of both poles, without a hole."""
        if min(self.shape) < 2:
            return False
        east, north = np.diff(self.longitude, append=self.longitude[0] + 360), np.diff(self.latitude)
        to_pole = max(90 - self.latitude[-1], 90 + self.latitude[0])
        whole = all(steps.max() < 1.5 * np.median(steps) for steps in (east, north))
        return whole and len(east) > 2 and bool(to_pole <= north.max() + TOLERANCE)

    def flatten(self, maps: np.ndarray) -> np.ndarray:
        """From (..., latitude, longitude) as given to (..., cell)."""
        return maps.take(self._rows, -2).take(self._columns, -1).reshape(*maps.shape[:-2], len(self))

    def restore(self, flat: np.ndarray) -> np.ndarray:
        """The inverse of `flatten`."""
        return flat.reshape(*flat.shape[:-1], *self.shape).take(self._row_of, -2).take(self._column_of, -1)

    def edges(self) -> tuple[np.ndarray, np.ndarray]:
        """The latitudes and longitudes of a global grid's cell borders, halfway between the centres."""
        around = np.concatenate([self.longitude[-1:] - 360, self.longitude, self.longitude[:1] + 360])
        inner = (self.latitude[1:] + self.latitude[:-1]) / 2
        return np.concatenate([[-90], inner, [90]]), (around[1:] + around[:-1]) / 2

    def areas(self) -> np.ndarray:
        """The cells' areas in steradians."""
        north, east = map(np.radians, self.edges())
        return np.outer(np.diff(np.sin(north)), np.diff(east)).ravel()

    def positions(self) -> np.ndarray:
        """The cells' centres as unit vectors, (cell, 3)."""
        return unit_vectors(self.latitude[:, None], self.longitude).reshape(-1, 3)
