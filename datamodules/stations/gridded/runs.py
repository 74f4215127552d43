"""Which steps of which runs are stored, and which of them a sample may see. All times are in seconds."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..timeline import HOUR
from .feeds import at_start
from .layout import Fields, Layout
from .settings import Settings

# The newest runs keep all their steps, in case the very last is still being written.
_NEWEST = 3
_SPAN = 2**32


@dataclass(frozen=True)
class Run:
    """One run: the steps to store, and the step before each, at which its period starts."""

    start: int
    steps: tuple[int, ...]
    since: tuple[int, ...]


def plan_runs(
    fields: Fields, layout: Layout, settings: Settings, leads: Sequence[float], during: tuple[float, float] | None
) -> tuple[list[Run], dict[int, str]]:
    """The runs to store, in order, and for each run that is left out, what it lacks.

    If any run started `during` these times, the others are passed over.
    """
    held = {
        key: {int(start): set(steps) for start, steps in field.moments.groupby("issue")["lead"]}
        for key, field in fields.items()
        if not layout.is_steady(key[0], field)
    }
    given = sorted(set().union(*held.values()))
    given = [start for start in given if during and during[0] <= start <= during[1]] or given
    for key in [key for key in fields if key not in held]:
        served = at_start(fields[key].moments, np.array(given)) >= 0
        held[key] = {start: set(layout.steps) for start, there in zip(given, served, strict=True) if there}
    whole: dict[int, dict[int, int]] = {}
    lacking = {}
    for start in given:
        offered = {key: runs.get(start, set()) for key, runs in held.items()}
        usable = _intervals(sorted(set(layout.steps).intersection(*offered.values())), layout)
        if usable and (len(usable) == len(layout.steps) or not settings.whole_runs):
            whole[start] = usable
        else:
            name, level = min(offered, key=lambda key: len(offered[key].intersection(layout.steps)))
            field = f"'{name}'" + ("" if level is None else f" at level {level:g}")
            lacking[start] = f"some steps of {field}" if offered[name, level] else field
    starts = list(whole)
    first = (settings.delay + min(leads)) * HOUR - layout.tolerance
    runs = []
    for index, start in enumerate(starts):
        # Once a later run that is as complete has come out, nothing looks at this one.
        oldest = settings.max_age * HOUR
        for later in (starts[at] for at in range(index + 1, len(starts) if index < len(starts) - _NEWEST else 0)):
            if later - start > oldest or whole[later].keys() >= whole[start].keys():
                oldest = min(oldest, later - start + settings.delay * HOUR - 1)
                break
        last = oldest + max(leads) * HOUR + layout.tolerance
        if steps := tuple(step for step in whole[start] if first <= step <= last):
            runs.append(Run(start, steps, tuple(whole[start][step] for step in steps)))
        else:
            lacking[start] = "steps that reach the leads"
    return runs, lacking


def choose(
    time: np.ndarray, leads: Sequence[float], start: np.ndarray, step: np.ndarray, settings: Settings, tolerance: int
) -> np.ndarray:
    """The field for each issue time and lead, (time, lead), or -1 for all the leads of a time that no run serves.

    Fields are given by their run's `start` and their `step`, in order. A time takes the latest run that started at
    least `delay` and at most `max_age` before it, and that has a step within `tolerance` of every lead. Of two
    steps that are equally near, the later is taken.
    """
    chosen = np.full((len(time), len(leads)), -1)
    starts, run_of = np.unique(start, return_inverse=True)
    keys = run_of * _SPAN + step
    ahead = np.round(np.asarray(leads) * HOUR).astype(np.int64)
    waiting = np.arange(len(time))
    run = np.searchsorted(starts, time - round(settings.delay * HOUR), side="right") - 1
    while len(starts) and len(waiting):
        age = time[waiting] - starts[run.clip(0)]
        live = (run >= 0) & (age <= settings.max_age * HOUR)
        waiting, run, age = waiting[live], run[live], age[live]
        wanted = (run * _SPAN + age)[:, None] + ahead
        after = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
        before = (after - 1).clip(0)
        nearest = np.where(np.abs(keys[after] - wanted) <= np.abs(keys[before] - wanted), after, before)
        served = (np.abs(keys[nearest] - wanted) <= tolerance).all(1)
        chosen[waiting[served]] = nearest[served]
        waiting, run = waiting[~served], run[~served] - 1
    return chosen


def _intervals(steps: list[int], layout: Layout) -> dict[int, int]:
    """Each step with the one before it. After a gap, an amount would be spread over too long a time."""
    usual, steps = dict(zip(layout.steps, [0, *layout.steps], strict=False)), list(map(int, steps))
    return {
        step: before
        for step, before in zip(steps, [0, *steps], strict=False)
        if not layout.accumulated or before == usual[step] or step - before <= 2 * layout.tolerance
    }
