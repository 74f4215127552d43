"""Bringing a forecast, or the thresholds of its probabilities, to the observation's unit."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from exframe.data.fields import Field
from exframe.data.pairing.extract import Extract, convertible
from exframe.data.pairing.pairs import Pairing
from exframe.data.units import change, parse_unit, same_unit
from exframe.errors import ExframeError

# What a variable of this kind is in when its file does not say.
_CUSTOMARY = {"rain": ("mm",), "temperature": ("degC", "K")}


def in_one_unit(pairing: Pairing) -> Pairing:
    """The forecast in the observation's unit. If only one states a unit, the other's is checked against it."""
    ours, theirs = pairing.forecast, pairing.observed
    if same_unit(ours.unit, theirs.unit):
        return pairing
    if ours.unit and theirs.unit:
        if not parse_unit(ours.unit) or not parse_unit(theirs.unit):
            doubt = f"The forecasts are in '{ours.unit}' and the observations in '{theirs.unit}', taken to be the same."
            return replace(pairing, forecast=replace(ours, source="", unit=theirs.unit), notes=[*pairing.notes, doubt])
        if "rain" in (ours.field.variable.kind, theirs.field.variable.kind) and not ours.terms.length and theirs.length:
            ours = replace(ours, terms=replace(ours.terms, length=ours.length if ours.field.stated else theirs.length))
        note = f"Converted the forecasts from {ours.unit} to {theirs.unit}."
        return replace(pairing, forecast=ours.to(theirs.unit), notes=[*pairing.notes, note])
    stated, silent = (ours, theirs) if ours.unit else (theirs, ours)
    unit = stated.unit
    if stated.field.variable.kind == "rain" and same_unit(unit, "mm"):
        unit = "mm"
    elif parse_unit(unit):
        known, unknown = pairing.sample()[:: 1 if ours.unit else -1]
        unit = _presumed(stated, known, silent.field, unknown)
    ours, theirs = ours.to(theirs.unit or unit, unit), theirs.to("", unit)
    note = f"{silent.field.name} states no unit, and is taken to be in {unit}."
    note += f" The forecasts are converted from {ours.source}." * bool(ours.units())
    return replace(pairing, forecast=ours, observed=theirs, notes=[*pairing.notes, note])


def _presumed(stated: Extract, known: np.ndarray, silent: Field, unknown: np.ndarray, slack: float = 20) -> str:
    """The unit of the `silent` field: the other's, or else the custom for its kind, if the sizes of values agree."""
    own, kind = parse_unit(stated.unit), stated.field.variable.kind
    is_rate = kind == "rain" and own and own.kind == "speed"
    candidates = [*([] if is_rate else [stated.unit]), *_CUSTOMARY.get(silent.variable.kind, ())]
    if not known.any() or not unknown.any():
        # Nothing to go by but the custom.
        return next(iter(candidates[not is_rate :] or candidates), stated.unit)
    for unit in [*candidates, *([stated.unit] if is_rate and silent.variable.kind != "rain" else [])]:
        try:
            old, new = convertible(stated.unit, unit, stated.length, silent.variable.kind, "")
        except ExframeError:
            continue
        values = change(known, old, new)
        if old.kind == "temperature":
            fits = abs(values.mean() - unknown.mean()) < (100 if unit == stated.unit else 0.4 * slack)
        else:
            fits = 1 / slack < np.abs(values).max() / np.abs(unknown).max() < slack
        if fits:
            return unit
    raise ExframeError(
        f"{stated.field} is in {stated.unit} and reaches {np.abs(known).max():.4g}, but {silent} has no units and "
        f"reaches {np.abs(unknown).max():.4g}. Name its unit, as in {silent.options.say('units', 'UNIT', silent.name)}."
    )


def thresholds_in(pairing: Pairing, unit: str, thresholds: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """What converts the thresholds of probabilities from `unit` to the observations'."""
    observed, goal = pairing.observed, pairing.observed.unit
    if not goal and parse_unit(unit) and not same_unit(unit, "mm") and np.isfinite(thresholds).any():
        # A threshold may lie far from the usual values.
        stated = replace(pairing.forecast, unit=unit)
        goal = _presumed(stated, thresholds[np.isfinite(thresholds)], observed.field, pairing.sample()[1], slack=100)
    if not parse_unit(unit) or not parse_unit(goal) or same_unit(unit, goal):
        return lambda values: values
    length = pairing.forecast.length or observed.length
    units = convertible(unit, goal, length, observed.field.variable.kind, f"The threshold of {pairing.forecast.field}")
    return lambda values: change(values, *units)
