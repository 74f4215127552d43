"""Preparing a weather model's store.

A field is one step of one run. The array `patches` has a row (variable, level, y, x) for each field and site,
ordered by run, site and step, so that the leads of a sample lie side by side on the disk. The other arrays are:

| name | shape | meaning |
|---|---|---|
| `start`, `step` | (field,) | seconds since 1970, and since the start of the run |
| `row`, `stride` | (field,) | the field's row for site s is `row + s * stride` |
| `present` | (field, site) | whether the site has a patch; false throughout for a damaged field |
| `moments` | (field, 3, variable, level) | count, sum and sum of squares, of square roots for accumulated variables |
"""

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from exframe.data.description import Sites
from exframe.data.drafts import Draft
from exframe.errors import ExframeError, some

from ..timeline import HOUR, as_time
from .cells import Cells
from .contents import Contents
from .layout import Layout, narrowed
from .runs import Run, plan_runs
from .settings import Settings
from .survey import Survey, Unreadable, opened

_TASK_BYTES = 100e6
_TASK_RUNS = 64


@dataclass(frozen=True)
class _Task:
    """Successive runs that lie in the same files. `field` is the index of their first field."""

    field: int
    runs: list[Run]


def _cut_runs(
    draft: Draft, runs: Sequence[Run], layout: Layout, settings: Settings, sites: Sites, indexes: Path
) -> list[dict[str, Any]]:
    """Write the arrays, and return each task's findings."""
    counts = np.array([len(run.steps) for run in runs])
    firsts = np.cumsum(counts) - counts
    fields, shape = int(counts.sum()), (len(layout.variables), layout.depth, settings.patch, settings.patch)
    draft.allocate("patches", (fields * len(sites), *shape))
    draft.allocate("present", (fields, len(sites)), bool)
    draft.allocate("moments", (fields, 3, *shape[:2]), np.float64)
    draft.put("start", np.repeat([run.start for run in runs], counts))
    draft.put("step", np.concatenate([run.steps for run in runs]))
    draft.put("row", np.repeat(firsts * (len(sites) - 1), counts) + np.arange(fields))
    draft.put("stride", np.repeat(counts, counts))
    most = min(_TASK_RUNS, _TASK_BYTES / (4 * counts.max() * len(sites) * np.prod(shape)))
    tasks: list[_Task] = []
    for first, run in zip(firsts, runs, strict=True):
        if not tasks or tasks[-1].runs[0].files != run.files or len(tasks[-1].runs) + 1 > most:
            tasks.append(_Task(int(first), []))
        tasks[-1].runs.append(run)
    work = functools.partial(_cut, layout=layout, settings=settings, sites=sites, indexes=indexes)
    return draft.run(f"Cutting {settings.name} patches", work, tasks)


def fill(
    draft: Draft,
    survey: Survey,
    layout: Layout,
    settings: Settings,
    sites: Sites,
    leads: Sequence[float],
) -> dict[str, Any]:
    """Build the store from the surveyed files, and return its facts."""
    readable = [narrowed(summary, layout.variables) for summary in survey.summaries]
    for summary in readable:
        layout.check(summary, settings.place)
    runs, lacking = plan_runs(readable, layout, settings, leads)
    if not runs and not lacking:
        raise ExframeError(f"No file of {settings.name} holds any of {some(layout.variables)}. Check the files.")
    if not runs:
        start, field = max(lacking.items())
        raise ExframeError(
            f"No run of {settings.name} can be used: that of {as_time(np.array(start))} lacks {field}. "
            f"Add the files that are missing, or change {settings.place}."
        )
    found = _cut_runs(draft, runs, layout, settings, sites, survey.indexes)
    errors = [*survey.errors, *dict.fromkeys(item["error"] for item in found if "error" in item)]
    rises, falls = np.sum([item["changes"] for item in found], axis=0)
    changes = list(zip(layout.variables, rises, falls, strict=True))
    return {
        "layout": dataclasses.asdict(layout),
        "errors": errors,
        "lacking": sorted(lacking.items()),
        "edge": sorted({site for item in found for site in item["edge"]}),
        "holes": sum(item["holes"] for item in found),
        "members": max(facts["members"] for summary in readable for facts in summary["variables"].values()),
        "falling": [name for name, rise, fall in changes if name in layout.accumulated and fall > 0.1 * rise],
        "growing": [
            name
            for name, rise, fall in changes
            if name not in layout.accumulated and len(runs) > 2 and fall < rise / 100
        ],
    }


def _cut(draft: Draft, task: _Task, layout: Layout, settings: Settings, sites: Sites, indexes: Path) -> dict[str, Any]:
    shape = (len(sites), len(layout.variables), layout.depth, settings.patch, settings.patch)
    # A run's values, at the steps to store and at those that their accumulations start from.
    steps = [np.union1d(run.steps, run.since if layout.accumulated else run.steps) for run in task.runs]
    blocks = [np.full((len(needed), *shape), np.nan, dtype=np.float32) for needed in steps]
    found: dict[str, Any] = {"edge": [], "holes": 0, "changes": np.zeros((2, len(layout.variables)))}
    covered = np.zeros(shape[:2], dtype=bool)
    for path in task.runs[0].files:
        try:
            with opened(path, indexes) as contents:
                cells = contents.mesh.cells(sites.latitude, sites.longitude, settings.patch)
                found["edge"] += np.flatnonzero(cells.edge).tolist()
                for channel, name in enumerate(layout.variables):
                    if name in contents.data.data_vars:
                        covered[:, channel] |= cells.inside
                        for run, needed, block in zip(task.runs, steps, blocks, strict=True):
                            _read(contents, name, layout.levels[name], cells, run.start, needed, block[:, :, channel])
        except Unreadable as error:
            found["error"] = str(error)
    rows, present, moments = [], [], []
    for run, needed, block in zip(task.runs, steps, blocks, strict=True):
        values = _as_rates(block, needed, run, layout, found["changes"])
        finite = np.isfinite(values)
        whole = finite.any((1, 4, 5)).all((1, 2))
        whole &= whole.all() or not settings.whole_runs
        present.append(finite.any((2, 3, 4, 5)) & whole[:, None] & covered.all(1))
        found["holes"] += int((present[-1] & ~finite.all((2, 3, 4, 5))).sum())
        moments.append(_moments(values, finite & present[-1][..., None, None, None, None], layout))
        rows.append(values.swapaxes(0, 1).reshape(-1, *shape[1:]))
    draft.write("patches", task.field * len(sites), np.concatenate(rows))
    draft.write("present", task.field, np.concatenate(present))
    draft.write("moments", task.field, np.concatenate(moments))
    return found


def _read(
    contents: Contents, name: str, levels: list[float], cells: Cells, start: int, steps: np.ndarray, into: np.ndarray
) -> None:
    """Add what this file has of one variable and run to `into`, (step, site, level, y, x)."""
    entries = np.flatnonzero((contents.runs == start) & np.isin(contents.steps, steps))
    if not len(entries):
        return
    try:
        patches = contents.patches(name, entries, levels, cells)
    except (ExframeError, MemoryError):
        raise
    except Exception as error:  # Each library has errors of its own for damaged values.
        kind = ExframeError if "://" in contents.path else Unreadable
        raise kind(f"Cannot read '{name}' in {contents.path}: {error}. Fetch it again.") from error
    for at, patch in zip(np.searchsorted(steps, contents.steps[entries]), patches, strict=True):
        if (np.abs(into[at] - patch) > 1e-4 * np.abs(patch) + 1e-6).any():
            raise ExframeError(
                f"'{name}' of the run of {as_time(np.array(start))} at +{steps[at] / HOUR:g} h is given twice, with "
                f"different values, once in {contents.path}. Keep one model, member and version in files."
            )
        np.copyto(into[at], patch, where=np.isfinite(patch))


def _as_rates(block: np.ndarray, steps: np.ndarray, run: Run, layout: Layout, changes: np.ndarray) -> np.ndarray:
    """The steps to store, with totals turned into amounts an hour. Each variable's rises and falls join `changes`."""
    values = block[np.searchsorted(steps, run.steps)]
    hours = (np.subtract(run.steps, run.since) / HOUR).reshape(-1, 1, 1, 1, 1)
    for channel, name in enumerate(layout.variables):
        change = np.diff(values[:, :, channel], axis=0)
        changes[:, channel] += change.sum(where=change > 0), -change.sum(where=change < 0)
        if name in layout.accumulated:
            before = block[np.searchsorted(steps, run.since), :, channel]
            before[np.equal(run.since, 0)] = 0
            # Packing leaves small negative differences.
            values[:, :, channel] = np.maximum(values[:, :, channel] - before, 0) / hours
    return values


def _moments(values: np.ndarray, counted: np.ndarray, layout: Layout) -> np.ndarray:
    moments = np.zeros((len(values), 3, *values.shape[2:4]))
    for channel, name in enumerate(layout.variables):
        kept = np.where(counted[:, :, channel], values[:, :, channel], 0).astype(np.float64)
        kept = np.sqrt(kept) if name in layout.accumulated else kept
        moments[:, :, channel] = np.stack([part.sum((1, 3, 4)) for part in (counted[:, :, channel], kept, kept**2)], 1)
    return moments
