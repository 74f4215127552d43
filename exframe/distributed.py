"""Working as one of several processes. With a single process every function is a plain call."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from exframe.errors import ExframeError
from exframe.hardware import launch as launch

T = TypeVar("T")


def rank() -> int:
    """This process's number."""
    return dist.get_rank() if dist.is_initialized() else 0


def size() -> int:
    """How many processes there are."""
    return dist.get_world_size() if dist.is_initialized() else 1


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
