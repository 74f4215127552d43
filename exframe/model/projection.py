"""The linear layer between features and a head's raw outputs, and the links from those to parameters."""

import contextlib
import math

import torch
from torch import nn

SMALLEST_SCALE = 1e-3


class Projection(nn.Linear):
    """Features (..., F) to raw outputs (..., lead, outputs), in float32 or better under any mixed precision.

    The weights start small, so that the first forecasts are close to those of the bias.
    """

    def __init__(self, features: int, leads: int, start: torch.Tensor) -> None:
        super().__init__(features, leads * len(start))
        self.leads = leads
        with torch.no_grad():
            self.weight.mul_(0.1)
            self.bias.copy_(start.repeat(leads))

    def forward(self, features: torch.Tensor, first: int | None = None) -> torch.Tensor:
        """All the outputs for each lead, or only the `first` few."""
        dtype = torch.promote_types(self.weight.dtype, torch.float32)
        weight, bias = self.weight.to(dtype), self.bias.to(dtype)
        if first is not None:
            weight, bias = (part.unflatten(0, (self.leads, -1))[:, :first].flatten(0, 1) for part in (weight, bias))
        with full_precision(features.device):
            return nn.functional.linear(features.to(dtype), weight, bias).unflatten(-1, (self.leads, -1))


def full_precision(device: torch.device) -> contextlib.AbstractContextManager:
    """A block without autocast: bfloat16 has three digits, too few for a forecast."""
    if torch.amp.is_autocast_available(device.type):
        return torch.autocast(device.type, enabled=False)
    return contextlib.nullcontext()


def positive(raw: torch.Tensor) -> torch.Tensor:
    """A scale, at least a thousandth of the target's spread."""
    return nn.functional.softplus(raw) + SMALLEST_SCALE


def raw_positive(value: float) -> float:
    """The raw output that `positive` turns into about `value`."""
    value = max(value, SMALLEST_SCALE)
    return value + math.log(-math.expm1(-value))


def chance(raw: torch.Tensor) -> torch.Tensor:
    """A probability that is never exactly 0 or 1."""
    margin = max(1e-13, torch.finfo(raw.dtype).eps)
    return between(raw, margin, 1 - margin)


def between(raw: torch.Tensor, low: float, high: float) -> torch.Tensor:
    """A value between two limits."""
    return low + (high - low) * raw.sigmoid()


def raw_between(value: float, low: float = 0.0, high: float = 1.0) -> float:
    """The raw output that `between` turns into `value`, kept a little off the limits."""
    share = min(max((value - low) / (high - low), 1e-3), 1 - 1e-3)
    return math.log(share / (1 - share))
