"""The linear layer between features and a head's raw outputs, and the links from those to parameters."""

import contextlib
import math

import torch
from torch import nn

SMALLEST_SCALE = 1e-3


class Projection(nn.Linear):
    """Features (..., F) to raw outputs (..., lead, outputs), in float32 or better under any mixed precision.

    The weights start small, so that the first forecasts are close to those of the bias. Once anchored, the outputs
    are those of the simple model, `start` (lead, outputs, 1 + term), plus the network's times `gain` (lead, outputs).
    """

    start: torch.Tensor
    gain: torch.Tensor

    def __init__(self, features: int, leads: int, start: torch.Tensor) -> None:
        super().__init__(features, leads * len(start))
        self.leads, self.anchored = leads, False
        with torch.no_grad():
            self.weight.mul_(0.1)
            self.bias.copy_(start.repeat(leads))

    def anchor(self, features: int, of_lead: int, terms: int) -> None:
        """Take the features that `Start` makes. The backbone's `features` end with `of_lead` for each lead."""
        self.anchored, self.sizes = True, [features - self.leads * of_lead, self.leads * of_lead, 1, self.leads * terms]
        weight, bias = self.weight.detach(), self.bias.detach().view(self.leads, -1)
        self.register_buffer("start", nn.functional.pad(bias.unsqueeze(-1), (0, terms)))
        self.register_buffer("gain", torch.ones_like(bias))
        self.weight, self.bias = nn.Parameter(weight[:, : self.sizes[0]].clone()), nn.Parameter(0 * bias.flatten())
        self.shared = nn.Parameter(weight[: bias.shape[1], :of_lead].clone()) if of_lead else None

    def forward(self, features: torch.Tensor, first: int | None = None) -> torch.Tensor:
        """All the outputs for each lead, or only the `first` few."""
        dtype = torch.promote_types(self.weight.dtype, torch.float32)
        weight, bias = (part.to(dtype).unflatten(0, (self.leads, -1))[:, :first] for part in (self.weight, self.bias))
        features, linear = features.to(dtype), nn.functional.linear
        with full_precision(features.device):
            if not self.anchored:
                return linear(features, weight.flatten(0, 1), bias.flatten()).unflatten(-1, (self.leads, -1))
            common, own, trust, _ = features.split(self.sizes, -1)
            learned = linear(common, weight.flatten(0, 1)).unflatten(-1, bias.shape) + trust.unsqueeze(-1) * bias
            if self.shared is not None:
                learned = learned + linear(own.unflatten(-1, (self.leads, -1)), self.shared[:first].to(dtype))
            return torch.addcmul(self.simple(features, first), self.gain[:, :first].to(dtype), learned)

    def simple(self, features: torch.Tensor, first: int | None = None) -> torch.Tensor:
        """The outputs of the simple model alone."""
        terms = features[..., -self.sizes[-1] :].detach().unflatten(-1, (self.leads, -1))
        start = self.start[:, :first].to(terms.dtype)
        with full_precision(features.device):
            return start[..., 0] + torch.einsum("...lt,lot->...lo", terms, start[..., 1:])

    def trust(self, features: torch.Tensor) -> torch.Tensor:
        """The weight that the network has beside the simple model, (...)."""
        return features[..., -self.sizes[-1] - 1].detach()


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
