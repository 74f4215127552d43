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
# How far in K forecasts may be off on average, the wet values that show a size, and the moments that confirm it.
_WARMER, _WET, _MOMENTS = 8, 10, 50
# The factor, or the degrees, between two means at which units are doubted.
_APART = {"rain": 20, "speed": 3, "temperature": 15}


def in_one_unit(pairing: Pairing) -> Pairing:
    """The forecast in the observation's unit. A unit that is not stated, or not known, is checked by the values."""
    if units := _evident(pairing):
        ours, theirs = (
            replace(side, source=unit, unit=unit)
            for side, unit in zip((pairing.forecast, pairing.observed), units, strict=True)
        )
        note = f"Converted the forecasts from {units[0]} to {units[1]}, units that the size of the values shows."
        return replace(pairing, forecast=ours.to(theirs.unit), observed=theirs, notes=[*pairing.notes, note])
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


def _evident(pairing: Pairing) -> tuple[str, str] | None:
    """Both units, if one side is plainly in K and the other in °C, or in metres of rain and the other in mm.

    Machine-learned weather models write K and metres without saying so. A unit that is stated must agree.
    """
    sides, kind = (pairing.forecast, pairing.observed), _kind_in_doubt(pairing)
    if kind not in ("rain", "temperature") or not all(map(len, values := pairing.sample())):
        return None
    means = [float(part.mean()) for part in values]
    small, large = np.argsort(means)
    if kind == "temperature":
        units, plain = ("degC", "K"), abs(means[large] - means[small] - 273.15) < _WARMER
    else:
        units, wet = ("m", "mm"), np.count_nonzero(values[large]) >= _WET
        # Not as far as 3600, the factor of an hour's rain given for each second.
        plain = wet and 400 * means[small] < means[large] < 2200 * means[small] and _stays_below_1(sides[small])
    found = units[:: -1 if small else 1]
    agree = (not parse_unit(side.unit) or same_unit(side.unit, unit) for side, unit in zip(sides, found, strict=True))
    return (found[0], found[1]) if plain and all(agree) else None


def _kind_in_doubt(pairing: Pairing) -> str:
    """What both sides are, unless both files state a unit that is known here."""
    ours, theirs = pairing.forecast.field.variable, pairing.observed.field.variable
    return "" if ours.kind != theirs.kind or (parse_unit(ours.unit) and parse_unit(theirs.unit)) else ours.kind


def doubts_on_units(pairing: Pairing) -> list[str]:
    """A sentence if the first forecasts and their observations are too far apart to be in one unit."""
    if (kind := _kind_in_doubt(pairing)) not in _APART or pairing.forecast.field.probability:
        return []
    if np.count_nonzero((values := pairing.sample())[1]) < _WET or not len(values[0]):
        return []
    ours, theirs = (float(part.mean()) for part in values)
    small, large = sorted((ours, theirs))
    if (large - small if kind == "temperature" else large / max(small, 1e-30)) < _APART[kind]:
        return []
    field = pairing.forecast.field if pairing.observed.field.variable.unit else pairing.observed.field
    return [
        f"The first forecasts average {ours:.3g} and their observations {theirs:.3g}, so their units may differ. "
        f"If they do, give each, as in {field.options.say('units', 'UNIT', field.name)}."
    ]


def _stays_below_1(side: Extract) -> bool:
    """All over the record, and not only in a forecast that missed the first rain."""
    spread = np.unique(np.linspace(0, len(side.moments) - 1, _MOMENTS).astype(int))
    return not any((side.read(spread[[at]]) >= 1).any() for at in range(len(spread)))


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
