"""Writing a run's two checkpoints and its log, and stopping when asked to."""

import logging
import math
import time
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint as CheckpointCallback
from lightning.pytorch.callbacks import Timer
from lightning.pytorch.plugins.io import TorchCheckpointIO

from exframe import distributed
from exframe.files import write_text
from exframe.launcher import TERMINATED
from exframe.model.best_weights import BestWeights
from exframe.model.callbacks import Patience
from exframe.model.checkpoint import Checkpoint
from exframe.model.overhead import without_empty_hooks
from exframe.model.stored import BEST, LAST, write
from exframe.workflows.runs import LOG
from exframe.workflows.termination import Termination

log = logging.getLogger(__name__)

SECONDS_BETWEEN_SAVES = 600


@without_empty_hooks
class Keeper(CheckpointCallback):
    """Writes `model.ckpt` whenever other weights are the best, and `last.ckpt` and the log after each epoch.

    `last.ckpt` is also written before a step, when the run is told to stop and every ten minutes. A run that is
    killed repeats what came after it, and so writes the same files again. `origin` goes into it unchanged.
    """

    def __init__(self, folder: Path, kept: Checkpoint, termination: Termination, origin: dict[str, Any]) -> None:
        self.folder, self.kept, self.termination, self.origin = folder, kept, termination, origin
        self.history: list[dict[str, float]] = []
        # Whole epochs, and whether the run ended before its limit and for good.
        self.epochs, self.stopped = 0, False
        self.inside_epoch = False

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        best = BestWeights.of(trainer)
        assert best
        self.best, self.saved_at = best, time.monotonic()
        self.written = best.weights if trainer.ckpt_path else None
        if best.start and not trainer.ckpt_path:
            self._save_best()
            self._report(trainer, "start", best.start)
        if not self.inside_epoch:
            # Lightning steps a plateau schedule after the epoch's checkpoint, so a resumed run has missed that step.
            self._step_plateau(trainer)

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int) -> None:
        if not batch_idx or batch_idx % trainer.accumulate_grad_batches or trainer.is_last_batch:
            return
        due = time.monotonic() - self.saved_at > SECONDS_BETWEEN_SAVES
        stop, due = distributed.anyone([self.termination.requested, due], pl_module.device)
        if stop or due:
            self._save_last(trainer, inside_epoch=True)
        if stop:
            raise SystemExit(TERMINATED)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.sanity_checking:
            return
        scores = self.best.latest
        place = {"epoch": scores["epoch"], "step": scores["step"]}
        self.history.append({**place, "train_loss": float(trainer.callback_metrics["train_loss"]), **scores})
        self._report(trainer, f"epoch {scores['epoch']}", self.history[-1], self._save_best())

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        timed_out = any(isinstance(c, Timer) and (c.time_remaining() or 0) <= 0 for c in trainer.callbacks)  # type: ignore[attr-defined]
        self.stopped = trainer.should_stop and not timed_out and trainer.current_epoch + 1 >= (trainer.min_epochs or 0)
        self.epochs = trainer.current_epoch + trainer.is_last_batch
        if not self.best.scores:
            # Without a validation, the latest weights are the best known.
            distributed.on_first(lambda: self.kept.save(self.folder / BEST))
        self._save_last(trainer, inside_epoch=not trainer.is_last_batch)
        if trainer.fit_loop.restarting:
            # Lightning leaves this step out in an epoch that it resumed.
            self._step_plateau(trainer)
        final = self.stopped or self.epochs == trainer.max_epochs or trainer.global_step == trainer.max_steps
        if not final and distributed.anyone([self.termination.requested], pl_module.device)[0]:
            raise SystemExit(TERMINATED)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._save_best()

    def on_save_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        checkpoint["origin"] = self.origin

    def on_load_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        state = progress_of(checkpoint)
        if checkpoint["format"] == 1:
            _hand_on_format_1(checkpoint["callbacks"], self.kept.model.patience)
        checkpoint["callbacks"][self.state_key] = state
        _settle(checkpoint["loops"]["fit_loop"], state["inside_epoch"])

    def state_dict(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in ("history", "epochs", "stopped", "inside_epoch")}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        vars(self).update(state_dict)

    def _save_best(self) -> bool:
        if self.best.weights is self.written:
            return False
        self.written, scores = self.best.weights, self.best.scores
        self.kept.validation = next((row for row in self.history if scores.items() <= row.items()), scores)
        distributed.on_first(lambda: self.kept.save(self.folder / BEST, self.written))
        return True

    def _save_last(self, trainer: Trainer, inside_epoch: bool) -> None:
        self.inside_epoch = inside_epoch
        distributed.on_first(lambda: write_text(self.folder / LOG, pd.DataFrame(self.history).to_csv(index=False)))
        trainer.save_checkpoint(self.folder / LAST, weights_only=False)
        self.saved_at = time.monotonic()

    def _step_plateau(self, trainer: Trainer) -> None:
        for config in trainer.lr_scheduler_configs:
            if config.reduce_on_plateau and self.history and config.monitor in self.history[-1]:
                config.scheduler.step(torch.tensor(self.history[-1][config.monitor]))  # type: ignore[arg-type]

    def _report(self, trainer: Trainer, when: str, row: dict[str, float], improved: bool = False) -> None:
        if trainer.is_global_zero and not trainer.progress_bar_callback:
            scores = ", ".join(
                f"{name} {row[name]:.4g}" for name in ("train_loss", "val_loss", "val_bss") if name in row
            )
            log.info("  %s: %s%s", when, scores, " *" * improved)


class WholeFiles(TorchCheckpointIO):
    """Lightning's own checkpoints, written like all our files."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        write(checkpoint, Path(path))


def progress_of(last: dict[str, Any]) -> dict[str, Any]:
    """The keeper's state in a `last.ckpt` of any format."""
    state = last["callbacks"][Keeper.__qualname__]
    if last["format"] > 1:
        return state
    return {
        "history": state["history"],
        "epochs": last["epoch"] + 1,
        "stopped": state["stopped"],
        "inside_epoch": False,
    }


def _hand_on_format_1(states: dict[str, Any], patience: int | None) -> None:
    """In format 1 the keeper also knew the best loss and counted the patience. The best weights are in `model.ckpt`."""
    old = states[Keeper.__qualname__]
    states[BestWeights.__qualname__] = {"scores": {"val_loss": old["best"]} if math.isfinite(old["best"]) else {}}
    if patience:
        stopping = Patience(patience)
        counted = {"wait_count": old["waited"], "best_score": torch.tensor(old["best"])}
        states[stopping.state_key] = stopping.state_dict() | counted


def _settle(loop: dict[str, Any], inside_epoch: bool) -> None:
    """Make Lightning's counters say plainly where the run is.

    Saved at an epoch's end, they are half-way through it. With `max_steps`, Lightning would then skip an epoch.
    """
    for counts in loop["epoch_progress"].values():
        counts["processed"] = counts["completed"] = counts["started"] - inside_epoch
    if not inside_epoch:
        batches = loop["epoch_loop.batch_progress"]
        batches.update(current=dict.fromkeys(batches["current"], 0), is_last_batch=False)
