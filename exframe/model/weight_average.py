"""Validating, and keeping, a running average of the weights."""

from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer

from exframe.model.overhead import without_empty_hooks


@without_empty_hooks
class Averaging(Callback):
    """After step t the average moves 1 / (1 + share * t) of the way to the weights, so it spans about that share.

    The model holds the average during validation and after training. Lightning's `WeightAveraging` would do the same,
    but it reads its counter from the device twice in every step, and walks through the model's modules.
    """

    def __init__(self, share: float) -> None:
        self.share = share
        self.average: list[torch.Tensor] = []
        self.weights: list[torch.Tensor] = []
        self.step = 0

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.weights = [parameter.detach() for parameter in pl_module.parameters()]
        kept = self.average or self.weights
        self.average = [old.to(weight, copy=True) for old, weight in zip(kept, self.weights, strict=True)]
        self.step = trainer.global_step

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        if trainer.global_step > self.step:
            torch._foreach_lerp_(self.average, self.weights, 1 / (1 + self.share * self.step))
            self.step = trainer.global_step

    def on_validation_epoch_start(self, *_: Any) -> None:
        self._swap()

    def on_validation_epoch_end(self, *_: Any) -> None:
        self._swap()

    def on_train_end(self, *_: Any) -> None:
        for weight, average in zip(self.weights, self.average, strict=True):
            weight.copy_(average)

    def state_dict(self) -> dict[str, Any]:
        return {"average": self.average}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.average = state_dict["average"]

    def _swap(self) -> None:
        for weight, average in zip(self.weights, self.average, strict=False):
            held = weight.clone()
            weight.copy_(average)
            average.copy_(held)
