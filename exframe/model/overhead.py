"""Shorter ways through the work that surrounds every training step, which is a tenth of a small model's step."""

import contextlib
from typing import Any

import torch
from lightning.pytorch.profilers import PassThroughProfiler
from torch.optim import Optimizer

_NOTHING = contextlib.nullcontext()
_ONE = torch.ones((), dtype=torch.float32, device="cpu")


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
        norm = torch.linalg.vector_norm(torch.stack(torch._foreach_norm([weight.grad for weight in weights])))
        if not norm.item() + 1e-6 < 0.99 * limit:
            torch.nn.utils.clip_grads_with_norm_(weights, limit, norm)
