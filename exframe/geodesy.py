"""Distances on a spherical Earth. Positions are in degrees, distances in km, and everything broadcasts."""

import numpy as np
from numpy.typing import ArrayLike

EARTH_RADIUS = 6371.0


def unit_vectors(latitude: ArrayLike, longitude: ArrayLike) -> np.ndarray:
    """Positions as points (..., 3) on the unit sphere: x towards 0° E, y towards 90° E, z towards the north pole."""
    phi, lam = np.broadcast_arrays(_radians(latitude), _radians(longitude))
    return np.stack([np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)], axis=-1)


def distance(latitude1: ArrayLike, longitude1: ArrayLike, latitude2: ArrayLike, longitude2: ArrayLike) -> np.ndarray:
    """The great-circle distance, in a form that is accurate for close and for opposite points alike."""
    phi1, phi2, east = _radians(latitude1), _radians(latitude2), _radians(longitude2) - _radians(longitude1)
    across = np.cos(phi2) * np.sin(east)
    along = np.cos(phi1) * np.sin(phi2) - np.sin(phi1) * np.cos(phi2) * np.cos(east)
    cosine = np.sin(phi1) * np.sin(phi2) + np.cos(phi1) * np.cos(phi2) * np.cos(east)
    return EARTH_RADIUS * np.arctan2(np.hypot(across, along), cosine)


def chord(kilometres: ArrayLike) -> np.ndarray:
    """The straight distance between two `unit_vectors` that lie so far apart: the radius to give a KD-tree."""
    return 2 * np.sin(np.minimum(np.asarray(kilometres, dtype=np.float64) / EARTH_RADIUS, np.pi) / 2)


def _radians(degrees: ArrayLike) -> np.ndarray:
    return np.radians(np.asarray(degrees, dtype=np.float64))
