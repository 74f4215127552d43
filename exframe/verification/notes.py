"""What a reader of the scores must know: the cases used and dropped, the method, and why a score is empty."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import xarray as xr

from exframe.errors import some
from exframe.events import operator
from exframe.verification.bootstrap import FEWEST_BLOCKS, FEWEST_DAYS, LEVEL, Bootstrap, Days
from exframe.verification.cases import Forecasts, column, event_names, is_strict, labels, outcomes, site_indices, times
from exframe.verification.rows import FEWEST_EVENT_DAYS, FEWEST_EVENTS, too_few
from exframe.verification.samples import Cutoffs, Sample


def counted(number: int, noun: str) -> str:
    """'1 day' or '1,200 days'."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def listed(items: Iterable[str], last: str = "and") -> str:
    """'a, b and c'."""
    *rest, final = items
    return f"{', '.join(rest)} {last} {final}" if rest else final


def on_cases(forecasts: Forecasts, weighted: bool) -> Iterator[str]:
    """The period, the event rule, and the cases that had to be dropped."""
    first = next(iter(forecasts.values()))[0]
    time, sites = times(first), np.count_nonzero(np.bincount(site_indices(first)))
    period = (
        "" if time is None else ", from {} to {} (UTC)".format(*(str(end)[:10] for end in (time.min(), time.max())))
    )
    leads = f", each at {first.sizes['lead']} leads" if first.sizes["lead"] > 1 else ""
    places = f" at {sites:,} sites" if sites > 1 else ""
    yield f"The data has {counted(first.sizes['case'], 'case')}{places}{period}{leads}."
    yield f"The event is {first.attrs.get('variable') or 'the value'} {operator(is_strict(first))} threshold."
    for event in np.flatnonzero(~np.isnan(labels(first, "tail", "event"))):
        limit = column(first, "limit", 0, int(event))
        low, high = np.fmin.reduce(limit), np.fmax.reduce(limit)
        wet = " of the values above 0" if first.attrs.get("wet_only") else ""
        value = f"from {low:.4g} to {high:.4g}, each site's own training quantile" if high > low else f"{low:.4g}"
        yield f"The threshold for {event_names(first)[event]}{wet} is {value}."
    if weighted:
        yield "Sites count by their area weights. The numbers of cases and events are plain counts."
    observed = first["observed"].to_numpy()
    if missing := np.count_nonzero(~np.isfinite(observed)):
        yield f"{missing:,} of {observed.size:,} forecasts have no observation, and are not scored."
    if missing := np.count_nonzero(np.isnan(first["limit"].to_numpy()).any(axis=-1)):
        yield f"{counted(int(missing), 'case')} lack a threshold, and are not scored for that event."
    known = np.isfinite(observed)[:, :, None] & ~np.isnan(first["limit"].to_numpy())[..., None, :]
    for model, runs in forecasts.items():
        gaps = np.logical_or.reduce([np.isnan(run["probability"].to_numpy()) for run in runs])
        if not gaps.any():
            continue
        gaps &= known
        absent = (gaps.sum(axis=0) == known.sum(axis=0)) & known.any(axis=0)
        if absent.any():
            yield f"{model} gives no probability for {_places(first, zip(*np.nonzero(absent), strict=True))}."
        if lost := np.count_nonzero((gaps & ~absent).any(axis=-1)):
            yield f"{model} lacks {lost:,} of the forecasts, so those cases are dropped for every model."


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


def on_cutoffs(cutoffs: Cutoffs, scores: Sequence[str], warning: str) -> Iterator[str]:
    """Where the yes/no cut-offs come from."""
    untuned = {
        model: [name for name in scores if any(name not in run for run in runs)] for model, runs in cutoffs.items()
    }
    if any(len(names) < len(scores) for names in untuned.values()):
        yield "Each yes/no score uses its own cut-off, tuned on validation data."
    for names in dict.fromkeys(tuple(names) for names in untuned.values() if names):
        models = [model for model in untuned if tuple(untuned[model]) == names]
        yield (
            f"The cut-offs{'' if len(names) == len(scores) else ' for ' + listed(names)}"
            f"{'' if len(models) == len(untuned) else ' of ' + listed(models)} are tuned on the scored sample itself, "
            "so those yes/no scores are in-sample and optimistic, and so are their intervals."
        )
    yield f"Hit rate, false discovery rate and frequency bias describe the warning tuned for {warning}."


def on_gaps(forecasts: Forecasts, samples: Sequence[Sample]) -> Iterator[str]:
    """Why scores are empty, infinite or not to be trusted."""
    first = next(iter(forecasts.values()))[0]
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
    for model, runs in forecasts.items():
        infinite = [
            sample
            for sample in samples
            if any(np.isinf(run.get(sample.kind, 0)).any() for run in sample.sums.get(model, []))
            if sample.kind != "probability"
        ]
        if infinite:
            kinds = listed(dict.fromkeys(sample.kind for sample in infinite))
            yield f"{model} has an infinite {kinds}: its tail is too heavy for that in some cases."
        places = [
            at
            for at, sample in events.items()
            if any(np.isinf(run["log_score"]).any() for run in sample.sums.get(model, []))
        ]
        if wrong := max(sum(_ruled_out(run, *at) for at in places) for run in runs):
            yield f"{model} gave no chance to the outcome {counted(wrong, 'time')}, which makes its log score infinite."


def _ruled_out(cases: xr.Dataset, lead: int, event: int) -> int:
    happened, known = outcomes(cases, lead, event)
    return int(np.count_nonzero(known & (column(cases, "probability", lead, event) == ~happened)))


def _places(cases: xr.Dataset, places: Iterable[tuple[int, int]]) -> str:
    """(lead, event) pairs in words. The leads are named unless an event has them all."""
    hours, names = labels(cases, "lead", "lead"), event_names(cases)
    leads: dict[int, list[str]] = {}
    for lead, event in places:
        leads.setdefault(event, []).append(f"{hours[lead]:g}")
    return listed(
        names[event] + ("" if len(at) == len(hours) else f" at {some(at)} h") for event, at in sorted(leads.items())
    )
