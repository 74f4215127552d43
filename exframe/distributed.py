"""Working as one of several processes. With a single process every function is a plain call."""

import atexit
import os
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from lightning.fabric import Fabric
from lightning.fabric.plugins.environments import SLURMEnvironment, TorchElasticEnvironment

from exframe.errors import ExframeError

T = TypeVar("T")
_STARTED_BY_TRAINER = ("spawn", "fork", "notebook")


def rank() -> int:
    """This process's number."""
    return dist.get_rank() if dist.is_initialized() else 0


def size() -> int:
    """How many processes there are."""
    return dist.get_world_size() if dist.is_initialized() else 1


def hardware(trainer: Mapping[str, Any]) -> dict[str, Any]:
    """The Trainer's `accelerator`, `devices` and `num_nodes`, with what `torchrun` or SLURM started filled in."""
    accelerator, devices = trainer.get("accelerator", "auto"), trainer.get("devices", "auto")
    nodes = trainer.get("num_nodes", 1)
    if accelerator == "auto":
        # Never Apple's MPS unasked: it has no float64, which the tails need.
        accelerator = "cuda" if torch.cuda.is_available() else "cpu"
    if devices == "auto" and TorchElasticEnvironment.detect():
        devices = int(os.environ["LOCAL_WORLD_SIZE"])
        nodes = int(os.environ["WORLD_SIZE"]) // devices
    elif devices == "auto" and SLURMEnvironment.detect():
        nodes = int(os.environ.get("SLURM_NNODES", 1))
        devices = int(os.environ["SLURM_NTASKS"]) // nodes
    return {"accelerator": accelerator, "devices": devices, "num_nodes": nodes}


def refuse_hardware(device: str, precision: object) -> None:
    """Refuse a kind of device, or a precision, that would fail late or give other numbers."""
    if device == "mps":
        raise ExframeError("Apple's MPS has no float64, which the tails need. Set trainer.accelerator to cpu.")
    if precision in ("16-true", "bf16-true"):
        raise ExframeError(
            f"trainer.precision {precision} would round the targets and thresholds, and so change the events. "
            f"Use {str(precision).replace('true', 'mixed')}."
        )


def launch(trainer: Mapping[str, Any]) -> torch.device:
    """Start or join the processes that the Trainer settings ask for, and return this one's device.

    It happens before anything is read or written, so that the ranks can agree on folders and on errors.
    """
    try:
        fabric = Fabric(**hardware(trainer))
    except (RuntimeError, ValueError, TypeError) as error:
        reason = " ".join(str(error).split())
        raise ExframeError(f"trainer.accelerator and trainer.devices do not fit this machine: {reason}") from error
    launcher = fabric.strategy.launcher
    left_to_trainer = any(word in str(trainer.get("strategy")).lower() for word in _STARTED_BY_TRAINER)
    if launcher and not launcher.is_interactive_compatible and not left_to_trainer and not dist.is_initialized():
        fabric.launch()
        # A gloo thread needs the GIL to free its last tensor, and aborts the process if Python is ending by then.
        # The pause lets it finish; destroying the group does not, as long as anything refers to it.
        atexit.register(time.sleep, 0.2)
    return fabric.device


def on_first(action: Callable[[], T]) -> T:
    """Run `action` on rank 0 alone. Every rank gets its result, or its `ExframeError`."""
    if size() == 1:
        return action()
    outcome: list[Any] = [None, None]
    if rank() == 0:
        try:
            outcome[0] = action()
        except ExframeError as error:
            outcome[1] = str(error)
    dist.broadcast_object_list(outcome)
    if outcome[1] is not None:
        raise ExframeError(outcome[1])
    return outcome[0]


def gather(value: T) -> list[T]:
    """Every rank's value, in the order of the ranks."""
    if size() == 1:
        return [value]
    values: list[Any] = [None] * size()
    dist.all_gather_object(values, value)
    return values


def total(values: torch.Tensor) -> torch.Tensor:
    """The sum over ranks, in place."""
    if size() > 1:
        dist.all_reduce(values)
    return values


def anyone(flags: list[bool], device: torch.device) -> list[bool]:
    """Whether each flag is set on any rank."""
    return [bool(count) for count in total(torch.tensor(flags, device=device).int()).tolist()] if size() > 1 else flags


def reaching(loss: torch.Tensor, weights: Iterable[torch.Tensor]) -> torch.Tensor:
    """The loss, such that its backward pass visits every weight, also one that a step did not use.

    DDP waits for all of them, and its `find_unused_parameters` would search the graph at every step.
    """
    return _Reach.apply(loss, *(weight for weight in weights if weight.requires_grad))


class _Reach(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, loss: torch.Tensor, *weights: torch.Tensor) -> torch.Tensor:
        ctx.count = len(weights)
        return loss.clone()

    @staticmethod
    def backward(ctx: Any, gradient: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        return gradient, *[None] * ctx.count
