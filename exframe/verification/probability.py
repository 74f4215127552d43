"""Scores of an event's probability. Each is a function of sums over cases, so days can be resampled cheaply."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from exframe.verification.contingency import DESCRIPTIVE, WARNING_SCORE, ratio, yes_no_score
from exframe.verification.ranks import Counts, present, recalibrated
from exframe.verification.spool import Columns, Sums

# Temporaries of this many pairs stay in the cache.
_BLOCK = 32_768


class Grouping(NamedTuple):
    """Each case's group (a day or a site), the number of groups, and each case's weight if they differ."""

    group: np.ndarray
    size: int
    weight: np.ndarray | None = None

    @classmethod
    def of(cls, pairs: Columns, days: int) -> "Grouping":
        """By the column `day`, with the column `weight` if there is one."""
        return cls(pairs["day"].astype(np.intp), days, pairs["weight"] if "weight" in pairs else None)  # noqa: SIM401

    def only(self, chosen: np.ndarray | slice) -> "Grouping":
        """The grouping of some of the cases."""
        return Grouping(self.group[chosen], self.size, None if self.weight is None else self.weight[chosen])

    def sum(self, values: np.ndarray | None = None) -> np.ndarray:
        """Each group's weighted sum of `values`, or its weight."""
        if self.weight is not None:
            values = self.weight if values is None else values * self.weight
        return np.bincount(self.group, values, minlength=self.size).astype(np.float64, copy=False)


def squared_errors(probability: np.ndarray, event: np.ndarray) -> np.ndarray:
    """Each case's Brier score, `(p - o)²`."""
    errors = np.subtract(probability, event, dtype=np.float64)
    return np.square(errors, out=errors)


def surprises(probability: np.ndarray, event: np.ndarray) -> np.ndarray:
    """Each case's log score: minus the natural log of the chance given to the outcome. Infinite if that was 0."""
    chance = np.subtract(1, probability, dtype=np.float64)
    np.copyto(chance, probability, where=event)
    with np.errstate(divide="ignore"):
        return np.subtract(0, np.log(chance, out=chance), out=chance)


def brier(probability: ArrayLike, event: ArrayLike, weight: ArrayLike | None = None) -> float:
    """The Brier score of the pairs without a NaN."""
    return _average(squared_errors, *present(probability, event, weight))


def log_score(probability: ArrayLike, event: ArrayLike, weight: ArrayLike | None = None) -> float:
    """The log score, in nats, of the pairs without a NaN."""
    return _average(surprises, *present(probability, event, weight))


def _average(
    loss: Callable[[np.ndarray, np.ndarray], np.ndarray],
    values: np.ndarray,
    event: np.ndarray,
    weight: np.ndarray | None,
) -> float:
    total = 0.0
    for rows in (slice(start, start + _BLOCK) for start in range(0, len(values), _BLOCK)):
        losses = loss(values[rows], event[rows])
        total += losses.sum() if weight is None else losses @ weight[rows]
    return float(ratio(total, len(values) if weight is None else weight.sum()))


def mean_sums(probability: np.ndarray, event: np.ndarray, groups: Grouping) -> Sums:
    """The sums behind `mean_scores`."""
    return {
        "brier": groups.sum(squared_errors(probability, event)),
        "log_score": groups.sum(surprises(probability, event)),
        "probability": groups.sum(probability),
    }


def outcome_sums(event: np.ndarray, groups: Grouping) -> Sums:
    """The weight of the events and of the non-events, which every score of an event needs."""
    return {"events": groups.only(event).sum(), "non_events": groups.only(~event).sum()}


def mean_scores(sums: Mapping[str, np.ndarray]) -> Sums:
    """The Brier score, its skill against the sample's base rate, the log score and the calibration ratio."""
    cases = sums["events"] + sums["non_events"]
    score = ratio(sums["brier"], cases)
    uncertainty = ratio(sums["events"] * sums["non_events"], cases**2)
    return {
        "brier": score,
        "bss": 1 - ratio(score, uncertainty),
        "log_score": ratio(sums["log_score"], cases),
        "calibration_ratio": ratio(sums["probability"], sums["events"]),
        "base_rate": ratio(sums["events"], cases),
        "uncertainty": uncertainty,
    }


def decomposition(counts: Counts, score: float, uncertainty: float) -> dict[str, float]:
    """Reliability and resolution by isotonic regression (Dimitriadis, Gneiting and Jordan 2021).

    `brier = reliability - resolution + uncertainty` holds exactly.
    """
    _, events, others = recalibrated(counts)
    calibrated = float(np.sum(events / (events + others) * others) / np.sum(events + others))
    return {"reliability": max(score - calibrated, 0.0), "resolution": max(uncertainty - calibrated, 0.0)}


def resampled_auc(sums: Mapping[str, np.ndarray]) -> np.ndarray:
    """The exact AUC for the sample, which comes first, then its first-order change in each resample.

    The change is that of the mean placements of events and of non-events (DeLong et al. 1988).
    """
    of_events, of_others = ratio(sums["below"], sums["events"]), ratio(sums["above"], sums["non_events"])
    return np.clip(of_events + (of_others - of_others[0]), 0, 1)


def warning_sums(probability: np.ndarray, event: np.ndarray, groups: Grouping, cutoffs: Mapping[str, float]) -> Sums:
    """Each score's contingency table at its own cut-off. A NaN cut-off gives NaN."""
    tables = {np.nan: np.full((4, groups.size), np.nan)}
    cells = groups._replace(group=4 * groups.group + 3 - event, size=4 * groups.size)
    for cutoff in {value for value in cutoffs.values() if not np.isnan(value)}:
        warned = (probability >= np.float64(cutoff)).view(np.int8)
        tables[cutoff] = cells._replace(group=cells.group - 2 * warned).sum().reshape(-1, 4).T
    return {
        f"{name} {cell}": counts
        for name, cutoff in cutoffs.items()
        for cell, counts in zip("abcd", tables.get(cutoff, tables[np.nan]), strict=True)
    }


def warning_scores(sums: Mapping[str, np.ndarray], names: list[str], warning: str = WARNING_SCORE) -> Sums:
    """The scores `names`, and the descriptive ones at the cut-off of `warning`. Without events there are none."""
    tuned_for = {name: name for name in names} | dict.fromkeys(DESCRIPTIVE, warning)
    return {
        name: np.where(sums["events"] > 0, yes_no_score(name)(*(sums[f"{tuned} {cell}"] for cell in "abcd")), np.nan)
        for name, tuned in tuned_for.items()
    }
