"""Summarising a station's neighbours by where they lie, so that any of them may be absent."""

import itertools
import math

import torch
from torch import nn

from exframe.model.backbone import SiteEmbedding

# The weight of the station's own value in each mean. It decides only where no neighbour has one.
_OWN_WEIGHT = 1e-4


class Neighbourhood(nn.Module):
    """Weighted means of the neighbours that are present, one for each of `sectors`.

    The weights are a softmax over the neighbours of a linear function of their offsets. At first each sector faces
    one way of the compass. Its coefficients then learn to follow the `state`, so that a sector can look upwind, and
    each of the `sites` learns which of its own neighbours to trust.
    """

    def __init__(self, neighbours: int, sectors: int, state: int, sites: int) -> None:
        super().__init__()
        self.sectors = sectors
        self.facing = nn.Linear(state, sectors * 4)
        # Random, so that the sectors differ where no positions are known.
        self.trust = SiteEmbedding(sites, sectors * neighbours, std=0.3)
        angle = torch.arange(sectors) * 2 * math.pi / sectors
        start = torch.stack([2 * angle.sin(), 2 * angle.cos(), torch.zeros(sectors), -torch.ones(sectors)], -1)
        with torch.no_grad():
            self.facing.weight.zero_()
            self.facing.bias.copy_(start.flatten())

    def forward(
        self, values: torch.Tensor, offsets: torch.Tensor, own: torch.Tensor, state: torch.Tensor, site: torch.Tensor
    ) -> torch.Tensor:
        """The means less the station's `own` values (batch, time, channel), as (batch, time, sector * channel).

        `values` (batch, neighbour, time, channel) may hold NaN. `offsets` (batch, neighbour, 3) are east, north, up.
        """
        count = values.shape[0]
        east, north, up = offsets.unbind(-1)
        geometry = torch.stack([east, north, up, torch.hypot(east, north)], 1)
        logits = self.trust(site).view(count, self.sectors, -1) + self.facing(state).view(count, -1, 4) @ geometry
        # Relative to the largest, so that the station's own weight is always negligible beside it.
        weights = (logits - logits.detach().amax(-1, keepdim=True)).exp()
        differences = (values - own.unsqueeze(1)).flatten(2)
        # 1 where there is a value and 0 for NaN, without the slower boolean kernels.
        present = (differences * 0).add_(1).nan_to_num_()
        means = (weights @ differences.nan_to_num_()) / (weights @ present + _OWN_WEIGHT)
        return means.view(count, self.sectors, *own.shape[1:]).transpose(1, 2).flatten(2)


def fill_gaps(own: torch.Tensor, neighbours: torch.Tensor | None) -> torch.Tensor:
    """A window (batch, time, channel) without NaN.

    A gap takes the last value before it, else the first after it, else the mean of the neighbours' latest values,
    else the training mean.
    """
    steps = list(own.unbind(1))
    for order in (range(len(steps)), reversed(range(len(steps)))):
        for source, gap in itertools.pairwise(order):
            steps[gap] = torch.where(steps[gap].isnan(), steps[source], steps[gap])
    filled = torch.stack(steps, 1)
    if neighbours is not None:
        filled = torch.where(filled.isnan(), neighbours[:, :, -1:].nanmean(1), filled)
    return filled.nan_to_num()
