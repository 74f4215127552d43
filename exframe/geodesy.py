"""Distances on a spherical Earth, and the sun above it. Positions are in degrees and distances in km."""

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


def sun_direction(seconds: ArrayLike) -> np.ndarray:
    """Where the sun stands overhead at these seconds since 1970, as `unit_vectors`. Good to about 0.01°.

    Its product with a position's vector is the sine of the sun's height there.
    """
    days = np.asarray(seconds, dtype=np.float64) / 86_400 - 10_957.5
    ascension, declination, _ = sun_place(days)
    sidereal = 280.46061837 + 360.98564736629 * days
    return unit_vectors(np.degrees(declination), (np.degrees(ascension) - sidereal) % 360)


def sun_place(days: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The sun's right ascension and declination in radians, and its distance in AU, at days since 2000-01-01 12:00."""
    anomaly, tilt = np.radians(357.528 + 0.9856003 * days), np.radians(23.439)
    ecliptic = np.radians(280.460 + 0.9856474 * days + 1.915 * np.sin(anomaly) + 0.020 * np.sin(2 * anomaly))
    away = 1.00014 - 0.01671 * np.cos(anomaly) - 0.00014 * np.cos(2 * anomaly)
    ascension = np.arctan2(np.cos(tilt) * np.sin(ecliptic), np.cos(ecliptic))
    return ascension, np.arcsin(np.sin(tilt) * np.sin(ecliptic)), away


def _radians(degrees: ArrayLike) -> np.ndarray:
    return np.radians(np.asarray(degrees, dtype=np.float64))
