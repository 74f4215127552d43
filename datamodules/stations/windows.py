"""Cutting batches of windows out of a record, by indexing."""

import functools
import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch

from exframe.data.datamodule import Batch, Samples
from exframe.data.description import Description, Sites
from exframe.data.mapped import release
from exframe.data.split import Partition
from exframe.data.steps import Steps

from .extras import Lookup, Query
from .network import choose_neighbours
from .plan import Plan, positions_of
from .record import Record
from .timeline import as_time


@dataclass(frozen=True)
class Roster:
    """The sites to forecast, and their stations in one record.

    `members` (site, 1 + neighbour) holds each site's own index in the record, then its neighbours'. A station that
    the record lacks has the index `len(record.stations)`. `place` and `offsets` are scaled inputs.
    """

    sites: Sites
    members: np.ndarray
    place: np.ndarray
    offsets: np.ndarray

    @classmethod
    def find(
        cls, plan: Plan, record: Record, target: str, *, absent: bool, unseen: bool, only: Collection[str] = ()
    ) -> Self:
        """The training sites, with or without those `absent` from the record, and then, if `unseen`, new ones.

        A training site keeps the position and neighbours it was trained with. A new one is any other station that
        reports the target, and takes the nearest stations of the record. With `only`, no others are sites.
        """
        index = {name: number for number, name in enumerate(record.stations)}
        known = np.array([*(index.get(name, len(index)) for name in plan.stations), len(index)])
        trained = [site for site in range(len(plan.neighbours)) if absent or known[site] < len(index)]
        reports = np.ones(len(index), dtype=bool)
        if target in record.variables:
            reports = np.isfinite(record.column(target)).any(1)
        new = [index[name] for name in record.stations if unseen and name not in plan.sites.names]
        new = [station for station in new if reports[station] and (not only or record.stations[station] in only)]
        trained = [site for site in trained if not only or plan.stations[site] in only]

        located = np.concatenate([record.positions, np.full((1, 3), np.nan)])
        located[known[:-1]] = plan.positions
        nearest = choose_neighbours(located[:-1], new, plan.neighbours.shape[1], reports)
        positions = np.concatenate([plan.positions[trained], located[new]])
        around = np.concatenate(
            [positions_of(plan.positions, plan.neighbours[trained]), positions_of(located, nearest)]
        )
        own = np.concatenate([known[trained], new]).astype(np.int64)
        others = np.concatenate([known[plan.neighbours[trained]], nearest % (len(index) + 1)])
        names = (*(plan.stations[site] for site in trained), *(record.stations[station] for station in new))
        return cls(
            Sites(names, positions[:, 0], positions[:, 1]),
            np.column_stack([own, others]),
            plan.context.place(positions),
            plan.context.offsets(positions, around),
        )


@dataclass(frozen=True)
class IssueTimes:
    """Issue times, with the record's rows for their windows (time, history) and targets (time, lead).

    A time that is absent or must not be seen has the row `len(record.seconds)`. `guarded` (time,) marks the
    windows that reach into a later part of the split.
    """

    seconds: np.ndarray
    past: np.ndarray
    future: np.ndarray
    guarded: np.ndarray

    @classmethod
    def at(cls, seconds: np.ndarray, plan: Plan, record: Record) -> Self:
        """The given issue times, with everything in sight."""
        past = seconds[:, None] + plan.grid.step * np.arange(1 - plan.history, 1)
        future = seconds[:, None] + plan.grid.step * np.array(plan.leads)
        return cls(seconds, record.rows(past), record.rows(future), np.zeros(len(seconds), dtype=bool))

    @classmethod
    def of_part(cls, part: int, partition: Partition, plan: Plan, record: Record) -> Self:
        """The issue times with a target time in one part. Other parts' targets and later parts' values are hidden."""
        parts = partition.of(as_time(record.seconds))
        seconds = np.unique(record.seconds[parts == part, None] - plan.grid.step * np.array(plan.leads))
        whole = cls.at(seconds[seconds >= record.seconds[0]], plan, record)
        parts, hidden = np.append(parts, part), len(parts)
        return cls(
            whole.seconds,
            np.where(parts[whole.past] <= part, whole.past, hidden),
            np.where(parts[whole.future] == part, whole.future, hidden),
            (parts[whole.past] > part).any(1),
        )

    def query(self, sites: Sites, plan: Plan, partition: Partition | None = None) -> Query:
        """What to ask of further inputs."""
        return Query(as_time(self.seconds), sites, plan.lead_hours, partition)


class Windows(Samples):
    """One sample for each issue time and site that has reported something within the window.

    `scaled` comes from `channels.scale`. With `labelled`, a sample also needs a target at some lead.
    `dropped` counts, by reason, the samples that had a target and were left out. `steps` are by site and
    by the record's times, and `weight` names the variable that weights the cases.
    """

    def __init__(
        self,
        description: Description,
        record: Record,
        scaled: np.ndarray,
        places: Roster,
        schedule: IssueTimes,
        lookups: Sequence[Lookup] = (),
        *,
        labelled: bool,
        steps: Steps | None = None,
        weight: str | None = None,
    ) -> None:
        self.steps = None if steps is None or steps.uniform else steps
        self.weight = record.variables.index(weight) if weight else None
        self.now = (np.searchsorted(record.seconds, schedule.seconds, side="right") - 1).clip(0)
        self.record, self.scaled, self.places, self.schedule, self.lookups = record, scaled, places, schedule, lookups
        name = description.target.name
        self.column = record.variables.index(name) if name in record.variables else None
        context = Plan.from_dict(description.state).context
        self.cycles, self.sunlight = context.cycles(schedule.seconds), context.sunlight(schedule.seconds, places.sites)
        self.broken = (np.diff(schedule.past) != 1).any(1)
        self.dropped: dict[str, int] = {}
        self.issue, self.site = _cases(self._usable(labelled))
        super().__init__(description, as_time(schedule.seconds)[self.issue], places.sites)

    def cut(self, index: np.ndarray) -> Batch:
        # With `take`, the processor waits for many rows from memory at once. Indexing takes twice as long.
        issue, site = self.issue.take(index), self.site.take(index)
        members, broken = self.places.members.take(site, 0), self.broken.take(issue)
        past, future = self.schedule.past.take(issue, 0), self.schedule.future.take(issue, 0)
        own = members[:, :1]
        context = self.cycles.take(issue, 0), self.places.place.take(site, 0), self.sunlight(issue, site)
        batch = {
            "history": self._windows(own, past, broken)[:, 0],
            "context": np.concatenate(context, 1),
            "target": self._observed(own, future, self.column),
            "latest": self._latest(own, past),
            "site": site.astype(np.int64),
        }
        if members.shape[1] > 1:
            batch["neighbours"] = self._windows(members[:, 1:], past, broken)
            batch["offsets"] = self.places.offsets.take(site, 0)
        if self.steps:
            batch |= self.steps.at(site, self.now[issue], future.shape[1])
        if self.weight is not None:
            batch["loss_weight"] = self._observed(own, future, self.weight)
        tensors = {name: torch.from_numpy(values[:, None]) for name, values in batch.items()}
        for lookup in self.lookups:
            tensors.update(lookup.cut(issue, site))
        return tensors

    def recent(self) -> tuple[Sequence[str], np.ndarray, np.ndarray] | None:
        if self.column is None:
            return None
        return self.record.stations, as_time(self.record.seconds), self.record.values[..., self.column]

    def _windows(self, members: np.ndarray, past: np.ndarray, broken: np.ndarray) -> np.ndarray:
        """The scaled values of stations (batch, member) in rows (batch, time), as (batch, member, time, channel).

        The rows of a sample that is not `broken` are consecutive.
        """
        _, times, channels = self.scaled.shape
        table = np.asarray(self.scaled).reshape(-1, channels)
        if broken.all():
            return table.take(members[..., None] * times + past[:, None], axis=0)
        first = torch.from_numpy((members * times + (past[:, :1] * ~broken[:, None])).ravel())
        windows = self._runs.index_select(0, first).numpy().reshape(*members.shape, past.shape[1], channels)
        if broken.any():
            windows[broken] = table.take(members[broken, :, None] * times + past[broken, None], axis=0)
        return windows

    @functools.cached_property
    def _runs(self) -> torch.Tensor:
        """A view of `scaled` whose overlapping rows are the windows. Each is one copy, and all cores share the work."""
        channels = self.scaled.shape[2]
        with warnings.catch_warnings(action="ignore"):
            # PyTorch warns of an array that is read-only.
            values = torch.from_numpy(np.asarray(self.scaled).reshape(-1))
        return values.unfold(0, self.schedule.past.shape[1] * channels, channels)

    def __getstate__(self) -> dict[str, Any]:
        # A worker opens `scaled` from the disk, and must not be sent its values.
        return {name: value for name, value in vars(self).items() if name != "_runs"}

    def _latest(self, station: np.ndarray, past: np.ndarray) -> np.ndarray:
        """The target's last value in each window, or NaN."""
        latest = self._observed(station, past[:, -1:], self.column)[:, 0]
        if (gaps := np.flatnonzero(np.isnan(latest))).size:
            backwards = self._observed(station[gaps], past[gaps, ::-1], self.column)
            latest[gaps] = backwards[np.arange(len(gaps)), np.isfinite(backwards).argmax(1)]
        return latest

    def _observed(self, station: np.ndarray, rows: np.ndarray, column: int | None) -> np.ndarray:
        """A variable in its own units, with NaN where it, the station or the row is absent."""
        if column is None:
            return np.full(rows.shape, np.nan, dtype=np.float32)
        stations, times, variables = self.record.values.shape
        values = np.asarray(self.record.values).take((station * times + rows) * variables + column, mode="clip")
        values[(station == stations) | (rows == times)] = np.nan
        return values

    def _usable(self, labelled: bool) -> np.ndarray:
        own = self.places.members[:, 0]
        usable = np.ones((len(self.schedule.seconds), len(own)), dtype=bool)
        informed = usable.copy()
        for site, station in enumerate(own):
            informed[:, site] = np.isfinite(self.scaled[station]).any(1)[self.schedule.past].any(1)
            if labelled:
                usable[:, site] = np.isfinite(self._observed(station, self.schedule.future, self.column)).any(1)
            release(self.scaled, self.record.values)
        conditions = [("their window lies on days of a later part", informed | ~self.schedule.guarded[:, None])]
        conditions += [("the station reported nothing within the window", informed)]
        conditions += [(lookup.reason, lookup.usable()) for lookup in self.lookups]
        for reason, met in conditions:
            if met is not None and (lost := int(np.count_nonzero(usable & ~met))):
                self.dropped[reason] = self.dropped.get(reason, 0) + lost
                usable &= met
        return usable


def _cases(usable: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `np.nonzero`, in a quarter of its memory."""
    times, sites = (np.arange(size, dtype=np.int32) for size in usable.shape)
    return np.repeat(times, usable.sum(1)), np.broadcast_to(sites, usable.shape)[usable]
