"""The speed of `fit` against a bare loop, and its memory, on KNMI's 50 stations and 10 years.

The files are those in $EXFRAME_TEST_DATA/knmi. Without them, files of the same size are simulated.
"""

import contextlib
import copy
import multiprocessing
import os
import statistics
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, Trainer

import exframe
from benchmarks import peak_gigabytes

STEPS, ROUNDS = 20, 100


def run() -> Iterator[tuple[str, str, str]]:
    context = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as scratch, ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        folder, real = Path(scratch), os.environ.get("EXFRAME_TEST_DATA")
        root = Path(real, "knmi") if real else pool.submit(_simulate, folder / "knmi").result()
        settings = {"data.root": str(root), "data.cache": str(folder / "cache"), "trainer.max_epochs": 1}
        peak = pool.submit(_memory, settings, folder / "memory").result()
        kind = "real" if real else "simulated"
        yield (
            f"reading, training and tuning on 50 {kind} stations, 10 years: peak memory",
            f"{peak:.2f} GB",
            "under 2 GB",
        )
        ratio, rate = pool.submit(_speed, settings, folder / "speed").result()
    yield "fit's training samples a second, over a bare loop's", f"{ratio:.2f} ({rate:,.0f} a second)", "at least 0.92"


class Race(Callback):
    """Alternates `fit`'s training steps with a bare loop over as many ready batches, on a copy of the model."""

    seconds: list[tuple[float, float]] = []
    start = 0.0

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self.model = copy.deepcopy(pl_module, {id(trainer): None})
        self.parameters = list(self.model.parameters())
        self.optimizer = torch.optim.AdamW(self.parameters, pl_module.learning_rate, fused=True)
        loader = trainer.datamodule.train_dataloader()
        self.batches = [
            {name: values.to(pl_module.device).contiguous() for name, values in batch.items()}
            for _, batch in zip(range(STEPS), loader, strict=False)
        ]

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        if batch_idx % STEPS:
            return
        ours = time.perf_counter() - self.start
        start = time.perf_counter()
        for ready in self.batches:
            self.optimizer.zero_grad()
            self.model.head.loss(*self.model.features(ready)).backward()
            torch.nn.utils.clip_grad_norm_(self.parameters, trainer.gradient_clip_val)
            self.optimizer.step()
        self.seconds.append((ours, time.perf_counter() - start))
        self.start = time.perf_counter()


def _simulate(root: Path) -> Path:
    from simulators.knmi import write

    write(root, days=3653, stations=50)
    return root


def _memory(settings: dict[str, Any], out: Path) -> float:
    """From an empty cache. The few steps draw on the whole record, and tuning sees every validation case."""
    exframe.fit(
        "knmi-wind", out, overrides={**settings, "trainer.limit_train_batches": 60, "trainer.limit_val_batches": 60}
    )
    return peak_gigabytes()


def _speed(settings: dict[str, Any], out: Path) -> tuple[float, float]:
    overrides = {
        "data.split": {"train_end": "2019-12-31", "val_end": "2020-01-03"},
        "trainer.limit_train_batches": STEPS * (ROUNDS + 1) + 1,
        "trainer.callbacks": [{"class_path": f"{__name__}.Race"}],
        "trainer.enable_progress_bar": True,
    }
    with Path(os.devnull).open("w") as screen, contextlib.redirect_stdout(screen):
        exframe.fit("knmi-wind", out, overrides=settings | overrides)
    rounds = Race.seconds[2:]
    rate = STEPS * 512 / statistics.median(ours for ours, _ in rounds)
    return statistics.median(bare / ours for ours, bare in rounds), rate
