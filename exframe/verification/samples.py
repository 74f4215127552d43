"""From cases to daily sums: for each score, what each model sums to on the cases that all have."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from exframe.verification import probability as prob
from exframe.verification.case_store import CaseStore
from exframe.verification.cases import labels
from exframe.verification.common_cases import CommonCases, Quantity
from exframe.verification.contingency import ratio
from exframe.verification.cutoffs import best_cutoffs
from exframe.verification.distribution import SPACES, quantile_loss
from exframe.verification.probability import Grouping
from exframe.verification.rank_ranges import Ranking, rank
from exframe.verification.spool import CHUNK, Columns, Gather, Spool, Sums, add_up, alone


@dataclass
class Sample:
    """Some scores' common cases at a lead (None: all together) and an event (None: the whole distribution).

    `sums`, `plain` and `rankings` hold one entry for each run of each model. `score` turns totals of the sums into
    scores; `plain` has the figures that get no interval. `ruled_out` counts the outcomes that were given no chance.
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
    rankings: dict[str, list[Ranking]] = field(default_factory=dict)
    ruled_out: dict[str, list[int]] = field(default_factory=dict)

    @property
    def event_days(self) -> int:
        """On how many days an event happened."""
        return int(np.count_nonzero(self.shared["events"]))


def outline(
    kind: str, pairs: CommonCases, chunks: Iterable[Columns], gather: Gather, losses: bool = True
) -> Sample | None:
    """The sample of the pairs in `chunks`, or None if there is none. With `losses`, each run's are summed."""
    keys = pairs.columns(kind) if losses else {}

    def sums(chunk: Columns) -> Sums:
        days = Grouping.of(chunk, pairs.store.days.size)
        found: Sums = {"cases": np.array(len(days.group)), "weight": days.sum()}
        if "event" in chunk:
            found |= prob.outcome_sums(event := chunk["event"], days) | {"happened": np.sum(event)}
        return found | {key: days.sum(chunk[key]) for runs in keys.values() for key in runs}

    if not (shared := add_up(map(sums, chunks), gather)):
        return None
    own = {model: [{kind: shared.pop(key)} for key in runs] for model, runs in keys.items()}
    cases, events = int(shared.pop("cases")), None if pairs.event is None else int(shared.pop("happened"))
    return Sample(kind, pairs.lead, pairs.event, cases, shared, partial(_mean, kind), events, own)


@dataclass
class SampleMaker:
    """Makes the samples of a store. `tuned` gets each run's best cut-offs on the scored cases as they are found."""

    store: CaseStore
    scores: list[str]
    warning: str

    def __post_init__(self) -> None:
        shape = (len(self.store.hours), self.store.layout.sizes["event"])
        self.tuned = {
            model: [{name: np.full(shape, np.nan) for name in self.scores} for _ in runs]
            for model, runs in self.store.runs.items()
        }

    def __iter__(self) -> Iterator[Sample]:
        for kind, pairs in self._pairs():
            with pairs.spooled() if kind == "probability" else nullcontext(pairs) as chunks:
                if sample := self._sample(kind, pairs, chunks, self.store.gather, tune=True):
                    yield sample

    def by_site(self) -> Iterator[tuple[int, Sample]]:
        """Each site with each of its samples. A cut-off that is not stored is the one `tuned` on all sites together."""
        group = np.cumsum(self.store.per_site) // CHUNK
        for kind, pairs in self._pairs():
            with Spool(group[-1] + 1) as spool:
                for chunk in pairs:
                    spool.append(chunk, group[chunk["site"]])
                for index in np.unique(group):
                    gathered = self.store.gather([dict(chunk) for chunk in spool.chunks(index)])
                    for site, own in _sites([chunk for chunks in gathered for chunk in chunks]):
                        if sample := self._sample(kind, pairs, [own], alone, tune=False):
                            yield site, sample

    def _pairs(self) -> Iterator[tuple[str, CommonCases]]:
        leads, losses = range(len(self.store.hours)), _losses(self.store)
        for event in range(self.store.layout.sizes["event"]):
            for lead in leads:
                for kind in ("probability", "twcrps"):
                    yield kind, CommonCases(self.store, lead, event, {kind: Quantity(kind)})
        for lead in leads:
            for kind, quantity in losses.items():
                yield kind, CommonCases(self.store, lead, None, {kind: quantity})

    def _sample(
        self, kind: str, pairs: CommonCases, chunks: Iterable[Columns], gather: Gather, tune: bool
    ) -> Sample | None:
        sample = outline(kind, pairs, chunks, gather, losses=kind != "probability")
        if not sample or kind != "probability":
            return sample
        sample.score, at, chunks = self._event_scores, (sample.lead, sample.event), list(chunks)
        for model, keys in pairs.columns(kind).items():
            for run, key in enumerate(keys):
                sums, ranking = rank(chunks, key, self.store.days.size, gather)
                tuned = self.tuned[model][run]
                for name, best in best_cutoffs(ranking.counts, self.scores).items() if tune else ():
                    tuned[name][at] = best.cutoff
                cutoffs = [
                    {name: float(part[model][run].get(name, tuned[name])[at]) for name in self.scores}
                    for part in self.store.cutoffs
                ]
                sums |= add_up((one for chunk in chunks for one in self._event_sums(chunk, key, cutoffs)), gather)
                sample.ruled_out.setdefault(model, []).append(int(sums.pop("ruled_out")))
                means = prob.mean_scores({key: values.sum() for key, values in (sums | sample.shared).items()})
                plain = prob.decomposition(ranking.counts, float(means["brier"]), float(means["uncertainty"]))
                plain |= {f"{name}_cutoff": _median([part[name] for part in cutoffs]) for name in self.scores}
                sample.sums.setdefault(model, []).append(sums)
                sample.plain.setdefault(model, []).append(plain)
                sample.rankings.setdefault(model, []).append(ranking)
        return sample

    def _event_sums(self, chunk: Columns, key: Hashable, cutoffs: Sequence[Mapping[str, float]]) -> Iterator[Sums]:
        probability, event, days = chunk[key], chunk["event"], Grouping.of(chunk, self.store.days.size)
        yield prob.mean_sums(probability, event, days) | {"ruled_out": np.sum(probability == ~event)}
        if not cutoffs[1:]:
            yield prob.warning_sums(probability, event, days, cutoffs[0])
            return
        for part in np.unique(parts := chunk["part"]):
            own = parts == part
            tables = prob.warning_sums(probability[own], event[own], days.only(own), cutoffs[part])
            # A fold without a cut-off counts for nothing. Another fold's may have been tuned on these very days.
            yield {cell: np.nan_to_num(counts) for cell, counts in tables.items()}

    def _event_scores(self, sums: Sums) -> Sums:
        warnings = prob.warning_scores(sums, self.scores, self.warning)
        return prob.mean_scores(sums) | {"auc": prob.resampled_auc(sums)} | warnings


def _median(values: Sequence[float]) -> float:
    return np.nan if np.isnan(values).all() else float(np.nanmedian(values))


def _sites(chunks: Sequence[Columns]) -> Iterator[tuple[int, Columns]]:
    if chunks:
        columns = {key: np.concatenate([chunk[key] for chunk in chunks]) for key in chunks[0]}
        order = np.argsort(columns["site"], kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(columns["site"][order])) + 1):
            yield int(columns["site"][rows[0]]), {key: values[rows] for key, values in columns.items()}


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
            shared=add_up(sample.shared for sample in group),
            score=prob.mean_scores if first.kind == "probability" else first.score,
            sums={
                model: [add_up(runs) for runs in zip(*(sample.sums[model] for sample in group), strict=True)]
                for model in first.sums
                if all(model in sample.sums for sample in group)
            },
            plain={},
        )
        for group in groups.values()
        for first in group[:1]
    ]


def _mean(name: str, sums: Sums) -> Sums:
    mean = ratio(sums[name], sums["weight"])
    return {name: np.sqrt(mean) if name == "rmse" else mean}


SQUARED_ERROR = Quantity("mean", transform=lambda mean, observed: (mean - observed) ** 2)


def _losses(store: CaseStore) -> dict[str, Quantity]:
    """Each score of the whole distribution, as a loss for each case."""
    spaces = [space for space in SPACES if not space or any(store.has(f"crps{space}", model) for model in store.runs)]
    runs = (run for runs in store.runs.values() for run in runs)
    levels = next((labels(run, "level", "level") for run in runs if "quantile" in run.variables), np.zeros(0))

    def pinball(level: float, space: str, quantile: np.ndarray, observed: np.ndarray) -> np.ndarray:
        return quantile_loss(SPACES[space](quantile), SPACES[space](observed), level)

    losses = {f"crps{space}": Quantity(f"crps{space}") for space in spaces}
    for space in spaces:
        for index, level in enumerate(levels):
            losses[f"quantile_score_{level:g}{space}"] = Quantity("quantile", index, partial(pinball, level, space))
    return losses | {"rmse": SQUARED_ERROR}
