"""Showing what a config reads, before any training."""

import logging
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from logging.handlers import BufferingHandler
from typing import Any

import numpy as np
import pandas as pd
from rich.progress import track

from exframe import plugins
from exframe.config.experiment import Experiment
from exframe.config.layers import Config, merge
from exframe.data.datamodule import Batch, DataModule, Samples
from exframe.data.description import Description
from exframe.workflows.inspection import Inspection

FEW_EVENTS = 20
_BATCH_BYTES = 1 << 25


def inspect(config: Config = (), *, overrides: Mapping[str, Any] | None = None) -> Inspection:
    """Read the config's data, and count its stations, gaps, cases and events. Printing the result shows them.

    Args:
        config: A file, a preset's name, a dict, or a list of these. It needs only `data`.
        overrides: Values by dotted key, as in `{"data.target": "rain"}`.
    """
    return examine(plugins.create("datamodule", Experiment(merge(config, overrides)).settings["data"]))


def examine(data: DataModule) -> Inspection:
    """Go through every sample once, so that the counts are those that training and scoring will meet."""
    with _collected_warnings() as warnings:
        description = data.description
        parts = {part: data.select(part) for part in ("train", "val", *data.test_sets())}
        notes = list(data.notes())
    coverage = _Coverage(description, list(parts.values()))
    rows: list[dict[str, Any]] = []
    for part, samples in parts.items():
        rows += _count(part, samples, coverage)
    if observed := data.observed():
        coverage.replace(*observed)
    events = pd.DataFrame(rows)
    summary = pd.DataFrame([_period(part, samples) for part, samples in parts.items()])
    notes += description.events.notes()
    if data.split.crossed:
        notes.append("The split has several folds, and this shows the last. split.fold chooses another.")
    if not any(note.startswith(f"{description.target.name}: {description.target.variable.kind}, ") for note in notes):
        notes.insert(0, str(description.target.variable))
    notes = list(dict.fromkeys([*notes, *warnings, *_shortages(summary, events)]))
    return Inspection(type(data).__name__, description, summary, events, coverage.stations(), coverage.step, notes)


class _Coverage:
    """At which issue times each site has an observation to forecast, over all parts."""

    def __init__(self, description: Description, parts: list[Samples]) -> None:
        self.description = description
        self.times = np.unique(np.concatenate([samples.time for samples in parts]))
        self.sites = pd.concat(
            pd.DataFrame({"lat": sites.latitude, "lon": sites.longitude}, index=list(sites.names))
            for sites in (description.sites, *(samples.sites for samples in parts))
        )
        self.sites = self.sites[~self.sites.index.duplicated()]
        self.present = np.zeros((len(self.sites), len(self.times)), dtype=bool)

    @property
    def step(self) -> pd.Timedelta:
        """The commonest distance between times."""
        steps, counts = np.unique(np.diff(self.times), return_counts=True)
        return pd.Timedelta(steps[counts.argmax()] if len(steps) else 0)

    def add(self, sites: np.ndarray, times: np.ndarray, observed: np.ndarray) -> None:
        """`sites` (B, S) are rows of `self.sites`, `times` (B,) issue times, and `observed` is (B, S)."""
        columns = np.broadcast_to(np.searchsorted(self.times, times)[:, None], observed.shape)
        self.present[sites[observed], columns[observed]] = True

    def replace(self, names: Sequence[str], times: np.ndarray, present: np.ndarray) -> None:
        """Take the datamodule's own record, which also has the observations that no sample forecasts."""
        self.sites, self.times, self.present = self.sites.reindex(list(names)), times, present

    def stations(self) -> pd.DataFrame:
        """Each site's position, period, gaps and thresholds."""
        step = self.step.to_timedelta64()
        table = pd.DataFrame([self._gaps(self.times[row], step) for row in self.present], index=self.sites.index)
        events = self.description.events
        labels = [events.label(index) for index in range(len(events))]
        thresholds = pd.DataFrame(events.values, index=list(self.description.sites.names), columns=labels)
        return self.sites.join(table).join(thresholds).rename_axis("station").reset_index()

    @staticmethod
    def _gaps(times: np.ndarray, step: np.timedelta64) -> dict[str, Any]:
        spans = np.diff(times)
        gaps = spans[2 * spans > 3 * step] - step
        first, last = (times[0], times[-1]) if len(times) else (pd.NaT, pd.NaT)
        return {
            "first": first,
            "last": last,
            "times": len(times),
            "missing": gaps.sum() / (last - first + step) if len(gaps) else float(not len(times)),
            "gaps": len(gaps),
            "longest_gap": pd.Timedelta(gaps.max() if len(gaps) else 0),
        }


def _count(part: str, samples: Samples, coverage: _Coverage) -> Iterator[dict[str, Any]]:
    """The part's cases and events for each threshold and lead."""
    events, leads = samples.description.events, samples.description.leads
    cases, hits = np.zeros((2, len(leads), len(events)), dtype=np.int64)
    rows = coverage.sites.index.get_indexer(list(samples.sites.names))
    for batch in _batches(part, samples):
        target, threshold = batch["target"].numpy()[..., None], batch["threshold"].numpy()
        cases += np.count_nonzero(np.isfinite(target) & np.isfinite(threshold), axis=(0, 1))
        hits += np.count_nonzero(events.happened(target, threshold), axis=(0, 1))
        observed = np.isfinite(target[:, :, 0, 0])
        coverage.add(rows[batch["site"].numpy()], samples.time[batch["index"].numpy()], observed)
    for event, lead in np.ndindex(len(events), len(leads)):
        counts = {"cases": cases[lead, event], "events": hits[lead, event]}
        yield {"part": part, "event": events.label(event), "lead": leads[lead], **counts}


def _batches(part: str, samples: Samples) -> Iterator[Batch]:
    if len(samples):
        one = sum(tensor.nbytes for tensor in samples[np.zeros(1, dtype=np.int64)].values())
        size = max(1, _BATCH_BYTES // one)
        total, hidden = -(-len(samples) // size), not sys.stdout.isatty()
        yield from track(samples.batches(size), f"Counting {part}", total, transient=True, disable=hidden)


def _period(part: str, samples: Samples) -> dict[str, Any]:
    times = pd.DatetimeIndex(samples.time)
    return {"part": part, "first": times.min(), "last": times.max(), "samples": len(samples)}


def _shortages(parts: pd.DataFrame, events: pd.DataFrame) -> Iterator[str]:
    empty = list(parts["part"][parts["samples"] == 0])
    for part in empty:
        yield f"The {part} part has no usable case. Change split."
    most = events[~events["part"].isin(empty)].groupby(["part", "event"], sort=False)["events"].max()
    for (part, event), count in most[most < FEW_EVENTS].items():
        yield f"The {part} part has only {count} event(s) of {event}. Choose a commoner event, or more days."


@contextmanager
def _collected_warnings() -> Iterator[list[str]]:
    """Hold back the readers' warnings, which the result shows once. If reading fails, they are logged after all."""
    log, handler = logging.getLogger("exframe"), BufferingHandler(sys.maxsize)
    handler.setLevel(logging.WARNING)
    held = handler.buffer
    texts: list[str] = []
    before = log.handlers, log.propagate
    log.handlers, log.propagate = [handler], False
    try:
        yield texts
        texts += [record.getMessage() for record in held]
        held.clear()
    finally:
        log.handlers, log.propagate = before
        for record in held:
            log.handle(record)
