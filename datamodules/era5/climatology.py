"""Each cell's mean and standard deviation as smooth functions of the day of the year."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from exframe.errors import ExframeError

_YEAR = 365.2425
_CELLS_AT_ONCE = 1024
# In K², so that a constant cell has anomalies of 0.
_SMALLEST_VARIANCE = 1e-6


@dataclass(frozen=True)
class Climatology:
    """Fourier coefficients (2 harmonics + 1, cell) of the mean, and of the logarithm of the variance."""

    mean: np.ndarray
    log_variance: np.ndarray

    @classmethod
    def fit(cls, days: np.ndarray, values: np.ndarray, harmonics: int) -> Self:
        """Fit `values` (day, cell): the mean by least squares, the variance by a gamma regression with a log link."""
        _require_seasons(days, harmonics)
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


def _phase(days: np.ndarray) -> np.ndarray:
    return days.astype("datetime64[D]").astype(np.int64) % _YEAR


def _basis(days: np.ndarray, harmonics: int) -> np.ndarray:
    angles = _phase(days)[..., None] * (2 * np.pi / _YEAR) * np.arange(1, harmonics + 1)
    return np.concatenate([np.ones((*days.shape, 1)), np.cos(angles), np.sin(angles)], axis=-1)


def _require_seasons(days: np.ndarray, harmonics: int) -> None:
    terms, phase = 2 * harmonics + 1, np.sort(_phase(days))
    gap = np.diff(phase, append=phase[:1] + _YEAR).max(initial=0)
    if len(days) < 4 * terms or gap > _YEAR / terms:
        raise ExframeError(
            f"A climatology with {harmonics} harmonics needs {4 * terms} training days or more, all round the year, "
            f"but there are {len(days)}, with a gap of {gap:.0f} days in the year. Train on more days, or lower "
            "data.harmonics."
        )
