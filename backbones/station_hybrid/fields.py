"""The branches for a weather model's patches (Baggio and Muzy 2026, section 3.3.2)."""

import math
from collections.abc import Sequence

import torch
from torch import nn

from exframe.data.description import Description, Input
from exframe.errors import ExframeError, suggest

from .layers import ContextEncoder, Recurrent

_CONTEXT = 16
_FILTERS = 6


class FieldBranch(nn.Module):
    """A convolution over each lead's patch, then an LSTM over the leads, which also sees the encoded context."""

    def __init__(
        self, convolution: nn.Module, features: int, context: int, hidden: int, layers: int, dropout: float
    ) -> None:
        super().__init__()
        self.convolution = convolution
        self.encoder = ContextEncoder(context, _CONTEXT)
        self.recurrent = Recurrent(features + _CONTEXT, hidden, layers, dropout)

    def forward(self, patches: torch.Tensor, context: torch.Tensor) -> torch.Tensor:
        """From (batch, lead, channel, [level,] y, x) and (batch, context) to (batch, hidden)."""
        features = self.convolution(patches.flatten(0, 1)).flatten(1).unflatten(0, patches.shape[:2])
        encoded = self.encoder(context).unsqueeze(1).expand(-1, patches.shape[1], -1)
        return self.recurrent(torch.cat([features, encoded], -1))


def gridded_inputs(description: Description) -> dict[str, Input]:
    """The weather models' patches."""
    return {name: item for name, item in description.inputs.items() if item.dims[-2:] == ("y", "x")}


def field_branches(
    description: Description,
    context_size: int,
    hidden: int,
    layers: int,
    dropout: float,
    names: Sequence[str] | None = None,
) -> dict[str, nn.Module]:
    """A branch for each gridded input, or for those in `names`. One with levels has a single LSTM layer."""
    gridded = gridded_inputs(description)
    for name in names or ():
        if name not in gridded:
            remedy = suggest(name, gridded) if gridded else "Add it to data.forecasts."
            raise ExframeError(f"StationHybrid's weather_models names '{name}', which the data lacks. {remedy}")
    branches: dict[str, nn.Module] = {}
    for name, item in gridded.items():
        if names is None or name in names:
            make, depth = (_volume, 1) if "level" in item.dims else (_surface, layers)
            branches[name] = FieldBranch(*make(item), context_size, hidden, depth, dropout)
    return branches


def _surface(item: Input) -> tuple[nn.Module, int]:
    """Kernel 2 and stride 1, then means over 2 by 2 cells; and the number of features."""
    kernel = min(2, item.size("x"))
    convolution = nn.Conv2d(item.size("channel"), _FILTERS, kernel)
    cells = max(1, item.size("x") // 2) ** 2
    return nn.Sequential(convolution, nn.SiLU(), nn.AvgPool2d(kernel)), _FILTERS * cells


def _volume(item: Input) -> tuple[nn.Module, int]:
    """Kernel 2 and stride 2. Odd sides are padded, since their last level, row and column would otherwise be unseen."""
    sides = item.shape[2:]
    padding = (sides[0] % 2, sides[1] % 2, sides[2] % 2)
    convolution = nn.Conv3d(item.size("channel"), _FILTERS, 2, stride=2, padding=padding)
    return nn.Sequential(convolution, nn.SiLU()), _FILTERS * math.prod((side + 1) // 2 for side in sides)
