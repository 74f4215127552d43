"""What a report shows of single sites, days and cases. It is picked out while the cases are at hand."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from exframe.verification.case_store import CaseStore
from exframe.verification.cases import outcomes, side
from exframe.verification.common_cases import CommonCases, probabilities
from exframe.verification.contingency import ratio
from exframe.verification.probability import Grouping, outcome_sums, squared_errors
from exframe.verification.rank_ranges import Ranking
from exframe.verification.samples import Sample
from exframe.verification.spool import Chunk, Columns, Sums, add_up

_LARGEST = 10


class Highlights(NamedTuple):
    """For the report.

    Attributes:
        rankings: By (lead, event) and model, that of the first run.
        commonest: The event that happened most often, but not always; None if there is none.
        site_skill: For that event, each model's Brier skill at each site, over all leads and seeds.
        largest: For the first and the last lead, the most extreme events, one for each day. The columns are
            `observed`, the `limit` of the rarest event reached, `site`, the `valid` time if there is one, and for
            each model `("probability", model)` and `("mean", model)`.
    """

    rankings: dict[tuple[int, int], dict[str, Ranking]]
    commonest: int | None
    site_skill: dict[str, np.ndarray]
    largest: dict[int, pd.DataFrame]


def highlights(store: CaseStore, samples: Sequence[Sample]) -> Highlights:
    """Those of a store and its samples."""
    rankings, rates = {}, dict[int, list[float]]()
    for sample in samples:
        if sample.kind == "probability" and sample.lead is not None and sample.event is not None:
            rankings[sample.lead, sample.event] = {model: runs[0] for model, runs in sample.rankings.items()}
            events, others = sample.shared["events"].sum(), sample.shared["non_events"].sum()
            rates.setdefault(sample.event, []).append(events / (events + others))
    uncertain = {event: float(np.mean(by_lead)) for event, by_lead in rates.items() if 0 < np.mean(by_lead) < 1}
    commonest = max(uncertain, key=uncertain.__getitem__, default=None)
    order = np.argsort(store.hours)
    return Highlights(
        rankings,
        commonest,
        {} if commonest is None or len(store.per_site) < 2 else _site_skill(store, commonest),
        {int(lead): _largest(store, int(lead)) for lead in dict.fromkeys(order[[0, -1]])},
    )


def _site_skill(store: CaseStore, event: int) -> dict[str, np.ndarray]:
    def sums(pairs: CommonCases, chunk: Columns) -> Sums:
        sites, found = Grouping(chunk["site"].astype(np.intp), len(store.per_site)), {}
        counts = np.array(list(outcome_sums(chunk["event"], sites).values()))
        for model, keys in pairs.columns("probability").items():
            errors = np.mean([sites.sum(squared_errors(chunk[key], chunk["event"])) for key in keys], axis=0)
            found[model] = np.vstack([errors, counts])
        return found

    leads = [probabilities(store, lead, event) for lead in range(len(store.hours))]
    totals = add_up((sums(pairs, chunk) for pairs in leads for chunk in pairs), store.gather)
    skill = {model: 1 - ratio(errors * (yes + no), yes * no) for model, (errors, yes, no) in totals.items()}
    return {model: skill[model] for model in store.runs if model in skill}


def _largest(store: CaseStore, lead: int) -> pd.DataFrame:
    found = [columns for some in store.gather([_largest_in(store, c, lead) for c in store.chunks]) for columns in some]
    columns = {key: np.concatenate([one[key] for one in found]) for key in found[0]}
    rows = _leading(columns, side(store.layout))
    return pd.DataFrame({key: values[rows] for key, values in columns.items()})


def _largest_in(store: CaseStore, chunk: Chunk, lead: int) -> dict[Any, np.ndarray]:
    sign, events = side(store.layout), range(store.layout.sizes["event"])
    observed, limits = chunk.read("observed", lead), np.array([chunk.read("limit", event) for event in events])
    reached = np.logical_and(*outcomes(store.layout, observed, limits))
    rows = np.flatnonzero(reached.any(axis=0))
    columns: dict[Any, np.ndarray] = {"observed": observed[rows], "site": chunk["site"][rows]}
    if store.days.dated:
        columns["valid"] = (chunk["time"][rows] + round(3600 * np.nan_to_num(store.hours[lead]))).astype("M8[s]")
    leading = _leading(columns, sign)
    rows, columns = rows[leading], {key: values[leading] for key, values in columns.items()}
    rarest = np.where(reached[:, rows], sign * limits[:, rows], -np.inf).argmax(axis=0)
    columns["limit"] = limits[rarest, rows]
    for model, runs in store.runs.items():
        chance, mean = np.zeros((2, len(rows)))
        for run in range(len(runs)):
            mean += chunk.read(("mean", model, run), lead)[rows]
            for event in np.unique(rarest):
                own = rarest == event
                given = chunk.read(("probability", model, run), lead, event)[rows[own]]
                chance[own] += np.nan if event in store.left_out[model] else given
        columns |= {("probability", model): chance / len(runs), ("mean", model): mean / len(runs)}
    return columns


def _leading(columns: Columns, sign: int) -> np.ndarray:
    """The rows of the most extreme observations, at most one for each day. Of equal ones, the earliest."""
    if "valid" not in columns:
        return np.argsort(-sign * columns["observed"], kind="stable")[:_LARGEST]
    extremity, day = pd.Series(sign * columns["observed"]), columns["valid"].astype("M8[D]").astype(np.int64)
    rows = np.flatnonzero(extremity == extremity.groupby(day).transform("max"))
    rows = rows[np.lexsort((columns["site"][rows], columns["valid"][rows], -extremity.to_numpy()[rows]))]
    return rows[np.sort(np.unique(day[rows], return_index=True)[1])][:_LARGEST]
