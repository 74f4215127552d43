"""Giving each forecast its observation: the same valid time, period and unit."""

import math
from dataclasses import replace

import numpy as np

from exframe.data.fields import Field
from exframe.data.fields.part import HOUR, spell_time
from exframe.data.pairing.extract import Extract
from exframe.data.pairing.pairs import Pairing, matched
from exframe.data.pairing.periods import Ends, method_of, usual_length
from exframe.data.pairing.places import Places
from exframe.data.pairing.units import in_one_unit
from exframe.data.variable import PERIODS
from exframe.errors import ExframeError, some

# Wet observations that it takes to doubt a period.
_ENOUGH = 50


def pair(
    forecast: Field,
    observed: Field,
    places: tuple[Places, Places] | None = None,
    *,
    hours: float | None = None,
    ends: Ends | None = None,
    as_given: bool = False,
    statistic: str = "sum",
) -> Pairing:
    """The two over one period and in one unit: the observation's, or `hours`. `ends` chooses among the forecasts.

    Without `places`, as `meet` gives them, each stays on its own grid. With `as_given`, only times are matched.
    `statistic` makes the `hours` if neither file says how its values combine.
    """
    if len(observed.members) > 1:
        raise ExframeError(f"{observed} has {len(observed.members)} members, so it is no observation. Name another.")
    here, there = places or (None, None)
    if not forecast.probability:
        forecast.like(observed)
        observed.like(forecast)
    method = "" if as_given else _method(forecast, observed, statistic if hours else "")
    # Totals that were observed for each run are what is forecast.
    totals = {forecast.variable.period, observed.variable.period} == {"total"}
    by_step = not as_given and (bool(hours) or not totals or not _same_moments(forecast, observed))
    for length in _lengths(forecast, observed, method, hours) if by_step else [None]:
        ours = Extract.of(forecast, length, method=method, places=here, ends=ends, by_step=by_step)
        if len(ours.moments):
            break
    else:
        raise _impossible(forecast, observed, hours)
    valid = ours.moments["valid"].dropna()
    needed = (lambda moments: moments["valid"].isna() | moments["valid"].isin(valid)) if len(valid) else None
    theirs = Extract.of(observed, length, method=method, places=there, ends=needed, by_step=by_step)
    match = matched(ours, theirs)
    if not (match >= 0).any():
        raise _unmatched(ours, observed, length)
    notes = [f"Forecast {forecast.variable}", f"Observed {observed.variable}"][forecast.probability :]
    if ours.changes_period:
        # A sum that no observation ever ends with, as one to noon beside a daily gauge, is of no use.
        phase = ours.moments["lead"].fillna(ours.moments["clock"] % 86400)
        useful = np.flatnonzero(phase.isin(phase[match >= 0]))
        ours, match = ours.take(useful), match[useful]
    for side in (side for side in (ours, theirs) if side.changes_period):
        notes.append(f"{side.field.name} is made into values over {(side.length or 0) / HOUR:g} h.")
    if len(lacking := ours.terms.lacking):
        leads = some(f"{lead / HOUR:g}" for lead in np.unique(lacking["lead"].dropna()))
        where = f", at the lead(s) {leads} h" * bool(leads)
        notes.append(f"{len(lacking):,} period(s) of {(length or 0) / HOUR:g} h lack a forecast field{where}.")
    pairing = Pairing(ours, theirs, match, notes)
    if not forecast.probability and not as_given:
        pairing = in_one_unit(pairing)
        _doubt_steps(pairing, method)
    return _without_odd_sites(pairing) if there and length and not observed.stated else pairing


def _beside(forecast: Field, observed: Field) -> bool:
    """Whether the two lie side by side in the same files, moment for moment."""
    same_files = {part.title for part in observed.parts} <= {part.title for part in forecast.parts}
    return same_files and _same_moments(forecast, observed)


def _same_moments(forecast: Field, observed: Field) -> bool:
    keys = ["issue", "clock", "case"]
    return len(observed.moments[keys].merge(forecast.moments[keys])) >= len(forecast.moments)


def _method(forecast: Field, observed: Field, default: str) -> str:
    """How both combine in time. One that does not say follows the other."""
    ours, theirs = method_of(forecast), method_of(observed)
    both = {ours, theirs} - {""}
    if both == {"sum", "mean"} and "rate" in (forecast.variable.period, observed.variable.period):
        return "sum"
    if len(both) > 1:
        instant, other = (forecast, observed) if ours == "instant" else (observed, forecast)
        # A wind over ten minutes, or a gust within the hour, is what an instant is compared with.
        if "instant" in both and not usual_length(other) > HOUR and other.variable.kind != "rain":
            return "instant"
        remedy = "Check the names"
        if "instant" in both:
            step = np.diff(np.unique(instant.moments["clock"])).min(initial=math.inf)
            setting = instant.options.say("periods", f"{step / HOUR if step < math.inf else 1:g}", instant.name)
            remedy = f"If each value may stand for the hours before it, say so with {setting}"
        raise ExframeError(
            f"{forecast} is {PERIODS[forecast.variable.period]}, but {observed} is "
            f"{PERIODS[observed.variable.period]}, so the period cannot be made. {remedy}."
        )
    return next(iter(both), default)


def _lengths(forecast: Field, observed: Field, method: str, hours: float | None) -> list[float | None]:
    """The periods to try, in seconds. None takes values as they are."""
    ours, theirs = usual_length(forecast), usual_length(observed)
    if hours:
        if np.isnan(ours):
            raise ExframeError(
                f"Each run of {forecast} has one field, so the time that it covers is not known. Give the whole run, "
                f"or say how long a field is with {forecast.options.say('periods', 'HOURS', forecast.name)}."
            )
        return [hours * HOUR]
    if method in ("", "instant") or np.isnan(ours) or (_beside(forecast, observed) and not forecast.stated):
        return [None]
    if np.isnan(theirs):
        return [ours if forecast.stated else None]
    if not forecast.stated and (forecast.probability or not (forecast.moments["span"] <= theirs).any()):
        # Leads that lie far apart may be a choice among many.
        return [None]
    return [theirs, *([ours] if ours % theirs == 0 else [])]


def _impossible(forecast: Field, observed: Field, hours: float | None) -> ExframeError:
    ours, theirs = (usual_length(field) / HOUR for field in (forecast, observed))
    if hours:
        return ExframeError(
            f"No run of {forecast} has all the fields for {hours:g} h: they cover {ours:g} h each. Choose a multiple, "
            "or other leads."
        )
    if np.isnan(ours + theirs):
        return ExframeError(f"{forecast} has no forecast to use. Check its times, and the leads that are asked for.")
    return ExframeError(
        f"The period of {observed}, {theirs:g} h, cannot be made from {forecast}, whose values cover {ours:g} h and "
        f"whose runs have {forecast.moments.groupby('run').size().max()} field(s). Give all the leads; or, if either "
        f"period is wrong, correct it as in {observed.options.say('periods', f'{ours:g}', observed.name)}."
    )


def _unmatched(ours: Extract, observed: Field, length: float | None) -> ExframeError:
    if length and length % (step := usual_length(observed)) > 0:
        return ExframeError(
            f"{observed} covers {step / HOUR:g} h at a time, which cannot be summed to {length / HOUR:g} h. "
            "Choose a multiple."
        )
    spans = (
        " to ".join(dict.fromkeys(map(spell_time, (moments["valid"].min(), moments["valid"].max()))))
        for moments in (ours.moments, observed.moments)
    )
    return ExframeError(
        f"No forecast matches an observation: {ours.field.title} is valid at {next(spans)}, and {observed.title} at "
        f"{next(spans)}. A forecast is about its time plus its lead, and a period has the time of its end, in UTC."
    )


def _doubt_steps(pairing: Pairing, method: str) -> None:
    """Where a period is only supposed from the step between times, refuse if the amounts speak for another."""
    forecast, observed = pairing.forecast.field, pairing.observed.field
    ratio = usual_length(forecast) / usual_length(observed)
    if method != "sum" or (forecast.stated and observed.stated) or not abs(math.log(ratio)) > 0.1:
        return
    if _beside(forecast, observed):
        return
    ours, theirs = pairing.sample()
    # How much larger the forecasts would be than the observations, if the supposition were wrong.
    factor = ratio if pairing.forecast.terms.length is None else 1 / ratio
    if np.count_nonzero(theirs) >= _ENOUGH and ours.mean() > 0 and theirs.mean() > 0:
        bias = ours.mean() / theirs.mean()
        if abs(math.log(bias / factor)) < 0.5 * abs(math.log(bias)):
            supposed = observed if forecast.stated else forecast
            raise ExframeError(
                f"The forecasts are {bias:.2g} times the observations, and {forecast} comes every "
                f"{usual_length(forecast) / HOUR:g} h, but {observed} every {usual_length(observed) / HOUR:g} h. Say "
                f"what period each value covers, as in {supposed.options.say('periods', 'HOURS', supposed.name)}."
            )
    if pairing.forecast.terms.length is None:
        pairing.notes.append(
            f"{forecast.name} is taken to cover {usual_length(observed) / HOUR:g} h, as {observed.name} does. If not, "
            f"give {forecast.options.say('periods', 'HOURS', forecast.name)}."
        )


def _without_odd_sites(pairing: Pairing) -> Pairing:
    """Gauges that are read at another interval than the rest hold sums over another period."""
    places, observed = pairing.observed.places, pairing.observed.field
    assert places is not None
    unfit = np.zeros(len(places.sites), dtype=bool)
    for part in observed.parts if not _beside(pairing.forecast.field, observed) else ():
        cells = places.cells(part.grid)
        unfit |= np.isin(np.arange(len(unfit)) if cells is None else cells, part.usual_step()[1])
    if not unfit.any():
        return pairing
    note = (
        f"Station(s) {some(places.sites.labels(np.flatnonzero(unfit)), 10)} do not report every "
        f"{usual_length(observed) / HOUR:g} h as the others do, and are left out. If their values cover that period "
        f"too, give {observed.options.say('periods', f'{usual_length(observed) / HOUR:g}', observed.name)}."
    )
    return replace(pairing, unfit=unfit, notes=[*pairing.notes, note])
