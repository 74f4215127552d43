"""From cases to daily sums: for each score, the cases that all models have, and what each model sums to on them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from exframe.verification import probability as prob
from exframe.verification.cases import Forecasts, column, labels, outcomes
from exframe.verification.contingency import ratio
from exframe.verification.cutoffs import best_cutoffs
from exframe.verification.distribution import SPACES, quantile_loss
from exframe.verification.probability import Grouping, Sums

Cutoffs = Mapping[str, Sequence[Mapping[str, Any]]]
Columns = dict[str, list[np.ndarray]]
Chosen = np.ndarray | slice


@dataclass
class Sample:
    """Some scores' common cases at a lead (None: all together) and an event (None: the whole distribution).

    `sums` and `plain` hold one entry for each run of each model. `score` turns totals of the sums into scores;
    `plain` has the figures that get no interval.
    """

    kind: str
    lead: int | None
    event: int | None
    cases: int
    shared: Sums
    score: Callable[[Sums], Sums]
    events: int | None = None
    sums: dict[str, list[Sums]] = field(default_factory=dict)
    plain: dict[str, list[dict[str, float]]] = field(default_factory=dict)

    @property
    def event_days(self) -> int:
        """On how many days an event happened."""
        return int(np.count_nonzero(self.shared["events"]))


def common(
    forecasts: Forecasts, read: Callable[[xr.Dataset], np.ndarray | None], known: np.ndarray
) -> tuple[Columns, np.ndarray]:
    """What `read` gives for each run, and the known cases that all have. A model that has none is left out."""
    columns, shared = {}, known.copy()
    for name, runs in forecasts.items():
        values = [np.ascontiguousarray(found) for run in runs if (found := read(run)) is not None]
        given = [known & ~np.isnan(array) for array in values]
        if len(values) == len(runs) and all(mask.any() for mask in given):
            columns[name] = values
            shared &= np.logical_and.reduce(given)
    return columns, shared


def reader(name: str, lead: int, event: int | None = None) -> Callable[[xr.Dataset], np.ndarray | None]:
    """A `read` for `common` that takes one variable."""
    return lambda run: column(run, name, lead, event) if name in run.variables else None


@dataclass
class Sampler:
    """Makes the samples of aligned forecasts. With `subsets` of the cases, it makes each sample once for each."""

    forecasts: Forecasts
    days: Grouping
    cutoffs: Cutoffs
    scores: list[str]
    warning: str
    subsets: Sequence[Chosen] = (slice(None),)

    def __iter__(self) -> Iterator[tuple[int, Sample]]:
        """Each subset's index with each of its samples."""
        first = next(iter(self.forecasts.values()))[0]
        counted = np.ones(first.sizes["case"], bool) if self.days.weight is None else self.days.weight > 0
        for event in range(first.sizes["event"]):
            for lead in range(first.sizes["lead"]):
                happened, known = outcomes(first, lead, event)
                known &= counted
                columns, shared = common(self.forecasts, reader("probability", lead, event), known)
                for subset, chosen in self._each(columns, shared):
                    sample = self._blank("probability", lead, event, chosen, happened)
                    yield subset, self._probability(sample, columns, chosen, happened)
                yield from self._means("twcrps", reader("twcrps", lead, event), known, lead, event, happened)
        for lead in range(first.sizes["lead"]):
            observed = column(first, "observed", lead).astype(np.float64)
            for name, read in _losses(self.forecasts, lead, observed).items():
                yield from self._means(name, read, counted & np.isfinite(observed), lead)

    def _each(self, columns: Columns, shared: np.ndarray) -> Iterator[tuple[int, Chosen]]:
        for index, subset in enumerate(self.subsets if columns else ()):
            keep = shared[subset]
            if keep.all():
                yield index, subset
            elif keep.any():
                yield index, np.flatnonzero(keep) if isinstance(subset, slice) else subset[keep]

    def _blank(self, kind: str, lead: int, event: int | None, chosen: Chosen, happened: np.ndarray | None) -> Sample:
        days = self.days.only(chosen)
        sample = Sample(kind, lead, event, len(days.group), {"weight": days.sum()}, partial(_mean, kind))
        if happened is not None:
            sample.events = int(np.count_nonzero(happened[chosen]))
            sample.shared |= prob.outcome_sums(happened[chosen], days)
        return sample

    def _means(
        self,
        name: str,
        read: Callable[[xr.Dataset], np.ndarray | None],
        known: np.ndarray,
        lead: int,
        event: int | None = None,
        happened: np.ndarray | None = None,
    ) -> Iterator[tuple[int, Sample]]:
        columns, shared = common(self.forecasts, read, known)
        for subset, chosen in self._each(columns, shared):
            sample, days = self._blank(name, lead, event, chosen, happened), self.days.only(chosen)
            sample.sums = {model: [{name: days.sum(run[chosen])} for run in runs] for model, runs in columns.items()}
            yield subset, sample

    def _probability(self, sample: Sample, columns: Columns, chosen: Chosen, happened: np.ndarray) -> Sample:
        days, event = self.days.only(chosen), happened[chosen]
        sample.score = self._event_scores
        for model, runs in columns.items():
            sample.sums[model], sample.plain[model] = [], []
            for run, stored in zip(runs, self.cutoffs[model], strict=True):
                probability = run[chosen]
                sums, counts = prob.rank_sums(probability, event, days)
                cutoffs = {
                    name: float(stored[name][sample.lead, sample.event]) for name in self.scores if name in stored
                }
                if untuned := [name for name in self.scores if name not in stored]:
                    cutoffs |= {name: best.cutoff for name, best in best_cutoffs(counts, untuned).items()}
                sums |= prob.mean_sums(probability, event, days) | prob.warning_sums(probability, event, days, cutoffs)
                means = prob.mean_scores({key: values.sum() for key, values in (sums | sample.shared).items()})
                plain = prob.decomposition(counts, float(means["brier"]), float(means["uncertainty"]))
                sample.sums[model].append(sums)
                sample.plain[model].append(plain | {f"{name}_cutoff": cutoffs[name] for name in self.scores})
        return sample

    def _event_scores(self, sums: Sums) -> Sums:
        warnings = prob.warning_scores(sums, self.scores, self.warning)
        return prob.mean_scores(sums) | {"auc": prob.resampled_auc(sums)} | warnings


def over_leads(samples: Sequence[Sample]) -> list[Sample]:
    """The samples of mean scores with all leads taken together, for the models that have them all."""
    groups: dict[tuple[str, int | None], list[Sample]] = {}
    for sample in samples:
        groups.setdefault((sample.kind, sample.event), []).append(sample)
    return [
        replace(
            first,
            lead=None,
            cases=sum(sample.cases for sample in group),
            events=None if first.events is None else sum(sample.events or 0 for sample in group),
            shared=_added([sample.shared for sample in group]),
            score=prob.mean_scores if first.kind == "probability" else first.score,
            sums={
                model: [_added(runs) for runs in zip(*(sample.sums[model] for sample in group), strict=True)]
                for model in first.sums
                if all(model in sample.sums for sample in group)
            },
            plain={},
        )
        for group in groups.values()
        for first in group[:1]
    ]


def _added(parts: Sequence[Sums]) -> Sums:
    return {key: np.sum([part[key] for part in parts], axis=0) for key in parts[0]}


def _mean(name: str, sums: Sums) -> Sums:
    mean = ratio(sums[name], sums["weight"])
    return {name: np.sqrt(mean) if name == "rmse" else mean}


def _losses(
    forecasts: Forecasts, lead: int, observed: np.ndarray
) -> dict[str, Callable[[xr.Dataset], np.ndarray | None]]:
    """For each score of the whole distribution, how to read a run's loss for each case."""
    runs = [run for group in forecasts.values() for run in group]
    spaces = [space for space in SPACES if not space or any(f"crps{space}" in run.variables for run in runs)]
    levels = next((labels(run, "level", "level") for run in runs if "quantile" in run.variables), np.zeros(0))

    def of(name: str, loss: Callable[[np.ndarray], np.ndarray]) -> Callable[[xr.Dataset], np.ndarray | None]:
        return lambda run: loss(column(run, name, lead).astype(np.float64)) if name in run.variables else None

    def pinball(index: int, space: str, quantiles: np.ndarray) -> np.ndarray:
        return quantile_loss(SPACES[space](quantiles[:, index]), SPACES[space](observed), levels[index])

    losses = {f"crps{space}": reader(f"crps{space}", lead) for space in spaces}
    for space in spaces:
        for index, level in enumerate(levels):
            losses[f"quantile_score_{level:g}{space}"] = of("quantile", partial(pinball, index, space))
    return losses | {"rmse": of("mean", lambda mean: (mean - observed) ** 2)}
