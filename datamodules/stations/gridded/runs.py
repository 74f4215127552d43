"""Which steps of which runs are stored, and which of them a sample may see. All times are in seconds."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..timeline import HOUR
from .layout import Layout, Summary
from .settings import Settings

# The newest runs keep all their steps, in case the very last is still being written.
_NEWEST = 3
_SPAN = 2**32


@dataclass(frozen=True)
class Run:
    """One run: its files, the steps to store, and the step from which each one's accumulation is counted."""

    start: int
    files: tuple[str, ...]
    steps: tuple[int, ...]
    since: tuple[int, ...]


def plan_runs(
    summaries: Sequence[Summary], layout: Layout, settings: Settings, leads: Sequence[float]
) -> tuple[list[Run], dict[int, str]]:
    """The runs to store, in order, and for each run that is left out, what it lacks."""
    files: dict[int, list[str]] = defaultdict(list)
    held: dict[int, dict[tuple[str, float | None], set[int]]] = defaultdict(lambda: defaultdict(set))
    for summary in summaries:
        for start, steps in summary["runs"] if summary["variables"] else []:
            files[start].append(summary["path"])
            for name, facts in summary["variables"].items():
                for level in facts["levels"] or [None]:
                    held[start][name, level].update(steps)
    whole: dict[int, dict[int, int]] = {}
    lacking = {}
    for start in sorted(held):
        fields = {key: _steps_of(held[start], *key, layout) for key in _fields(layout)}
        usable = _intervals(sorted(set(layout.steps).intersection(*fields.values())), layout)
        if usable and (len(usable) == len(layout.steps) or not settings.whole_runs):
            whole[start] = usable
        else:
            name, level = min(fields, key=lambda key: len(fields[key].intersection(layout.steps)))
            field = f"'{name}'" + ("" if level is None else f" at level {level:g}")
            lacking[start] = f"some steps of {field}" if fields[name, level] else field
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
            runs.append(Run(start, tuple(files[start]), steps, tuple(whole[start][step] for step in steps)))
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


def _fields(layout: Layout) -> list[tuple[str, float | None]]:
    fields: list[tuple[str, float | None]] = []
    for name, levels in layout.levels.items():
        fields += [(name, level) for level in levels] or [(name, None)]
    return fields


def _steps_of(
    held: dict[tuple[str, float | None], set[int]], name: str, level: float | None, layout: Layout
) -> set[int]:
    if level is None:
        return set().union(*(steps for (other, _), steps in held.items() if other == name))
    # A file need not say which level it holds if the model has only one.
    return held.get((name, level), set()) | (held.get((name, None), set()) if layout.depth == 1 else set())


def _intervals(steps: list[int], layout: Layout) -> dict[int, int]:
    """Each step with the one before it. After a gap, an amount would be spread over too long a time."""
    usual = dict(zip(layout.steps, [0, *layout.steps], strict=False))
    return {
        step: before
        for step, before in zip(steps, [0, *steps], strict=False)
        if not layout.accumulated or before == usual[step] or step - before <= 2 * layout.tolerance
    }
