"""Fields that are computed instead of read."""

import numpy as np

from exframe.geodesy import EARTH_RADIUS, sun_place
from exframe.sphere.latlon import LatLon

SOLAR_CONSTANT = 1361.0


def insolation(days: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    """The daily mean sunlight at the top of the atmosphere in W/m², (day, latitude), for the sun's place at noon."""
    since_2000 = (days.astype("datetime64[D]") - np.datetime64("2000-01-01")).astype(np.float64)[:, None]
    _, declination, distance = sun_place(since_2000)
    phi = np.radians(latitude)
    sunset = np.arccos(np.clip(-np.tan(phi) * np.tan(declination), -1, 1))
    height = sunset * np.sin(phi) * np.sin(declination) + np.cos(phi) * np.cos(declination) * np.sin(sunset)
    return SOLAR_CONSTANT / np.pi / distance**2 * height


def vorticity(u: np.ndarray, v: np.ndarray, grid: LatLon) -> np.ndarray:
    """Relative vorticity in 1/s from winds (..., cell) on a global grid: each cell's circulation over its area.

    This holds at the poles too, where a whole row of cells is one cap.
    """
    u, v = (wind.reshape(*wind.shape[:-1], *grid.shape) for wind in (u, v))
    north, east = map(np.radians, grid.edges())
    eastward = np.zeros((*u.shape[:-2], len(north), u.shape[-1]))
    eastward[..., 1:-1, :] = (u[..., 1:, :] + u[..., :-1, :]) / 2 * np.cos(north[1:-1, None]) * np.diff(east)
    northward = (np.roll(v, -1, axis=-1) - np.roll(v, 1, axis=-1)) / 2 * np.diff(north)[:, None]
    curl = (northward - np.diff(eastward, axis=-2)) / (grid.areas().reshape(grid.shape) * EARTH_RADIUS * 1000)
    caps = abs(grid.latitude) == 90
    curl[..., caps, :] = curl[..., caps, :].mean(axis=-1, keepdims=True)
    return curl.reshape(*u.shape[:-2], -1).astype(u.dtype)
