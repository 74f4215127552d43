"""A multilayer perceptron on each site's own inputs. It takes any data."""

import math
from collections.abc import Sequence
from typing import Literal

import torch
from torch import nn

from exframe.data.datamodule import Batch
from exframe.data.description import Description, Input
from exframe.errors import ExframeError
from exframe.model.backbone import Backbone, masked

_ACTIVATIONS = {"relu": nn.ReLU, "gelu": nn.GELU, "elu": nn.ELU, "silu": nn.SiLU, "tanh": nn.Tanh}
_SMALLEST_SPREAD = 0.01


class MLP(Backbone):
    """Dense layers on all of a site's inputs, flattened. An ensemble enters as its mean and log spread.

    Args:
        hidden: The width of each layer.
        activation: The function after each layer.
        dropout: The share of each layer's units dropped in training.
        skip: Also hand the head the inputs themselves, so that the layers learn only what a linear model misses.
    """

    def __init__(
        self,
        hidden: Sequence[int] = (128, 64),
        activation: Literal["relu", "gelu", "elu", "silu", "tanh"] = "silu",
        dropout: float = 0.0,
        skip: bool = True,
    ) -> None:
        super().__init__()
        if any(width < 1 for width in hidden) or not 0 <= dropout < 1:
            raise ExframeError(f"MLP has hidden {list(hidden)} and dropout {dropout}. Give widths above 0 and a share.")
        self.hidden, self.activation, self.dropout = tuple(hidden), activation, dropout
        self.skip = skip and bool(hidden)

    def build(self, description: Description) -> int:
        self.inputs = description.inputs
        width = inputs = sum(_width(spec) for spec in self.inputs.values())
        self.layers = nn.Sequential()
        for size in self.hidden:
            self.layers.extend([nn.Linear(width, size), _ACTIVATIONS[self.activation](), nn.Dropout(self.dropout)])
            width = size
        return width + inputs * self.skip

    def forward(self, batch: Batch) -> torch.Tensor:
        flat = torch.cat([_flatten(batch[name], spec) for name, spec in self.inputs.items()], -1)
        features = self.layers(flat)
        return torch.cat([features, flat.to(features.dtype)], -1) if self.skip else features


def _width(spec: Input) -> int:
    sizes = [2 if dim == "member" else size for dim, size in zip(spec.dims, spec.shape, strict=True)]
    return math.prod(sizes) * (1 + spec.missing)


def _flatten(values: torch.Tensor, spec: Input) -> torch.Tensor:
    if "member" in spec.dims:
        axis = 2 + spec.dims.index("member")
        mean = values.nanmean(axis, keepdim=True)
        # Divided by n - 1, so that a larger ensemble than the one trained on has the same spread on average.
        degrees = (values.isfinite().sum(axis, keepdim=True) - 1).clamp_min(1)
        spread = ((values - mean).square().nansum(axis, keepdim=True) / degrees).sqrt()
        values = torch.cat([mean, (spread + _SMALLEST_SPREAD).log() + 0 * mean], axis)
    flat = values.reshape(*values.shape[:2], -1)
    return masked(flat) if spec.missing else flat
