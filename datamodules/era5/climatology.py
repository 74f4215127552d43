"""Each cell's mean and standard deviation as smooth functions of the day of the year."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from exframe.errors import ExframeError

_YEAR = 365.2425
_CELLS_AT_ONCE, _CELLS_TO_CHOOSE = 1024, 200
# In K², so that a constant cell has anomalies of 0.
_SMALLEST_VARIANCE = 1e-6


@dataclass(frozen=True)
class SeasonalCycle:
    """Fourier coefficients (2 harmonics + 1, cell) of the mean, and of the logarithm of the variance."""

    mean: np.ndarray
    log_variance: np.ndarray

    @classmethod
    def fit(cls, days: np.ndarray, values: np.ndarray, harmonics: int) -> Self:
        """Fit `values` (day, cell): the mean by least squares, the variance by a gamma regression with a log link."""
        if not _has_seasons(days, harmonics):
            raise ExframeError(
                f"A climatology with {harmonics} harmonic(s) needs training days all round the year, but there are "
                f"{len(days)}, from {days[0]} to {days[-1]}. Train on more days, or lower data.harmonics."
            )
        basis = _basis(days, harmonics)
        solve, unbiased = np.linalg.pinv(basis), len(days) / (len(days) - basis.shape[1])
        mean, log_variance = np.zeros((2, basis.shape[1], values.shape[1]))
        for start in range(0, values.shape[1], _CELLS_AT_ONCE):
            cells = slice(start, start + _CELLS_AT_ONCE)
            block = values[:, cells].astype(np.float64)
            mean[:, cells] = solve @ block
            squares = (block - basis @ mean[:, cells]) ** 2 * unbiased + _SMALLEST_VARIANCE
            log_variance[0, cells] = np.log(squares.mean(axis=0))
            for _ in range(50):
                step = solve @ (squares * np.exp(-basis @ log_variance[:, cells]) - 1)
                # Whole steps can circle the optimum when a few days hold most of the variance.
                log_variance[:, cells] += 0.7 * step / np.maximum(1, abs(step).sum(axis=0))
                if abs(step).max() < 1e-3:
                    break
        return cls(mean, log_variance)

    def at(self, days: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the standard deviation, each (*days.shape, cell)."""
        basis = _basis(days, len(self.mean) // 2)
        return basis @ self.mean, np.exp(basis @ self.log_variance / 2)

    def anomaly(self, days: np.ndarray, values: np.ndarray) -> np.ndarray:
        """`values` (*days.shape, cell) in standard deviations from the mean, as float32."""
        mean, deviation = self.at(days)
        return ((values - mean) / deviation).astype(np.float32)


def choose_harmonics(days: np.ndarray, values: np.ndarray) -> int:
    """The number from 1 to 3 under which each of two sets of alternate years makes the other the most likely.

    Too many harmonics fit the training years' weather. Their anomalies then vary less than later ones, and a model
    trained on them is too sure of itself. With under two years there is nothing to compare, and the answer is 1.
    """
    odd = (days - days[0]).astype(np.int64) // _YEAR % 2 == 1
    sample = values[:, :: max(1, values.shape[1] // _CELLS_TO_CHOOSE)]
    losses = {}
    for harmonics in (1, 2, 3):
        if all(_has_seasons(days[half], harmonics) for half in (odd, ~odd)):
            losses[harmonics] = 0.0
            for half in (odd, ~odd):
                mean, deviation = SeasonalCycle.fit(days[half], sample[half], harmonics).at(days[~half])
                losses[harmonics] += (np.log(deviation) + ((sample[~half] - mean) / deviation) ** 2 / 2).sum()
    return min(losses, key=losses.__getitem__, default=1)


def _phase(days: np.ndarray) -> np.ndarray:
    return days.astype("datetime64[D]").astype(np.int64) % _YEAR


def _basis(days: np.ndarray, harmonics: int) -> np.ndarray:
    angles = _phase(days)[..., None] * (2 * np.pi / _YEAR) * np.arange(1, harmonics + 1)
    return np.concatenate([np.ones((*days.shape, 1)), np.cos(angles), np.sin(angles)], axis=-1)


def _has_seasons(days: np.ndarray, harmonics: int) -> bool:
    terms, phase = 2 * harmonics + 1, np.sort(_phase(days))
    return len(days) >= 4 * terms and bool(np.diff(phase, append=phase[0] + _YEAR).max() <= _YEAR / terms)
