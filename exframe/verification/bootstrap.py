"""How sure a score is: a circular block bootstrap over runs of whole days, and the Diebold-Mariano test.

Both work on each day's sums over all stations, so their cost does not grow with the number of cases.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

LEVEL = 0.95
FEWEST_BLOCKS = 5
FEWEST_DAYS = 10
# Longer records are first pooled into this many runs of neighbouring days.
_MOST_UNITS = 4000


class Days(NamedTuple):
    """The units of resampling: their number, and how many days each spans (rows, if not `dated`)."""

    size: int
    span: int
    dated: bool

    @classmethod
    def pooled(cls, count: int, dated: bool) -> "Days":
        """The units for so many days."""
        span = math.ceil(count / _MOST_UNITS)
        return cls(math.ceil(count / span), span, dated)


def block_length(series: Iterable[np.ndarray], size: int) -> int:
    """A block that outlasts the memory of the most persistent of these daily series, each of mean 0.

    It is 1.5 times the AR(1) rule for Bartlett's window (Andrews 1991), since an interval's coverage asks for longer
    blocks than its variance does. Day-to-day noise hides slow changes from the first lag, so five lags are looked at.
    """
    memory = 0.0
    for values in series:
        if np.isfinite(values).all() and (variance := values @ values) > 0:
            for lag in range(1, min(6, size)):
                correlation = values[lag:] @ values[:-lag] / variance
                if lag == 1 or correlation > 3 / math.sqrt(size):
                    memory = max(memory, max(correlation, 0) ** (1 / lag))
    memory = min(memory, 0.99)
    return math.ceil(max(1, 1.5 * (6 * memory**2 / (1 - memory**2) ** 2) ** (1 / 3)) * size ** (1 / 3))


class Bootstrap:
    """`resamples` draws of `size` days in blocks of `length`. Every model and score gets the same draws."""

    def __init__(self, size: int, length: int, resamples: int, seed: int) -> None:
        self.size, self.length = size, length
        self.possible = resamples > 0 and size >= max(FEWEST_DAYS, FEWEST_BLOCKS * length)
        self._draws = np.zeros((0, size))
        if not self.possible:
            return
        starts = np.random.default_rng(seed).integers(size, size=(resamples, math.ceil(size / length), 1))
        days = (starts + np.arange(length)).reshape(resamples, -1)[:, :size] % size
        days += size * np.arange(resamples)[:, None]
        self._draws = np.bincount(days.ravel(), minlength=days.size).reshape(days.shape).astype(np.float64)
        # A variance from few blocks is too small and itself uncertain. Student's t allows for that.
        self._freedom = (size - length) * 3 * length / (2 * length**2 + 1)
        self._inflation = size / (size - length)
        upper = (1 + LEVEL) / 2
        self._stretch = math.sqrt(self._inflation) * special.stdtrit(self._freedom, upper) / special.ndtri(upper)

    def totals(self, sums: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Each daily sum's total in the sample, then in each resample. An infinite total is not resampled."""
        daily = np.stack(list(sums.values()))
        total, finite = daily.sum(axis=1, keepdims=True), np.isfinite(daily).all(axis=1, keepdims=True)
        drawn = np.where(finite, np.where(finite, daily, 0) @ self._draws.T, np.nan)
        return dict(zip(sums, np.hstack([total, drawn]), strict=True))

    def intervals(self, scores: np.ndarray, means: Sequence[bool] = ()) -> tuple[np.ndarray, np.ndarray]:
        """The percentile interval, stretched for few blocks, of each row that `totals` led to.

        There is none for a score that is undefined in more than a tenth of the resamples.

        `means` marks the rows that are plain means. If a few days dominate a mean, a sample that lacks them has both
        a smaller mean and a smaller spread. To second order (Hall 1992) the interval's long side then falls short by
        the difference between its two sides, which is added.
        """
        value = scores[:, 0]
        if not self.possible:
            return np.full(len(value), np.nan), np.full(len(value), np.nan)
        drawn = np.sort(np.where(np.isfinite(scores[:, 1:]), scores[:, 1:], np.nan), axis=1)
        defined = np.isfinite(drawn).sum(axis=1)
        centre = np.where(np.isfinite(value) & (defined >= 0.9 * drawn.shape[1]), value, np.nan)
        outside, rows = (defined * (1 - LEVEL) / 2).astype(int), np.arange(len(value))
        low, high = drawn[rows, outside] - centre, drawn[rows, defined - 1 - outside] - centre
        down, up = np.maximum(-low, 0), np.maximum(high, 0)
        skew = np.where(means, up - down, 0) if len(means) else 0
        down, up = down + np.maximum(-skew, 0), up + np.maximum(skew, 0)
        return centre - self._stretch * down, centre + self._stretch * up

    def diebold_mariano(self, difference: np.ndarray, weight: np.ndarray) -> tuple[float, float]:
        """The statistic and two-sided p-value for a mean loss difference, from its daily sums and their weights.

        The variance is Newey and West's, with Bartlett's window as long as a block (Diebold and Mariano 1995).
        """
        if not self.possible or not np.isfinite(difference).all():
            return np.nan, np.nan
        residual = difference - weight * difference.sum() / weight.sum()
        windows = np.convolve(residual, np.ones(self.length))
        variance = self._inflation * (windows @ windows) / self.length
        if not variance > 0:
            return np.nan, np.nan
        statistic = difference.sum() / math.sqrt(variance)
        return float(statistic), float(2 * special.stdtr(self._freedom, -abs(statistic)))
