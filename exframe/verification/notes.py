"""What a reader of the scores must know: the cases used and dropped, the method, and why a score is empty."""

from collections.abc import Iterable, Iterator, Sequence
from functools import reduce

import numpy as np
import xarray as xr

from exframe.errors import some
from exframe.events import operator
from exframe.verification.bootstrap import FEWEST_BLOCKS, FEWEST_DAYS, LEVEL, Bootstrap, Days
from exframe.verification.case_store import CaseStore
from exframe.verification.cases import event_names, labels, rule
from exframe.verification.rows import FEWEST_EVENT_DAYS, FEWEST_EVENTS, too_few
from exframe.verification.samples import Sample
from exframe.verification.spool import Chunk, Sums, add_up


def counted(number: int, noun: str) -> str:
    """'1 day' or '1,200 days'."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def listed(items: Iterable[str], last: str = "and") -> str:
    """'a, b and c'."""
    *rest, final = items
    return f"{', '.join(rest)} {last} {final}" if rest else final


def on_cases(store: CaseStore) -> Iterator[str]:
    """The period, the event rule, and the cases that had to be dropped."""
    first, cases, sites = store.layout, int(store.per_site.sum()), np.count_nonzero(store.per_site)
    for model, lost in store.lost.items():
        if lost:
            yield f"{lost:,} cases of {model} are left out, because another model lacks them."
    ends = np.array(store.extremes("time"), "M8[s]").astype("M8[D]") if store.days.dated else ()
    period = ", from {} to {} (UTC)".format(*ends) if len(ends) else ""
    leads = f", each at {first.sizes['lead']} leads" if first.sizes["lead"] > 1 else ""
    places = f" at {sites:,} sites" if sites > 1 else ""
    yield f"The data has {counted(cases, 'case')}{places}{period}{leads}."
    yield f"The event is {first.attrs.get('variable') or 'the value'} {operator(**rule(first))} threshold."
    for event in np.flatnonzero(np.isnan(labels(first, "threshold", "event"))):
        low, high = store.extremes("limit", int(event))
        tail = not np.isnan(labels(first, "tail", "event")[event])
        wet = " of the values above 0" if tail and first.attrs.get("wet_only") else ""
        owners = ["site's"] * bool(sites > 1) + ["fold's"] * bool(store.cutoffs[1:] and (tail or sites == 1))
        own = "each " + (" and ".join(owners) or "case's") + " own" + " training quantile" * tail
        value = f"from {low:.4g} to {high:.4g}, {own}" if high > low else f"{low:.4g}"
        yield f"The threshold for {event_names(first)[event]}{wet} is {value}."
    if store.weight is not None:
        yield "Sites count by their area weights. The numbers of cases and events are plain counts."
    yield from _on_missing(store, cases)


def _on_missing(store: CaseStore, cases: int) -> Iterator[str]:
    leads, events = range(len(store.hours)), range(store.layout.sizes["event"])

    def gaps(chunk: Chunk) -> Iterator[tuple[int, np.ndarray, dict[str, np.ndarray]]]:
        """For each lead, where the outcomes (event, case) are known, and where among those each model has a gap."""
        limited = ~np.isnan([chunk.read("limit", event) for event in events])
        for lead in leads:
            known, found = limited & np.isfinite(chunk.read("observed", lead)), {}
            for model, runs in store.runs.items():
                keys = [("probability", model, run) for run in range(len(runs))]
                lacking = (np.isnan([chunk.read(key, lead, event) for event in events]) for key in keys)
                found[model] = known & reduce(np.logical_or, lacking)
            yield lead, known, found

    def counts(chunk: Chunk) -> Sums:
        found: Sums = {"observed": np.sum([~np.isfinite(chunk.read("observed", lead)) for lead in leads])}
        found["limit"] = np.isnan([chunk.read("limit", event) for event in events]).any(axis=0).sum()
        for lead, known, lacking in gaps(chunk):
            found[lead] = np.count_nonzero(known, axis=1)
            found |= {(model, lead): np.count_nonzero(gap, axis=1) for model, gap in lacking.items()}
        return found

    total = store.total(counts)
    if total["observed"]:
        yield f"{total['observed']:,} of {cases * len(leads):,} forecasts have no observation, and are not scored."
    if total["limit"]:
        yield f"{counted(int(total['limit']), 'case')} lack a threshold, and are not scored for that event."
    known = np.array([total[lead] for lead in leads])
    lacking = {model: np.array([total[model, lead] for lead in leads]) for model in store.runs}
    for model, reasons in store.left_out.items():
        lacking[model][:, list(reasons)] = 0
    partly = {model: (count > 0) & (count < known) for model, count in lacking.items()}

    def dropped(chunk: Chunk) -> Sums:
        by_lead = [{m: gap[partly[m][lead]].any(0).sum() for m, gap in found.items()} for lead, _, found in gaps(chunk)]
        return add_up(by_lead)

    lost = store.total(dropped) if any(flags.any() for flags in partly.values()) else {}
    for model, count in lacking.items():
        for event, reason in sorted(store.left_out[model].items()):
            yield f"{model} is left out of {event_names(store.layout)[event]}: {reason}."
        if (absent := (count > 0) & (count == known)).any():
            yield f"{model} gives no probability for {_places(store.layout, zip(*np.nonzero(absent), strict=True))}."
        if lost.get(model):
            yield f"{model} lacks {lost[model]:,} of the forecasts, so those cases are dropped for every model."


def on_method(days: Days, bootstrap: Bootstrap, resamples: int, shortened: bool) -> Iterator[str]:
    """How the intervals were made, or why there are none."""
    unit = "day" if days.dated else "row"
    if not resamples:
        yield "There are no intervals, because resampling is turned off."
    elif not bootstrap.possible:
        least = max(FEWEST_DAYS, FEWEST_BLOCKS * bootstrap.length) * days.span
        has = "are a single moment" if days.size == 1 and not days.dated else f"cover {counted(days.size, unit)}"
        yield f"There are no intervals: the cases {has}, and resampling needs at least {least} {unit}s."
    else:
        yield (
            f"Intervals are {LEVEL * 100:g} %, from {resamples:,} resamples of blocks of "
            f"{counted(bootstrap.length * days.span, unit)}{', all sites together' if days.dated else ''}. "
            "They show the luck of the weather, not of training, and each stands for itself alone."
        )
        if not days.dated:
            yield "The cases have no times, so intervals are too narrow if rows far apart share their weather."
        if shortened:
            yield "The period is short for how long its errors persist, so the intervals may be too narrow."


def on_cutoffs(store: CaseStore, scores: Sequence[str], warning: str) -> Iterator[str]:
    """Where the yes/no cut-offs come from."""
    parts = store.cutoffs
    untuned = {
        model: [name for name in scores if any(name not in run for part in parts for run in part[model])]
        for model in parts[0]
    }
    if any(len(names) < len(scores) for names in untuned.values()):
        yield "Each yes/no score uses its own cut-off, tuned on validation data."
    if parts[1:]:
        yield "Each fold has cut-offs of its own. The table gives their median."
        stored = [[run["csi"] for runs in part.values() for run in runs if "csi" in run] for part in parts]
        lacking = np.array([np.isnan(runs).all(axis=0) for runs in stored if runs])
        if (partly := lacking.any(axis=0) & ~lacking.all(axis=0)).any():
            yield (
                f"Some folds have no cut-off for {_places(store.layout, zip(*np.nonzero(partly), strict=True))}, since "
                "their validation days have no event. The yes/no scores there rest on the other folds alone."
            )
    for names in dict.fromkeys(tuple(names) for names in untuned.values() if names):
        models = [model for model in untuned if tuple(untuned[model]) == names]
        yield (
            f"The cut-offs{'' if len(names) == len(scores) else ' for ' + listed(names)}"
            f"{'' if len(models) == len(untuned) else ' of ' + listed(models)} are tuned on the scored sample itself, "
            "so those yes/no scores are in-sample and optimistic, and so are their intervals."
        )
    yield f"Hit rate, false discovery rate and frequency bias describe the warning tuned for {warning}."


def on_gaps(first: xr.Dataset, samples: Sequence[Sample]) -> Iterator[str]:
    """Why scores are empty, infinite or not to be trusted."""
    events = {(sample.lead or 0, sample.event or 0): sample for sample in samples if sample.kind == "probability"}
    reasons = {
        "No case can be scored for {}.": [
            (lead, event)
            for lead, event in np.ndindex(first.sizes["lead"], first.sizes["event"])
            if (lead, event) not in events
        ],
        "No event happened for {}, so its skill scores, AUC and yes/no scores are undefined and empty.": [
            at for at, sample in events.items() if not sample.events
        ],
        "Every case is an event for {}, so its skill scores and AUC are undefined and empty.": [
            at for at, sample in events.items() if sample.events == sample.cases
        ],
        f"There are too few events to tell models apart for {{}}: that takes {FEWEST_EVENTS} events on "
        f"{FEWEST_EVENT_DAYS} days, and as many non-events.": [
            at for at, sample in events.items() if sample.events and too_few(sample)
        ],
        "The tuning data gave no cut-off for {}, so yes/no scores are empty there.": [
            at
            for at, sample in events.items()
            if sample.events and any(np.isnan(run["csi_cutoff"]) for runs in sample.plain.values() for run in runs)
        ],
    }
    yield from (text.format(_places(first, places)) for text, places in reasons.items() if places)
    if any(
        sample.events and not all(run[f"sedi {cell}"].sum() > 0 for cell in "abcd")
        for sample in events.values()
        for runs in sample.sums.values()
        for run in runs
    ):
        yield "SEDI is empty where the warnings have no hit, miss, false alarm or correct rejection."
    for model in dict.fromkeys(model for sample in samples for model in sample.sums):
        infinite = [
            sample
            for sample in samples
            if any(np.isinf(run.get(sample.kind, 0)).any() for run in sample.sums.get(model, []))
            if sample.kind != "probability"
        ]
        if infinite:
            kinds = listed(dict.fromkeys(sample.kind for sample in infinite))
            yield f"{model} has an infinite {kinds}: its tail is too heavy for that in some cases."
        counts = [sample.ruled_out[model] for sample in events.values() if model in sample.ruled_out]
        if counts and (wrong := int(np.sum(counts, axis=0).max())):
            yield f"{model} gave no chance to the outcome {counted(wrong, 'time')}, which makes its log score infinite."


def _places(cases: xr.Dataset, places: Iterable[tuple[int, int]]) -> str:
    """(lead, event) pairs in words. The leads are named unless an event has them all."""
    hours, names = labels(cases, "lead", "lead"), event_names(cases)
    leads: dict[int, list[str]] = {}
    for lead, event in places:
        leads.setdefault(event, []).append(f"{hours[lead]:g}")
    return listed(
        names[event] + ("" if len(at) == len(hours) else f" at {some(at)} h") for event, at in sorted(leads.items())
    )
