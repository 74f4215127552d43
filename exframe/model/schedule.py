"""How the learning rate changes from step to step."""

import math
from collections.abc import Callable
from typing import Any, Literal

from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

Shape = Literal["constant", "cosine", "one-cycle"]
# One cycle (Smith and Topin 2019) rises from this share of the rate, during this share of the steps or that many.
_FIRST, _RISE, _LONGEST_RISE = 0.04, 0.15, 500


def factor(shape: Shape, step: int, steps: float) -> float:
    """The share of the learning rate to use after `step` of `steps` steps, which may be infinite."""
    if shape == "constant":
        return 1.0
    rise = min(_RISE * steps, _LONGEST_RISE) if shape == "one-cycle" else 0
    if step < rise:
        return 1 - (1 - _FIRST) * _fall(step / rise)
    return _fall((step - rise) / (steps - rise))


class Schedule(LRScheduler):
    """A shape over `steps` steps. Their number is not saved, so a run that is made longer follows the longer curve."""

    def __init__(self, optimizer: Optimizer, shape: Shape, steps: float) -> None:
        self.share: Callable[[int], float] = lambda step: factor(shape, step, max(steps, 1))
        super().__init__(optimizer)

    def get_lr(self) -> list[Any]:
        share = self.share(self.last_epoch)
        # A group that a callback added later, as `BackboneFinetuning` does, has its rate set by that callback.
        return [g["initial_lr"] * share if "initial_lr" in g else g["lr"] for g in self.optimizer.param_groups]

    def state_dict(self) -> dict[str, Any]:
        return {"step": self.last_epoch}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.last_epoch = state_dict["step"]
        for group, rate in zip(self.optimizer.param_groups, self.get_lr(), strict=True):
            group["lr"] = rate


def _fall(progress: float) -> float:
    return (1 + math.cos(math.pi * min(progress, 1))) / 2
