"""Each station's neighbours, and the context of a forecast: where and when it is made."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from exframe.data.description import Sites
from exframe.geodesy import EARTH_RADIUS, distance, sun_direction, unit_vectors

from .timeline import HOUR, YEAR, as_time

OFFSETS = ("east", "north", "up")
_POSITION = ("latitude", "longitude", "altitude")
_DAY = 24 * HOUR
# The smallest spreads that count, in km, km and m: stations on one airfield must not look far apart.
_LEAST_SPREAD = np.array([10.0, 10.0, 50.0])
_LIMIT = 5.0
_SUN_SCALE = 3


def choose_neighbours(
    positions: np.ndarray, sites: Sequence[int], count: int, preferred: np.ndarray, series: np.ndarray | None = None
) -> np.ndarray:
    """The `count` nearest other stations of each of `sites`, (site, count), filled up with -1.

    Stations that are `preferred` come before all others. A site without a position takes instead the stations whose
    `series` (station, time) correlate best with its own, or none if there are no series.
    """
    chosen = np.full((len(sites), count), -1)
    lat, lon, _ = positions.T
    placed = np.isfinite(lat + lon)
    anomalies = None if series is None or placed[list(sites)].all() else _anomalies(series)
    for row, site in enumerate(sites):
        if placed[site]:
            cost = np.full(len(positions), np.inf)
            # To the millimetre, so that equal distances are settled by name and not by rounding.
            cost[placed] = distance(lat[site], lon[site], lat[placed], lon[placed]).round(6)
        elif anomalies is not None:
            cost = -(anomalies @ anomalies[site]).astype(np.float64)
        else:
            continue
        cost[site] = np.inf
        order = np.lexsort((cost, ~preferred))
        order = order[np.isfinite(cost[order])][:count]
        chosen[row, : len(order)] = order
    return chosen


def displacement(origin: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Kilometres east and north, and metres up, from `origin` to `positions`, both (..., 3)."""
    north, east, up = np.moveaxis(positions - origin, -1, 0)
    east = ((east + 180) % 360 - 180) * np.cos(np.deg2rad((positions + origin)[..., 0] / 2))
    return np.stack([np.deg2rad(east) * EARTH_RADIUS, np.deg2rad(north) * EARTH_RADIUS, up], -1)


@dataclass(frozen=True)
class Context:
    """The scales of positions and offsets, and the cycles of time that the training part covers.

    `sun` holds the hours after the issue time at which the sun's height is an input.
    """

    centre: list[float]
    spread: list[float]
    reach: list[float]
    seasonal: bool
    sun: Sequence[float] = ()

    @classmethod
    def fit(cls, positions: np.ndarray, around: np.ndarray, seconds: np.ndarray, sun: Sequence[float] = ()) -> Self:
        """Fit on the sites' `positions` (site, 3), their neighbours' (site, neighbour, 3), and the training times."""
        centre = np.array([_middle(column) for column in positions.T])
        spread = _spread(displacement(centre, positions))
        reach = _spread(displacement(positions[:, None], around).reshape(-1, 3))
        reach[:2] = np.hypot(*reach[:2]) / np.sqrt(2)
        # A model that has not seen every season would extrapolate from the day of the year.
        months = np.unique(as_time(seconds).astype("datetime64[M]").astype(np.int64) % 12)
        placed = np.isfinite(positions[:, :2]).all(1).any()
        return cls(centre.tolist(), spread.tolist(), reach.tolist(), len(months) == 12, list(sun) if placed else [])

    @property
    def channels(self) -> tuple[str, ...]:
        """The names of `cycles`, then those of `place`, then those of `sunlight`."""
        periods = ("day", "year") if self.seasonal else ("day",)
        cycles = (f"{period}_{wave}" for wave in ("sin", "cos") for period in periods)
        return (*cycles, *_POSITION, *(f"sun {hours:+g} h" for hours in self.sun))

    def sunlight(self, seconds: np.ndarray, sites: Sites) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        """From indices of `seconds` and of `sites` to the scaled sine of the sun's height (case, hour), 0 at night."""
        placed = np.isfinite(sites.latitude + sites.longitude)
        position = np.where(placed[:, None], np.column_stack([sites.latitude, sites.longitude]), self.centre[:2])
        # To the minute, so that leads that meet at one time share its sun.
        minutes, at = np.unique((seconds[:, None] + HOUR * np.array(self.sun)) // 60, return_inverse=True)
        sun, up = (x.astype(np.float32) for x in (sun_direction(60 * minutes), unit_vectors(*position.T)))
        return functools.partial(_sunlight, sun, at.reshape(len(seconds), len(self.sun)).astype(np.int32), up)

    def cycles(self, seconds: np.ndarray) -> np.ndarray:
        """The time of day, and of year, as sines and cosines, (time, 2 or 4)."""
        angle = 2 * np.pi * (seconds[:, None] / np.array([_DAY, YEAR] if self.seasonal else [_DAY]) % 1)
        return np.concatenate([np.sin(angle), np.cos(angle)], 1).astype(np.float32)

    def place(self, positions: np.ndarray) -> np.ndarray:
        """Scaled latitude, longitude and altitude, (site, 3), with 0 for what is unknown."""
        return _bounded(displacement(np.array(self.centre), positions) / self.spread)[:, [1, 0, 2]]

    def offsets(self, positions: np.ndarray, around: np.ndarray) -> np.ndarray:
        """Each neighbour's scaled displacement, (site, neighbour, 3), with 0 for what is unknown."""
        return _bounded(displacement(positions[:, None], around) / self.reach)


def _anomalies(series: np.ndarray) -> np.ndarray:
    """Series of zero mean and unit length, with 0 where they are missing."""
    present = np.isfinite(series)
    mean = np.nansum(series, 1, keepdims=True) / np.maximum(present.sum(1, keepdims=True), 1)
    anomalies = np.where(present, series - mean, 0)
    return anomalies / np.maximum(np.linalg.norm(anomalies, axis=1, keepdims=True), 1e-30)


def _sunlight(sun: np.ndarray, at: np.ndarray, up: np.ndarray, issue: np.ndarray, site: np.ndarray) -> np.ndarray:
    height = sun.take(at.take(issue, 0), 0) @ up.take(site, 0)[..., None]
    return _SUN_SCALE * np.maximum(height[..., 0], 0)


def _middle(values: np.ndarray) -> float:
    """A median that is one of the values, and so also serves for longitudes across the date line."""
    known = np.sort(values[np.isfinite(values)])
    return float(known[len(known) // 2]) if len(known) else np.nan


def _spread(displacements: np.ndarray) -> np.ndarray:
    known = np.maximum(np.isfinite(displacements).sum(0), 1)
    return np.maximum(np.sqrt(np.nansum(displacements**2, 0) / known), _LEAST_SPREAD)


def _bounded(values: np.ndarray) -> np.ndarray:
    return np.clip(np.nan_to_num(values), -_LIMIT, _LIMIT).astype(np.float32)
