"""Ensemble forecasts and their observations, as plain arrays."""

from dataclasses import dataclass, field

import numpy as np

from exframe.data.description import Sites


@dataclass(frozen=True)
class Archive:
    """Forecasts issued at T times for S stations and L leads, in their own units, with NaN for whatever is absent.

    `fields` holds (T, S, M, L) for each forecast variable, starting with the target's own ensemble. A variable that
    is the same for all members has M = 1. `observed` is (T, S, L). `leads` are hours, or the single lead NaN.
    `statics` holds (S,) for each fact about the stations besides their position. `loss_weight` is laid out like
    `observed`. If the target is a window, `step` is the time in seconds between the values that make it.
    """

    time: np.ndarray
    leads: tuple[float, ...]
    sites: Sites
    fields: dict[str, np.ndarray]
    observed: np.ndarray
    statics: dict[str, np.ndarray] = field(default_factory=dict)
    loss_weight: np.ndarray | None = None
    step: int = 0

    @property
    def members(self) -> np.ndarray:
        """The ensemble of the target."""
        return next(iter(self.fields.values()))

    def valid_time(self) -> np.ndarray:
        """The time (T, L) that each forecast is for."""
        seconds = np.round(np.nan_to_num(np.array(self.leads)) * 3600).astype("timedelta64[s]")
        return self.time.astype("datetime64[s]")[:, None] + seconds

    def series(self, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The valid times in order, and the observations (S, time) of those that are `known` (T, L)."""
        times, at = np.unique(self.valid_time(), return_inverse=True)
        values = np.full((len(self.sites), len(times)), np.nan)
        for lead, columns in enumerate(at.reshape(known.shape).T):
            found = np.where(known[:, lead], self.observed[:, :, lead].T, np.nan)
            values[:, columns] = np.fmax(values[:, columns], found)
        return times, values

    def targets(self, rows: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """The observations of some rows, with NaN where `wanted` (rows, S, L) is false or there is no forecast."""
        usable = wanted & np.isfinite(self.members[rows]).any(axis=2)
        return np.where(usable, self.observed[rows], np.nan)
