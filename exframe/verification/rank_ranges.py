"""Exact ranks of more pairs than fit in memory, spread over several processes.

The pairs are dealt, on disk, into ranges of the forecast that each hold a bounded number of events. A range is then
counted alone, with all that lies below it in one bin and all that lies above it in another.
"""

from collections.abc import Hashable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from exframe.verification.contingency import sedi
from exframe.verification.probability import Grouping
from exframe.verification.ranks import Counts, bin_starts, bins_of, isotonic_blocks, placements
from exframe.verification.spool import Columns, Gather, Spool, Sums, add_up

_EVENTS_IN_A_RANGE = 1 << 17
# Of this many events, one helps to choose the ranges.
_STRIDE = 1 << 8
# A ranking keeps about this many bins for drawing curves.
_STEPS = 1000

# For each chunk, the forecasts of its events or of its non-events, their bins, and their days.
_Binned = Iterator[tuple[np.ndarray, np.ndarray, Grouping]]


class Ranking(NamedTuple):
    """Counts in few bins, and the weighted sum of the forecasts in each.

    Bins are pooled only where that changes neither the isotonic fit nor a best cut-off.
    """

    counts: Counts
    total: np.ndarray


class _Range(NamedTuple):
    """Pairs with forecasts up to `end`, and the weight of the non-events and of the events below and above them."""

    chunks: Sequence[Columns]
    end: float
    below: np.ndarray
    above: np.ndarray


def rank(chunks: Sequence[Columns], key: Hashable, days: int, gather: Gather) -> tuple[Sums, Ranking]:
    """The daily sums behind `resampled_auc`, and the ranking of the forecasts in the column `key`.

    The other columns are `event`, `day` (below `days`), and optionally `weight`.
    """
    sums, pooled = {"below": np.zeros(days), "above": np.zeros(days)}, []
    for pairs in _ranges(chunks, key, gather):
        starts = _starts(pairs.chunks, key, gather)
        binned = partial(_binned, pairs.chunks, key, days, starts)
        # A non-event's placement needs only the events' counts, and so it is found while the non-events are counted.
        events, total = _tally(binned(True), len(starts), gather)
        events = np.concatenate([pairs.below[1:], events, pairs.above[1:]])
        counts = Counts(np.concatenate([[-np.inf], starts, [pairs.end]]), events, np.zeros(len(events)))
        others, more = _tally(_placed(binned(False), placements(counts)[1][1:], sums["above"]), len(starts), gather)
        counts = counts._replace(non_events=np.concatenate([pairs.below[:1], others, pairs.above[:1]]))
        below = placements(counts)[0][1:]
        for _, bins, groups in binned(True):
            sums["below"] += groups.sum(below[bins])
        pooled.append(_pooled(counts, np.pad(total + more, 1)))
    *columns, total = map(np.concatenate, zip(*pooled, strict=True))
    return add_up([sums], gather), Ranking(Counts(*columns), total)


def _ranges(chunks: Sequence[Columns], key: Hashable, gather: Gather) -> Iterator[_Range]:
    marks = [np.unique(chunk[key][chunk["event"]])[::_STRIDE].astype(np.float64) for chunk in chunks]
    step = _EVENTS_IN_A_RANGE // _STRIDE
    ends = np.unique(np.sort(np.concatenate(gather(np.concatenate([[], *marks]))))[step::step])
    if not len(ends):
        yield _Range(chunks, np.inf, np.zeros(2), np.zeros(2))
        return
    with Spool(len(ends) + 1) as spool:
        totals = np.zeros(2 * len(ends) + 2)
        for chunk in chunks:
            pairs = {name: chunk[name] for name in (key, "event", "day", "weight") if name in chunk}
            spool.append(pairs, group := np.searchsorted(ends, pairs[key], side="right"))
            totals += np.bincount(2 * group + pairs["event"], pairs.get("weight"), len(totals))
        totals = np.sum(gather(totals), axis=0).reshape(-1, 2)
        for index, end in enumerate([*ends, np.inf]):
            yield _Range(spool.chunks(index), end, totals[:index].sum(axis=0), totals[index + 1 :].sum(axis=0))


def _starts(chunks: Sequence[Columns], key: Hashable, gather: Gather) -> np.ndarray:
    knots, top = [np.zeros(0)], -np.inf
    for chunk in chunks:
        values, event = chunk[key], chunk["event"]
        knots.append(np.unique(values[event]))
        top = max(top, float(np.max(values, where=~event, initial=-np.inf)))
    return bin_starts(np.sort(np.concatenate(gather(np.concatenate(knots)))), np.array([max(gather(top))]))


def _binned(chunks: Sequence[Columns], key: Hashable, days: int, starts: np.ndarray, happened: bool) -> _Binned:
    for chunk in chunks:
        chosen = np.flatnonzero(chunk["event"] == happened)
        values = chunk[key][chosen]
        yield values, bins_of(values, starts), Grouping.of(chunk, days).only(chosen)


def _placed(binned: _Binned, placement: np.ndarray, daily: np.ndarray) -> _Binned:
    """The same pairs, whose placements are added to `daily` as they pass."""
    for values, bins, groups in binned:
        daily += groups.sum(placement[bins])
        yield values, bins, groups


def _tally(binned: _Binned, size: int, gather: Gather) -> np.ndarray:
    """Each bin's weight and weighted sum of forecasts, over all processes."""
    totals = np.zeros((2, size))
    for values, bins, groups in binned:
        by_bin = Grouping(bins, size, groups.weight)
        totals += by_bin.sum(), by_bin.sum(values)
    return np.sum(gather(totals), axis=0)


def _pooled(counts: Counts, total: np.ndarray) -> list[np.ndarray]:
    """The columns of a `Ranking` for a range, without its first and last bins, which stand for the other ranges."""
    filled = np.flatnonzero(counts.events + counts.non_events)
    own = (filled > 0) & (filled < len(total) - 1)
    kept = np.ones(len(filled), dtype=bool)
    if len(filled) > _STEPS:
        whole = counts.filled()
        hits, alarms, *rest = whole.tables()
        # Even steps along the ROC, whose false alarms are drawn on a logarithmic axis.
        along = np.floor(_STEPS / 2 * (hits / hits[0] + np.log(np.maximum(alarms, 1e-300)) / 10))
        kept[1:] = along[1:] != along[:-1]
        # A corner of the whole ROC's hull is also one of this part's, and likewise the best cut-off for SEDI.
        kept[isotonic_blocks(whole)] = kept[own.argmax()] = True
        extremal = sedi(hits, alarms, *rest)
        kept |= extremal >= np.fmax.reduce(extremal) - 1e-12
    first = filled[kept & own]
    return [counts.value[first], *(np.add.reduceat(column[:-1], first) for column in (*counts[1:], total))]
