"""How forecasts rank events against non-events: the counts behind the AUC, the isotonic fit and the cut-off search.

All three depend only on how many non-events lie at and between the events' values. Counting those needs a plain
sort of each group, which is many times faster than ordering the pairs together.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from exframe.verification.contingency import ratio

# Beyond this many knots a binary search misses the cache, and it pays to sort the queries first.
_CACHED_KNOTS = 30_000


class Counts(NamedTuple):
    """Events and non-events, or their weights, in bins that start at the increasing forecasts `value`."""

    value: np.ndarray
    events: np.ndarray
    non_events: np.ndarray

    def filled(self) -> "Counts":
        """Without the empty bins."""
        keep = np.flatnonzero(self.events + self.non_events)
        return self if len(keep) == len(self.value) else Counts(*(column[keep] for column in self))

    def tables(self, bins: np.ndarray | slice = slice(None)) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Hits, false alarms, misses and correct rejections when warnings start at each of `bins`."""
        # Each total is its own running sum's end, so that an empty cell is exactly 0 with weights too.
        events, others = (np.cumsum(column[::-1], dtype=np.float64)[::-1] for column in self[1:])
        return events[bins], others[bins], events[:1] - events[bins], others[:1] - others[bins]


def present(
    forecast: ArrayLike, event: ArrayLike, weight: ArrayLike | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Flat forecasts, boolean events and weights of the pairs in which nothing is NaN and the weight is above 0."""
    values, happened = np.broadcast_arrays(np.asarray(forecast), np.asarray(event))
    weights = None if weight is None else np.broadcast_to(np.asarray(weight, dtype=np.float64), values.shape).ravel()
    values, happened = values.ravel(), happened.ravel()
    if values.dtype not in (np.float32, np.float64):
        values = values.astype(np.float64)
    gaps = np.isnan(values)
    if happened.dtype != bool:
        gaps |= np.isnan(happened)
        happened = happened > 0
    if weights is not None:
        gaps |= ~(weights > 0)
    if gaps.any():
        return values[~gaps], happened[~gaps], None if weights is None else weights[~gaps]
    return values, happened, weights


def tally(forecast: ArrayLike, event: ArrayLike, weight: ArrayLike | None = None) -> Counts:
    """Count pairs in the fewest bins that keep every event's rank exact. Pairs with a NaN are left out."""
    values, happened, weights = present(forecast, event, weight)
    if weights is not None:
        top = np.max(values, where=~happened, initial=-np.inf, keepdims=True)
        starts = bin_starts(np.sort(values[happened]), top)
        both = np.bincount(2 * bins_of(values, starts) + happened, weights, minlength=2 * len(starts))
        return Counts(starts.astype(np.float64), both[1::2], both[::2]).filled()
    events, others = values[happened], values[~happened]
    events.sort()
    others.sort()
    starts = bin_starts(events, others[-1:])
    counts = (np.diff(np.searchsorted(group, starts), append=len(group)) for group in (events, others))
    return Counts(starts.astype(np.float64), *counts).filled()


def bins_of(forecast: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """The bin of each forecast."""
    if len(starts) <= _CACHED_KNOTS:
        return np.searchsorted(starts[1:], forecast, side="right")
    order, bins = np.argsort(forecast), np.empty(len(forecast), dtype=np.intp)
    sizes = np.diff(np.searchsorted(forecast[order], starts), append=len(forecast))
    bins[order] = np.repeat(np.arange(len(starts)), sizes)
    return bins


def bin_starts(events: np.ndarray, top: np.ndarray) -> np.ndarray:
    """A bin for each distinct value of the sorted events, and one for each gap around them.

    The highest non-event starts a bin too: SEDI needs a false alarm, so its best cut-off may lie there.
    """
    knots = np.insert(events, np.searchsorted(events, top), top)
    knots = knots[np.concatenate([[True], knots[1:] != knots[:-1]])[: len(knots)]]
    starts = np.full(2 * len(knots) + 1, -np.inf, dtype=knots.dtype)
    starts[1::2], starts[2::2] = knots, np.nextafter(knots, np.inf)
    return starts[:-1] if len(knots) and knots[-1] == np.inf else starts


def placements(counts: Counts) -> tuple[np.ndarray, np.ndarray]:
    """For each bin, the share of non-events below it and the share of events above it, with ties counted half."""
    below = np.cumsum(counts.non_events) - counts.non_events / 2
    above = np.cumsum(counts.events[::-1])[::-1] - counts.events / 2
    return ratio(below, counts.non_events.sum()), ratio(above, counts.events.sum())


def auc(counts: Counts) -> float:
    """The chance that an event has a higher forecast than a non-event, with ties counted half."""
    below = np.cumsum(counts.non_events) - counts.non_events / 2
    return float(ratio(counts.events @ below, float(counts.events.sum()) * float(counts.non_events.sum())))


def isotonic_blocks(counts: Counts) -> np.ndarray:
    """The first bin of each step of the isotonic fit to counts without empty bins. These span the ROC's hull."""
    from scipy.optimize import isotonic_regression

    if not len(counts.value):
        return np.zeros(0, dtype=np.intp)
    cases = counts.events + counts.non_events
    return isotonic_regression(counts.events / cases, weights=cases).blocks[:-1]


def recalibrated(counts: Counts) -> Counts:
    """The counts pooled into the steps of the isotonic fit. A step's frequency is its recalibrated probability."""
    counts = counts.filled()
    first = isotonic_blocks(counts)
    return Counts(counts.value[first], *(np.add.reduceat(column, first) for column in counts[1:]))
