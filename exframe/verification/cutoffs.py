"""The exact search for the probability from which to warn. A warning is `probability >= cutoff`."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from exframe.errors import ExframeError
from exframe.verification.case_store import CasePiece, CaseStore
from exframe.verification.common_cases import probabilities
from exframe.verification.contingency import BETAS, COST_LOSS, DESCRIPTIVE, tuned_scores, yes_no_score
from exframe.verification.rank_ranges import rank
from exframe.verification.ranks import Counts, isotonic_blocks, tally
from exframe.verification.spool import Gather, alone

if TYPE_CHECKING:
    import xarray as xr

_TIE = 1e-13


class Best(NamedTuple):
    """A cut-off and the score it gives. Both are NaN without events; the cut-off is infinite if no warning pays."""

    cutoff: float
    value: float


def best_cutoffs(counts: Counts, scores: Sequence[str]) -> dict[str, Best]:
    """For each score, the best of all distinct probabilities. Of equally good ones, the highest.

    Every score but SEDI is a ratio of linear functions of hits and false alarms, or rises with one, so its optimum
    is a corner of the ROC's convex hull, and only those are tried.
    """
    counts = Counts(*map(np.asarray, counts)).filled()
    if (np.diff(counts.value) < 0).any():
        raise ValueError("The counts must be ordered by increasing value.")
    corners = isotonic_blocks(counts)
    corners = corners[counts.events[corners] > 0]
    hull, found = counts.tables(corners), {}
    for name in scores:
        if name in DESCRIPTIVE:
            raise ExframeError(f"A cut-off cannot be tuned for {name}. Choose pss, hss, csi, ets, sedi or f2.")
        if name == "sedi":
            bins = np.flatnonzero((counts.events > 0) | _is_last(counts.non_events > 0))
            found[name] = _best(name, counts.value[bins], counts.tables(bins))
        else:
            found[name] = _best(name, counts.value[corners], hull)
    return found


def best_cutoff(probability: ArrayLike, event: ArrayLike, score: str, weight: ArrayLike | None = None) -> Best:
    """The best cut-off for one score on plain arrays. Pairs with a NaN are left out."""
    return best_cutoffs(tally(probability, event, weight), [score])[score]


def tune_cutoffs(
    cases: "xr.Dataset | Iterable[xr.Dataset]",
    *,
    betas: Sequence[float] = BETAS,
    cost_loss: Sequence[float] = COST_LOSS,
    gather: Gather = alone,
) -> dict[str, np.ndarray]:
    """Each yes/no score's best cut-off, of shape (lead, event), on `cases`, which may come in pieces."""
    names = tuned_scores(betas, cost_loss)
    pieces: Iterable[Any] = [cases] if isinstance(cases, Mapping) else cases
    needed = (piece.drop_vars(set(piece.data_vars) - {"observed", "limit", "probability"}) for piece in pieces)
    store = CaseStore((CasePiece({"the model": piece}) for piece in needed), gather)
    shape = (len(store.hours), store.layout.sizes["event"])
    tuned = {name: np.full(shape, np.nan) for name in names}
    for lead, event in np.ndindex(shape):
        pairs = probabilities(store, lead, event)
        with pairs.spooled() as chunks:
            for (key,) in pairs.columns("probability").values():
                for name, best in best_cutoffs(rank(chunks, key, store.days.size, gather)[1].counts, names).items():
                    tuned[name][lead, event] = best.cutoff
    return tuned


def _is_last(flags: np.ndarray) -> np.ndarray:
    last = np.zeros_like(flags)
    last[np.flatnonzero(flags)[-1:]] = True
    return last


def _best(name: str, cutoffs: np.ndarray, tables: tuple[np.ndarray, ...]) -> Best:
    score = yes_no_score(name)
    values = score(*tables)
    if np.isnan(values).all():
        return Best(np.nan, np.nan)
    index = np.flatnonzero(values >= np.nanmax(values) - _TIE)[-1]
    a, b, c, d = (column[index] for column in tables)
    silent = float(score(0 * a, 0 * b, a + c, b + d))
    if silent > values[index] + _TIE:
        return Best(np.inf, silent)
    return Best(float(cutoffs[index]), float(values[index]))
