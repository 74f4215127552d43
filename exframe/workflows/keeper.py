"""Keeping the best and the last checkpoint and the training log, and stopping when the loss no longer falls."""

import logging
import math
from pathlib import Path
from typing import Any

import pandas as pd
from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint as CheckpointCallback
from lightning.pytorch.callbacks import Timer
from lightning.pytorch.plugins.io import TorchCheckpointIO

from exframe import distributed
from exframe.files import write_text
from exframe.model.checkpoint import BEST, LAST, Checkpoint, write
from exframe.model.module import SCORES
from exframe.model.weight_average import Averaging
from exframe.workflows.runs import LOG

log = logging.getLogger(__name__)


class Keeper(CheckpointCallback):
    """Writes `model.ckpt` after the best validation, and `last.ckpt` and the log after each whole epoch.

    A run killed in between repeats its epoch, and so writes the same files again.
    """

    def __init__(self, folder: Path, kept: Checkpoint, averaging: Averaging) -> None:
        self.folder, self.kept, self.averaging = folder, kept, averaging
        self.history: list[dict[str, float]] = []
        self.best, self.waited, self.stopped = math.inf, 0, False

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # Lightning steps a plateau schedule after the epoch's checkpoint, so a resumed run has missed that step.
        for config in trainer.lr_scheduler_configs:
            if config.reduce_on_plateau and self.history and config.monitor in self.history[-1]:
                config.scheduler.step(self.history[-1][config.monitor])  # type: ignore[arg-type]

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.sanity_checking:
            return
        row = {name: float(trainer.callback_metrics[name]) for name in ("train_loss", "val_loss", *SCORES)}
        self.history.append({"epoch": trainer.current_epoch + 1, "step": trainer.global_step, **row})
        improved = row["val_loss"] < self.best
        self.waited = 0 if improved else self.waited + 1
        if improved:
            self.best, self.kept.validation = row["val_loss"], self.history[-1]
            self._save_best()
        patience = self.kept.model.patience
        trainer.should_stop |= patience is not None and self.waited >= patience
        if trainer.is_global_zero and not trainer.progress_bar_callback:
            scores = ", ".join(f"{name} {row[name]:.4g}" for name in ("train_loss", "val_loss", "val_bss"))
            log.info("  epoch %d: %s%s", trainer.current_epoch + 1, scores, " *" * improved)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        timed_out = any(isinstance(c, Timer) and (c.time_remaining() or 0) <= 0 for c in trainer.callbacks)  # type: ignore[attr-defined]
        self.stopped = trainer.should_stop and not timed_out and trainer.current_epoch + 1 >= (trainer.min_epochs or 0)
        if self.best == math.inf:
            # Without a validation so far, the latest weights are the best known.
            self._save_best()
        distributed.on_first(lambda: write_text(self.folder / LOG, pd.DataFrame(self.history).to_csv(index=False)))
        trainer.save_checkpoint(self.folder / LAST, weights_only=False)

    def on_save_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(self.kept.contents())

    def state_dict(self) -> dict[str, Any]:
        return {"history": self.history, "best": self.best, "waited": self.waited, "stopped": self.stopped}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        vars(self).update(state_dict)

    def _save_best(self) -> None:
        with self.averaging.applied():
            distributed.on_first(lambda: self.kept.save(self.folder / BEST))


class WholeFiles(TorchCheckpointIO):
    """Lightning's own checkpoints, written like all our files."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        write(checkpoint, Path(path))
