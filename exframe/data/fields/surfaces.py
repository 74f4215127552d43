"""The surfaces that a grid can lie on: the sphere, or a plane if a file gives only projected coordinates."""

import numpy as np

from exframe import geodesy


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
