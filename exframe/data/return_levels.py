"""The level that a site reaches once in so many years, from the peaks of its record."""

from collections.abc import Iterable, Sequence

import numpy as np

from exframe.errors import ExframeError

_YEAR = 365.2425
# Days above a level are one episode unless their peaks are further apart than this.
_APART = 3
_PEAKS_A_YEAR = 4
_LEAST_YEARS = 2.9
# Weather's tails have shapes within these; an estimate outside them is noise.
_SHAPES = (-0.5, 0.4)


def return_levels(series: Sequence[np.ndarray], times: Iterable[np.ndarray], periods: np.ndarray) -> np.ndarray:
    """The levels (site, period) that episodes reach once in `periods` years on average; NaN with under 3 years.

    The excesses of each site's four highest peaks a year follow a generalised Pareto law, with the site's own scale
    and one shape for all sites, by L-moments. A level that is reached more often is read from the peaks themselves.
    """
    records = [_peaks(values, time) for values, time in zip(series, times, strict=True)]
    tails = {site: tail for site, record in enumerate(records) if (tail := _tail(*record))}
    if not tails:
        raise ExframeError(
            "thresholds.return_periods needs 3 years of training values with distinct peaks at a site, and the "
            f"longest record has {max(years for _, years in records):.1f}. Use tail or values."
        )
    shape = _shape(np.concatenate([excesses / excesses.mean() for _, excesses in tails.values()]))
    levels = np.full((len(records), len(periods)), np.nan)
    for site, (start, excesses) in tails.items():
        peaks, years = records[site]
        expected = len(excesses) / years * periods
        growth = np.expm1(shape * np.log(expected)) / shape if shape else np.log(expected)
        counted = peaks[np.clip(np.round(years / periods).astype(int), 1, len(peaks)) - 1]
        levels[site] = np.where(expected > 1, start + excesses.mean() * (1 - shape) * growth, counted)
    return levels


def _peaks(values: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, float]:
    """The episodes' peaks, falling, and the years of record. A record of summers alone counts each as a year."""
    from scipy.signal import find_peaks

    known = np.isfinite(values)
    if not known.any():
        return np.empty(0), 0.0
    days = times[known].astype("datetime64[D]")
    position = (days - days.min()).astype(np.int64) + 1
    highest = np.full(position.max() + 2, -np.inf)
    np.maximum.at(highest, position, values[known])
    calendar_years = days.astype("datetime64[Y]")
    season = min(len(np.unique(days - calendar_years)), _YEAR)
    return np.sort(highest[find_peaks(highest, distance=_APART + 1)[0]])[::-1], np.isfinite(highest).sum() / season


def _tail(peaks: np.ndarray, years: float) -> tuple[float, np.ndarray] | None:
    """Where the tail starts, halfway between two reported values, and the excesses over it."""
    count = round(_PEAKS_A_YEAR * years)
    if years < _LEAST_YEARS or len(peaks) <= count:
        return None
    lower = peaks[peaks < peaks[count - 1]]
    if not len(lower):
        return None
    start = (peaks[count - 1] + lower[0]) / 2
    return start, peaks[peaks > start] - start


def _shape(excesses: np.ndarray) -> float:
    """Two less the first L-moment over the second."""
    count = len(excesses)
    second = np.sort(excesses) @ (2 * np.arange(count) - count + 1) / (count * (count - 1))
    return float(np.clip(2 - excesses.mean() / max(second, 1e-9), *_SHAPES))
