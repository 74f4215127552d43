"""Following the training loss without making each step wait for the device."""

import math
from typing import Any

import torch
from lightning import Callback, Trainer

from exframe.data.datamodule import Batch
from exframe.model.best_weights import BestWeights
from exframe.model.faults import refuse_loss
from exframe.model.overhead import without_empty_hooks

_STEPS_UNREAD = 20


@without_empty_hooks
class LossWatch(Callback):
    """Logs the epoch's `train_loss`, and stops a run whose loss is not finite. Off the CPU it looks every 20 steps."""

    def __init__(self) -> None:
        self.sums = [0.0, 0.0]
        self.unread: list[tuple[int, torch.Tensor, Batch]] = []
        self.previous: list[Batch] = []

    def on_train_epoch_start(self, *_: Any) -> None:
        self.sums = [0.0, 0.0]

    def on_before_backward(self, trainer: Trainer, model: Any, loss: torch.Tensor) -> None:
        step, batch = model.last_step
        self.unread.append((trainer.global_step, step, batch))
        if loss.is_cpu or len(self.unread) >= _STEPS_UNREAD:
            self.read(trainer, model)

    def on_validation_start(self, trainer: Trainer, model: Any) -> None:
        self.read(trainer, model)

    def on_validation_epoch_end(self, trainer: Trainer, model: Any) -> None:
        if trainer.state.fn == "fit" and not trainer.sanity_checking:
            model.log("train_loss", self.sums[0] / self.sums[1] if self.sums[1] else math.nan)

    def on_train_epoch_end(self, trainer: Trainer, model: Any) -> None:
        self.read(trainer, model)

    def on_save_checkpoint(self, trainer: Trainer, model: Any, checkpoint: dict[str, Any]) -> None:
        # `sums` is the very list that the checkpoint holds.
        self.read(trainer, model)

    def state_dict(self) -> dict[str, Any]:
        return {"sums": self.sums}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.sums = state_dict["sums"]

    def read(self, trainer: Trainer, model: Any) -> None:
        """Fetch the losses that are still on the device."""
        unread, self.unread = self.unread, []
        held = [row for _, row, _ in unread]
        # On a CPU this runs in every step, for one row, which need not be stacked.
        rows = torch.stack(held).tolist() if len(held) > 1 else [row.tolist() for row in held]
        for (step, _, batch), (loss, weight) in zip(unread, rows, strict=True):
            if not math.isfinite(loss):
                best = BestWeights.of(trainer)
                # A bad gradient shows only in the next batch's loss.
                refuse_loss("loss", loss, step, model, [batch, *self.previous], best.weights if best else {})
            self.sums[0] += loss * weight
            self.sums[1] += weight
            self.previous = [batch]
