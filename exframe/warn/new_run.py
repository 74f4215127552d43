"""Reading a new forecast as its rule's archive was read."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import xarray as xr

from exframe.data.fields import Field
from exframe.data.fields.part import HOUR
from exframe.data.pairing import Extract, Places, Sources
from exframe.data.pairing.periods import method_of
from exframe.data.units import parse_unit
from exframe.errors import ExframeError
from exframe.warn import periods
from exframe.warn.inputs import Inputs
from exframe.warn.rule import Rule

log = logging.getLogger(__name__)


def variable_name(rule: Rule, sources: object, members: str | None) -> str:
    """The forecast's variable: the one that is asked for, the one that is given, or the rule's."""
    name = members or (str(sources.name or "forecast") if isinstance(sources, xr.DataArray) else rule.variable)
    if not name:
        raise ExframeError("The rule does not name the forecast's variable. Give it with --members.")
    return name


def with_rule(inputs: Inputs, rule: Rule, name: str) -> Inputs:
    """The settings, completed by those that the rule was tuned with."""
    silent = inputs.cumulative is None and inputs.accumulated is None
    inputs = inputs.over(rule.reading) if name == rule.variable else inputs
    return replace(inputs, cumulative=rule.cumulative) if silent else inputs


def as_tuned(sources: Sources, inputs: Inputs, rule: Rule, name: str) -> Field:
    """The forecast. What its files do not state is as in the rule's archive, since one run shows too little."""
    forecast = inputs.forecast(sources, name)
    if rule.forecast and name == rule.variable:
        stored = dict(rule.forecast)
        if forecast.options.of("kinds", forecast.names):
            stored["kind"] = forecast.variable.kind
        if stored["period"] != "total" and periods.hours_of(forecast):
            # The run's own step counts.
            stored["hours"] = None
        forecast.as_trained(stored)
    return forecast


def over_periods(forecast: Field, rule: Rule, name: str, leads: Sequence[float] | None) -> Extract:
    """The periods that the rule speaks of, in its unit. `name` is the one that the forecast was asked for by."""
    hours, step = rule.accumulation, periods.hours_of(forecast)
    method = method_of(forecast)
    if hours and not step:
        fault = "holds values at an instant" if method == "instant" else "has one field in each run"
        raise ExframeError(
            f"{forecast} {fault}, so it makes no period of {hours:g} h. Give the whole run, or say what time a field "
            "stands for with --field-hours."
        )
    # The unit makes an amount of a rate, and a rate of an amount.
    rates = forecast.variable.kind == "rain" and {method, rule.statistic} == {"sum", "mean"}
    if hours and rule.forecast and method not in ("", rule.statistic) and not rates:
        raise ExframeError(
            f"The rule is for the {rule.statistic} over {hours:g} h, but {forecast} holds a {method}. Check the name."
        )
    if hours is None and forecast.stated and method in ("sum", "mean"):
        hours = step
    extract = Extract.of(
        forecast,
        hours and round(hours * HOUR),
        method=rule.statistic,
        places=None if forecast.grid.mesh else Places(forecast.grid),
        ends=periods.ends(forecast, rule.accumulation, leads),
    )
    if not len(extract.moments):
        raise ExframeError(
            f"No run of {forecast} has all the fields for a period" + f" of {hours or 0:g} h" * bool(hours) + ". "
            "Periods end at multiples of their length. Give the whole run, or choose other ends with --leads."
        )
    return _in_unit(extract, rule, rule.forecast["unit"] if rule.forecast and name == rule.variable else "")


def point_out_changes(extract: Extract, rule: Rule) -> None:
    """Say what was decided, and warn of what differs from the rule's archive."""
    forecast, step = extract.field, periods.hours_of(extract.field)
    log.info(f"Forecast {forecast.variable}")
    if extract.units():
        log.info(f"Converted the forecasts from {extract.source} to {extract.unit}.")
    if lacking := len(extract.terms.lacking):
        log.warning(f"{lacking:,} period(s) lack a forecast field and get no warning.")
    if rule.members and len(forecast.members) != rule.members:
        log.warning(
            f"The rule was tuned on {rule.members} member(s) and this forecast has {len(forecast.members)}, "
            "so its cut-off and scores may not hold."
        )
    if rule.accumulation is None and rule.field_hours and step and step != rule.field_hours:
        log.warning(
            f"The rule was tuned on fields {rule.field_hours:g} h apart, and these are {step:g} h apart. "
            "If they are amounts over those times, it does not hold: tune with --accumulation."
        )
    if unplaced := len(forecast.grid) - len(forecast.grid.located):
        log.warning(f"{unplaced:,} site(s) have no position and get no warning.")


def _in_unit(extract: Extract, rule: Rule, tuned: str) -> Extract:
    """`tuned` is the unit that the rule's archive was in, or was taken to be in."""
    if extract.source and extract.source == tuned and not (parse_unit(tuned) and parse_unit(rule.units)):
        # Tuning took the two spellings for one unit.
        return replace(extract, source="", unit=rule.units)
    return extract.to(rule.units, tuned)
