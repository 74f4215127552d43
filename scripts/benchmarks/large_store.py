"""Training from a store of weather-model patches, against a bare PyTorch loop over ready batches.

The stores have the shapes of `meteonet-wind` and 278 stations, and are planned by the real code, but are
filled with random numbers. Before each round the store is dropped from the page cache, so every patch comes from
the disk, as it would from a store larger than memory. They go under the temporary folder (TMPDIR), which should be
on a disk with 11 GB free, and are deleted afterwards.
"""

import copy
import functools
import os
import statistics
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
import psutil
import torch
import xarray as xr
from lightning import Callback
from simulators.meteonet import HOURLY, PRESSURES, SPARSE

import exframe
from benchmarks import peak_gigabytes
from exframe.data.drafts import Draft
from exframe.datamodules.stations.gridded import store

STATIONS, BATCH, STEPS, ROUNDS = 278, 512, 12, 8
# Untimed steps that use up the batches which the loader's worker cut in advance.
AHEAD = 3
DAY_BYTES = STATIONS * 4 * (24 * 5 * 11 * 11 + 16 * 4 * 7 * 5 * 5)


class Race(Callback):
    """Times a bare loop before each epoch, then the epoch's steps, on the wall clock and in CPU time."""

    rounds: list[np.ndarray] = []
    workers: list[float] = []

    def on_fit_start(self, trainer: Any, model: Any) -> None:
        self.samples = trainer.datamodule.samples("train")
        self.ready = [self.samples[np.arange(start, start + BATCH)] for start in range(0, 3 * BATCH, BATCH)]
        self.model = copy.deepcopy(model, {id(trainer): None})
        self.optimizer = torch.optim.Adam(self.model.parameters())

    def on_train_epoch_start(self, trainer: Any, model: Any) -> None:
        start = _clocks()
        for step in range(STEPS):
            batch = self.ready[step % len(self.ready)]
            self.optimizer.zero_grad()
            self.model.head.loss(*self.model.features(batch)).backward()
            self.optimizer.step()
        self.bare = _clocks() - start
        for lookup in self.samples.lookups if hasattr(os, "posix_fadvise") else ():
            with (lookup.store.path / "patches.npy").open("rb") as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)

    def on_train_batch_end(self, trainer: Any, model: Any, outputs: Any, batch: Any, index: int) -> None:
        if index == AHEAD - 1:
            self.start = _clocks()
        elif index == AHEAD + STEPS - 1:
            self.rounds.append(np.stack([self.bare, _clocks() - self.start]))
            self.workers.append(sum(child.memory_full_info().uss for child in psutil.Process().children()) / 1e9)


def run(gigabytes: Sequence[float] = (1, 10), loader_workers: Sequence[int] = (0,)) -> Iterator[tuple[str, str, str]]:
    for size in gigabytes:
        with tempfile.TemporaryDirectory() as folder, mock.patch.object(store, "_cut", _random_patches):
            config = _config(Path(folder), int(np.ceil(size * 1e9 / DAY_BYTES)))
            for workers in loader_workers:
                Race.rounds.clear()
                exframe.fit(config, Path(folder, f"run-{workers}"), overrides={"data.init_args.num_workers": workers})
                stored = sum(path.stat().st_size for path in Path(folder).rglob("patches.npy")) / 1e9
                what = f"speed of fit over the bare loop's, store of {stored:.1f} GB, num_workers {workers}"
                yield what, _speed(), "at least 0.85"
        memory = f"{peak_gigabytes():.2f} GB, and {max(Race.workers):.2f} GB in loader workers"
        yield f"peak memory, store of {stored:.1f} GB", memory, "under 3 GB"


def _speed() -> str:
    # The first round warms up.
    bare, fit = np.swapaxes(Race.rounds[1:], 0, 1)
    wall, cpu = np.median(bare / fit, axis=0)
    speeds = [STEPS * BATCH / statistics.median(seconds[:, 0]) for seconds in (fit, bare)]
    return f"{wall:.2f} ({speeds[0]:,.0f} to {speeds[1]:,.0f} samples a second; {cpu:.2f} in own CPU time)"


def _config(folder: Path, days: int) -> dict[str, Any]:
    random = np.random.default_rng(0)
    hours = pd.date_range("2016-01-01", periods=24 * days, freq="h")
    count = STATIONS * len(hours)
    table = {
        "station": np.arange(STATIONS).repeat(len(hours)),
        "time": np.tile(hours, STATIONS),
        "lat": random.uniform(42, 46, STATIONS).repeat(len(hours)),
        "lon": random.uniform(2, 9, STATIONS).repeat(len(hours)),
        "wind_speed": random.gamma(4, 1, count).round(2),
        "wind_direction": random.uniform(0, 360, count),
        "temperature": random.normal(285, 5, count),
    }
    pd.DataFrame(table).to_parquet(folder / "observations.parquet")
    forecasts = {}
    for name, variables, steps, levels, patch in (("arome", 5, HOURLY, [0], 11), ("arpege", 4, SPARSE, PRESSURES, 5)):
        # Only the coordinates of these files are read.
        coords = {"time": hours[::24], "step": pd.to_timedelta(steps, "h"), "level": levels}
        coords |= {"lat": [41.0, 47.0], "lon": [1.0, 10.0]}
        field = xr.DataArray(np.zeros([len(axis) for axis in coords.values()], np.float32), coords, list(coords))
        xr.Dataset({f"field{number}": field for number in range(variables)}).to_netcdf(folder / f"{name}.nc")
        forecasts[name] = {"files": str(folder / f"{name}.nc"), "patch": patch, "delay": 0}
    data = {"observations": str(folder / "observations.parquet"), "target": "wind_speed", "forecasts": forecasts}
    data |= {"split": {"days": [0.85, 0.1, 0.05]}, "cache": str(folder / "cache"), "batch_size": BATCH}
    trainer = {"max_epochs": ROUNDS + 1, "limit_train_batches": AHEAD + STEPS, "limit_val_batches": 1}
    trainer |= {"callbacks": [{"class_path": f"{__name__}.Race"}], "enable_progress_bar": False}
    backbone = {"class_path": "StationHybrid", "init_args": {"hidden": 64, "layers": 2}}
    return {
        "data": {"class_path": "Stations", "init_args": data},
        "model": {"backbone": backbone, "head": "MRiceHead", "patience": None},
        "trainer": trainer,
    }


def _random_patches(cutter: Any, draft: Draft, bounds: list[int]) -> dict[str, Any]:
    """Stands in for reading a task's runs."""
    first, fields, shape = bounds[0], bounds[-1] - bounds[0], draft.read("patches").shape[1:]
    draft.write("patches", first * STATIONS, _noise((fields * STATIONS, *shape)))
    draft.write("present", first, np.ones((fields, STATIONS), dtype=bool))
    draft.write("moments", first, np.broadcast_to(np.reshape([1, 0, 1], (3, 1, 1)), (fields, 3, *shape[:2])))
    return {"errors": [], "holes": 0, "changes": np.zeros((shape[0], 2))}


@functools.lru_cache(1)
def _noise(shape: tuple[int, ...]) -> np.ndarray:
    return np.random.default_rng(0).standard_normal(shape, dtype=np.float32)


def _clocks() -> np.ndarray:
    return np.array([time.perf_counter(), time.process_time()])
