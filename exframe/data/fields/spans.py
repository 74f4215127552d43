"""Deciding a field's period: from the settings, else its files, else its name, else how its values change."""

import functools
import math
import re
from collections import defaultdict

import numpy as np
import pandas as pd

from exframe.data.fields.grid import Grid
from exframe.data.fields.part import HOUR, commonest
from exframe.data.fields.stack import Stack
from exframe.data.variable import Variable, words
from exframe.errors import ExframeError

BY_VALUES = "values that never fall during a run"
_TOTALS = r"^rainn?c$|(^|_)(acc|accum|accumulated|cumulative)($|_)|^tot_prec|^apcp|since_(the_)?(start|init)"
# Where a total's start is not known, it is put this long before the first value.
_LONG_AGO = 1e10
_DAY = 86400
# Changes that a pair of steps must show before it counts, and the sample: sites, runs, steps of a run and values.
_ENOUGH = 10
_SITES, _RUNS, _STEPS, _VALUES = 20_000, 12, 75, 20_000_000


def decide_period(field: Stack, trained: Variable | None = None) -> tuple[Variable, bool, np.ndarray]:
    """The variable with its period, whether the moments' spans are stated or only supposed, and the spans.

    What was decided in training, if this is a model's input, takes the place of the name and the values.
    """
    variable, moments, first = field.variable, field.moments, field.parts[0]
    if len(periods := {part.period.replace("accumulated", "sum") for part in field.parts} - {"", "instant"}) > 1:
        raise ExframeError(f"{field} is {' in some files and '.join(sorted(periods))} in others. Give one kind.")
    first = next((part for part in field.parts if part.period not in ("", "instant")), first)
    marked = any(part.period == "accumulated" for part in field.parts)
    period, evidence, spans = first.period.replace("accumulated", "sum"), first.evidence, moments["span"].to_numpy()
    if variable.period == "rate":
        period = "instant" if period == "instant" else "rate"
    elif variable.kind == "rain" and period in ("", "instant") and not field.probability:
        # An amount is never that of an instant, whatever the file says.
        period, evidence = "sum", evidence * (not period)
    hours, total = field.options.period(field.names)[0], field.options.is_total(field.names)
    if total and not field.probability:
        return variable.over("total", None, "the setting accumulated"), True, _since_start(moments)
    if hours:
        period = variable.period if period == "instant" else period
        return variable.over(period, hours, "the setting periods"), True, np.full(len(moments), hours * HOUR)
    if period == "instant":
        return variable.over(period, None, evidence), False, np.full(len(moments), np.nan)
    since_start = moments["run"].duplicated().any() and np.array_equal(spans, moments["lead"])
    if np.isfinite(spans).all() and not (total is False and since_start):
        if since_start and period == "sum":
            return variable.over("total", None, evidence), True, spans
        lengths = np.unique(spans[spans > 0])
        return variable.over(period, float(lengths[0] / HOUR) if len(lengths) == 1 else None, evidence), True, spans
    if trained and trained.period == "total" and total is None:
        return variable.over("total", trained.hours, "training"), True, _since_start(moments, trained.hours)
    if period == "sum" and total is None and not field.probability and not trained:
        named = bool(re.search(_TOTALS, words(field.name))) or bool(re.search(_TOTALS, words(first.description)))
        if found := _running(field, evidence if marked else "its name" * named, marked):
            return found
    # The hours in a forecast's name may be its lead, or a member's number.
    if variable.hours and (field.observed or (moments["lead"].nunique() > 1 and len(field.names) == 1)):
        return variable, True, np.full(len(moments), variable.hours * HOUR)
    steps = _steps(field)
    if trained and trained.hours and not np.isclose(steps, trained.hours * HOUR).any():
        steps = np.full(len(moments), trained.hours * HOUR)
    why = "the setting accumulated" if total is False else evidence
    variable = variable.over(period, None, why)
    if period and np.isfinite(steps).any():
        variable = variable.over(period, float(np.nanmin(steps) / HOUR), "the step between its times")
    return variable, False, steps


def _since_start(moments: pd.DataFrame, bucket: float | None = None) -> np.ndarray:
    """The spans of totals, which may start again every `bucket` hours of the run, or of the day."""
    if bucket:
        return np.where(moments["lead"] == 0, 0, (moments["lead"].fillna(moments["clock"]) - 1) % (bucket * HOUR) + 1)
    return moments["lead"].fillna(moments["clock"] - moments["clock"].min() + _LONG_AGO).to_numpy()


def _steps(field: Stack) -> np.ndarray:
    """What each value covers if it reaches back to the one before. A lone wider gap is a missing value."""
    moments = field.moments
    leads = np.unique(moments["lead"].dropna())
    if len(leads) > 1:
        gaps = np.diff(leads)
        before, after = np.append(np.nan, gaps[:-1]), np.append(gaps[1:], np.nan)
        steps = np.where((gaps == before) | (gaps == after), gaps, np.fmin(gaps, np.fmin(before, after)))
        steps = np.append(min(steps[0], leads[0] or math.inf), steps)
        return steps[np.searchsorted(leads, moments["lead"].fillna(leads[0]))]
    if len(leads) and leads[0] and not field.observed:
        return np.full(len(moments), np.nan)
    step = field.parts[0].usual_step()[0]
    return np.full(len(moments), step if step > 0 else commonest(np.diff(np.unique(moments["clock"]))))


def _running(field: Stack, why: str, marked: bool) -> tuple[Variable, bool, np.ndarray] | None:
    """Totals since the start, or in buckets that reset, if the values bear out `why` or show it without."""
    variable, moments = field.variable, field.moments
    led = bool((moments["lead"] > 0).any())
    # ERA5 marks its hourly sums as accumulated too.
    presumed = bool(why) and (led or not marked)
    if variable.kind != "rain" or not (why or led or not field.observed):
        return (variable.over("total", None, why), True, _since_start(moments)) if presumed else None
    phase = moments["lead"] if led else moments["clock"] % _DAY
    changes = _changes(field, phase.to_numpy(), bool(why))
    telling = {
        start: falls > 0.05 * (rises + falls)
        for start, (rises, falls, _) in changes.items()
        if rises + falls >= _ENOUGH
    }
    rises, falls, pairs = sum(changes.values(), np.zeros(3))
    if falls <= 0.02 * rises * bool(why):
        shown = rises >= 5 * _ENOUGH and pairs >= 3
        if presumed or shown:
            total = variable.over("total", None, why).because(BY_VALUES * bool(shown))
            return total, True, _since_start(moments)
        return None
    resets = [int(start) for start, falling in telling.items() if falling]
    bucket = math.gcd(*resets, 0 if led else _DAY)
    steady = [start for start, falling in telling.items() if not falling]
    if why and resets and len(steady) >= (1 if led else 6) and bucket and all(start % bucket for start in steady):
        total = variable.over("total", bucket / HOUR, why).because("values that fall at those times alone")
        return total, True, _since_start(moments, total.hours)
    return None


def _changes(field: Stack, phase: np.ndarray, thorough: bool) -> dict[float, np.ndarray]:
    """By the phase of the first of two steps: how many values rise and fall, and in how many pairs any rises."""
    changes: dict[float, np.ndarray] = defaultdict(lambda: np.zeros(3, dtype=np.int64))
    budget = _VALUES
    for moments in list(field.moments.groupby("run").indices.values())[: _RUNS * 10]:
        before = None
        for moment in moments[:_STEPS] if len(moments) > 1 else ():
            values, error = field.read(np.array([moment]), functools.partial(_band, field.part_of(moment).grid))
            if before is not None and before.shape == values.shape:
                # Totals that were once packed fall a little where nothing was added.
                noise = 2 * error[0] + 2e-3 * np.fmax.reduce(np.abs(values), axis=None, initial=0)
                rises, falls = (np.count_nonzero(sign * (values - before) > noise) for sign in (1, -1))
                changes[phase[moment - 1]] += (rises, falls, rises > 0)
                if falls and not thorough:
                    return changes
            before, budget = values, budget - values.size
            if budget < 0 and moment >= moments[min(4, len(moments) - 1)]:
                return changes
        if sum(pairs for _, _, pairs in changes.values()) >= _RUNS * max(1, len(changes)):
            break
    return changes


def _band(own: Grid, grid: Grid) -> np.ndarray:
    """Sites in the middle of the grid `own`, and none of another."""
    first = max(0, (len(own) - _SITES) // 2)
    sites = np.arange(first, min(len(own), first + _SITES))
    return sites if grid == own else np.full(len(sites), -1)
