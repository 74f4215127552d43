"""Shorter ways through the work that surrounds every training step, which is a tenth of a small model's step."""

import contextlib
import importlib
import inspect
import math
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from lightning import Callback
from lightning.pytorch.callbacks import TQDMProgressBar
from lightning.pytorch.profilers import PassThroughProfiler
from torch.optim import Optimizer

_NOTHING = contextlib.nullcontext()
_ONE = torch.ones((), dtype=torch.float32, device="cpu")
_STEP_HOOKS = (
    "on_train_batch_start",
    "on_before_zero_grad",
    "on_before_backward",
    "on_after_backward",
    "on_before_optimizer_step",
    "on_train_batch_end",
)
# `torch.optim` deletes its attribute of this name.
_optimizers = importlib.import_module("torch.optim.optimizer")

Kind = TypeVar("Kind", bound=type[Callback])
Method = TypeVar("Method", bound=Callable[..., Any])


def with_known_signature(method: Method) -> Method:
    """Lightning inspects `training_step` anew before every step."""
    vars(method)["__signature__"] = inspect.signature(method)
    return method


def without_empty_hooks(kind: Kind) -> Kind:
    """Spare a callback the calls of the step's hooks that it does not use. Lightning passes over one that is None."""
    for name in _STEP_HOOKS:
        if getattr(kind, name) is getattr(Callback, name):
            setattr(kind, name, None)
    return kind


@without_empty_hooks
class Bar(TQDMProgressBar):
    """Lightning's default bar redraws so often that it slows a small model by several per cent."""

    def __init__(self) -> None:
        super().__init__(refresh_rate=20)


class NoProfiler(PassThroughProfiler):
    """Lightning's default profiler measures nothing, but starts a generator for each of a step's sixty hooks."""

    def profile(self, action_name: str) -> Any:
        return _NOTHING


class AdamW(torch.optim.AdamW):
    """PyTorch's fused AdamW for the CPU, with the same state and results. Its checks cost more than its kernel."""

    def zero_grad(self, set_to_none: bool = True) -> None:
        if not set_to_none:
            super().zero_grad(set_to_none)
            return
        for group in self.param_groups:
            for weight in group["params"]:
                weight.grad = None

    def step(self, closure: Any = None) -> Any:
        hooks = (
            self._optimizer_step_pre_hooks,
            self._optimizer_step_post_hooks,
            _optimizers._global_optimizer_pre_hooks,
            _optimizers._global_optimizer_post_hooks,
        )
        watched = any(hooks) or torch.autograd._profiler_enabled()
        return (self.profile_hook_step(AdamW._step) if watched else AdamW._step)(self, closure)

    # PyTorch would otherwise wrap every step for hooks and profilers, whether there are any or not.
    step.hooked = True  # type: ignore[attr-defined]

    def _step(self, closure: Any = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        with torch.no_grad():
            for group in self.param_groups:
                if weights := [weight for weight in group["params"] if weight.grad is not None]:
                    self._update(weights, group)
        return loss

    def _update(self, weights: list[Any], group: dict[str, Any]) -> None:
        states = [self.state[weight] or self._first_state(weight) for weight in weights]
        means, squares, steps = ([state[key] for state in states] for key in ("exp_avg", "exp_avg_sq", "step"))
        options = {key: group[key] for key in ("lr", "weight_decay", "eps", "amsgrad", "maximize")}
        options["beta1"], options["beta2"] = group["betas"]
        torch._foreach_add_(steps, _ONE, alpha=1)
        torch._fused_adamw_(weights, [weight.grad for weight in weights], means, squares, [], steps, **options)

    def _first_state(self, weight: torch.Tensor) -> dict[str, torch.Tensor]:
        moments = {key: torch.zeros_like(weight) for key in ("exp_avg", "exp_avg_sq")}
        self.state[weight] = {"step": torch.zeros_like(_ONE), **moments}
        return self.state[weight]


def clip_on_cpu(optimizer: Optimizer, limit: float) -> None:
    """As `clip_grad_norm_`, but most steps only look at the norm, for which a CPU need not wait."""
    if weights := [weight for group in optimizer.param_groups for weight in group["params"] if weight.grad is not None]:
        norms = torch._foreach_norm([weight.grad for weight in weights])
        if not math.hypot(*map(torch.Tensor.item, norms)) + 1e-6 < 0.99 * limit:
            torch.nn.utils.clip_grads_with_norm_(weights, limit, torch.linalg.vector_norm(torch.stack(norms)))
