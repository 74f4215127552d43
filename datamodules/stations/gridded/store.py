"""Preparing a weather model's store.

A field is one step of one run. The array `patches` has a row (variable, level, y, x) for each field and site,
ordered by run, site and step, so that the leads of a sample lie side by side on the disk. The other arrays are:

| name | shape | meaning |
|---|---|---|
| `start`, `step` | (field,) | seconds since 1970, and since the start of the run |
| `row`, `stride` | (field,) | the field's row for site s is `row + s * stride` |
| `present` | (field, site) | whether the site has a patch; false throughout for a damaged field |
| `moments` | (field, 3, variable, level) | count, sum and sum of squares, of square roots for amounts and rain |
"""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from exframe.data.description import Sites
from exframe.data.drafts import Draft
from exframe.data.fields import Catalogue, Unreadable
from exframe.errors import ExframeError

from ..timeline import as_time
from .cells import Stencils
from .feeds import Feed, feeds
from .files import ModelFiles
from .layout import Layout
from .runs import plan_runs
from .settings import Settings

_TASK_BYTES = 100e6
_TASK_RUNS = 16


@dataclass(frozen=True)
class _Cutter:
    """`feeds` are by variable, then level. `covered` says which sites lie on the grids of all."""

    catalogue: Catalogue
    feeds: list[list[Feed]]
    covered: np.ndarray
    layout: Layout
    settings: Settings


def fill(
    draft: Draft,
    files: ModelFiles,
    layout: Layout,
    sites: Sites,
    leads: Sequence[float],
    during: tuple[float, float] | None = None,
) -> dict[str, Any]:
    """Build the store, and return its facts."""
    settings, fields = files.settings, layout.fields(files)
    runs, lacking = plan_runs(fields, layout, settings, leads, during)
    if not runs and not lacking:
        raise ExframeError(f"The files of {settings.name} hold no forecast step after the start of a run. Add some.")
    if not runs:
        start, what = max(lacking.items())
        raise ExframeError(
            f"No run of {settings.name} can be used: that of {as_time(np.array(start))} lacks {what}. "
            f"Add the files that are missing, or change {settings.place}."
        )
    counts = np.array([len(run.steps) for run in runs])
    bounds = np.append(0, np.cumsum(counts))
    starts, steps = np.repeat([run.start for run in runs], counts), np.concatenate([run.steps for run in runs])
    shape = (len(layout.variables), layout.depth, settings.patch, settings.patch)
    draft.allocate("patches", (len(steps) * len(sites), *shape))
    draft.allocate("present", (len(steps), len(sites)), bool)
    draft.allocate("moments", (len(steps), 3, *shape[:2]), np.float64)
    draft.put("start", starts)
    draft.put("step", steps)
    draft.put("row", np.repeat(bounds[:-1] * (len(sites) - 1), counts) + np.arange(len(steps)))
    draft.put("stride", np.repeat(counts, counts))
    lengths = steps - np.concatenate([run.since for run in runs])
    wanted = pd.DataFrame({"issue": starts, "lead": steps, "length": lengths}, dtype=np.float64)
    stencils = Stencils(sites, settings.patch, layout.spacing[0])
    covered = np.all([stencils.inside(field) for field in fields.values()], axis=0)
    sources = [feeds(name, field, wanted, layout, stencils) for (name, _), field in fields.items()]
    most = int(np.clip(_TASK_BYTES / (4 * counts.max() * len(sites) * np.prod(shape)), 1, _TASK_RUNS))
    tasks = [bounds[first : first + most + 1].tolist() for first in range(0, len(runs), most)]
    files.catalogue.close()
    cutter = _Cutter(files.catalogue, sources, covered, layout, settings)
    found = draft.run(f"Cutting {settings.name} patches", functools.partial(_cut, cutter), tasks)
    changes = dict(zip(layout.variables, np.sum([item["changes"] for item in found], axis=0), strict=True))
    plain = [name for name in layout.variables if name not in layout.accumulated and len(runs) > 2]
    return {
        "layout": dataclasses.asdict(layout),
        "errors": [*files.catalogue.damaged, *dict.fromkeys(error for item in found for error in item["errors"])],
        "lacking": sorted(lacking.items()),
        "edge": stencils.at_edge(),
        "holes": sum(item["holes"] for item in found),
        "members": max(len(field.members) for field in fields.values()),
        "falling": [name for name in layout.accumulated if changes[name][1] > 0.1 * changes[name][0]],
        "growing": [name for name in plain if changes[name][1] < changes[name][0] / 100],
        "repeated": [name for (name, _), field in fields.items() if any("#" in label for label in field.members)],
        "notes": list(dict.fromkeys(note for field in fields.values() for note in field.notes)),
    }


def _cut(cutter: _Cutter, draft: Draft, bounds: list[int]) -> dict[str, Any]:
    """Successive runs, given by each one's first field and the end of the last."""
    layout, size, sites = cutter.layout, cutter.settings.patch, len(cutter.covered)
    found: dict[str, Any] = {"errors": [], "holes": 0, "changes": np.zeros((len(layout.variables), 2))}
    rows, present, moments = [], [], []
    with cutter.catalogue:
        for first, last in itertools.pairwise(bounds):
            values = np.full((last - first, sites, len(layout.variables), layout.depth, size, size), np.nan, np.float32)
            for (channel, level), own in zip(np.ndindex(values.shape[2:4]), cutter.feeds, strict=True):
                try:
                    for at, cells in (
                        item for feed in own for item in feed.read(first, last, found["changes"][channel])
                    ):
                        values[at - first, :, channel, level] = cells.reshape(-1, sites, size, size)
                except Unreadable as error:
                    found["errors"].append(str(error))
            for channel in (at for at, name in enumerate(layout.variables) if name not in layout.accumulated):
                change = np.diff(values[:, :, channel], axis=0)
                found["changes"][channel] += change.sum(where=change > 0), -change.sum(where=change < 0)
            finite = np.isfinite(values)
            whole: np.ndarray = np.all(np.any(finite, (1, 4, 5)), (1, 2))
            whole &= whole.all() or not cutter.settings.whole_runs
            present.append(finite.any((2, 3, 4, 5)) & whole[:, None] & cutter.covered)
            found["holes"] += int((present[-1] & ~finite.all((2, 3, 4, 5))).sum())
            moments.append(_moments(values, finite & present[-1][..., None, None, None, None], layout))
            rows.append(values.swapaxes(0, 1).reshape(-1, *values.shape[2:]))
    draft.write("patches", bounds[0] * sites, np.concatenate(rows))
    draft.write("present", bounds[0], np.concatenate(present))
    draft.write("moments", bounds[0], np.concatenate(moments))
    return found


def _moments(values: np.ndarray, counted: np.ndarray, layout: Layout) -> np.ndarray:
    moments = np.zeros((len(values), 3, *values.shape[2:4]))
    for channel in range(len(layout.variables)):
        kept = np.where(counted[:, :, channel], values[:, :, channel], 0).astype(np.float64)
        kept = np.copysign(np.sqrt(np.abs(kept)), kept) if channel in layout.rooted else kept
        moments[:, :, channel] = np.stack([part.sum((1, 3, 4)) for part in (counted[:, :, channel], kept, kept**2)], 1)
    return moments
