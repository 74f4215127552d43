"""Perlin noise on the sphere, with log-normal gradient lengths (Collard et al. 2025, appendix B.2)."""

import itertools

import numpy as np
import torch
from torch import nn
from torch.nn import functional

from exframe.model import noise

_CORNERS = np.array(list(itertools.product((0, 1), repeat=3)))
# Perlin noise is 0 at the lattice's nodes. Each frequency shifts its lattice, so that no place is quiet in all.
_SHIFT = np.sqrt([2.0, 3.0, 5.0])
_STOCK = 2**14


class Perlin(nn.Module):
    """Three-dimensional Perlin noise, read at `positions` (point, 3) on the unit sphere. It cannot have a seam.

    The lattice has `frequency` cells across the sphere's diameter. Its gradients have uniform directions and the
    lengths `exp(sigma * N(0, 1))`. The noise is scaled to a variance of 1 on average over the points.
    """

    gradient: torch.Tensor
    weight: torch.Tensor
    stock: torch.Tensor

    def __init__(self, positions: np.ndarray, frequency: float, sigma: float) -> None:
        super().__init__()
        self.register_buffer("stock", _stock(sigma), persistent=False)
        points = (positions + 1) / 2 * frequency + (_SHIFT * frequency) % 1
        nodes = np.floor(points).astype(np.int64)[:, None] + _CORNERS
        offset = points[:, None] - nodes
        near = 1 - abs(offset)
        # The noise is linear in the gradients: 24 fixed weights for each point, on the few nodes near the sphere.
        weight = (near**3 * (near * (6 * near - 15) + 10)).prod(-1, keepdims=True) * offset
        weight /= np.sqrt((weight**2).sum((1, 2)).mean() * np.exp(2 * sigma**2) / 3)
        used, node = np.unique(nodes @ (nodes.max() + 1) ** np.arange(2, -1, -1), return_inverse=True)
        self.nodes = len(used)
        gradient = node.reshape(-1, 8, 1) + self.nodes * np.arange(3)
        self.register_buffer("gradient", torch.as_tensor(gradient.reshape(-1, 24)), persistent=False)
        self.register_buffer("weight", torch.tensor(weight.reshape(-1, 24), dtype=torch.float32), persistent=False)

    def forward(self, seed: torch.Tensor, channels: int) -> torch.Tensor:
        """Independent fields for each of the N seeds, (N, point, channels)."""
        drawn = noise.uniform(seed, (self.nodes, channels)).mul_(_STOCK).long()
        table = self.stock.index_select(1, drawn.transpose(0, 1).flatten()).view(3 * self.nodes, -1)
        values = functional.embedding_bag(self.gradient, table, per_sample_weights=self.weight, mode="sum")
        return values.unflatten(1, (len(seed), channels)).transpose(0, 1)


def _stock(sigma: float) -> torch.Tensor:
    """Gradients to draw from, (3, count). As in Perlin's own table, a node then needs one random number, not four."""
    draws = noise.normal(torch.tensor(0), (4, _STOCK // 2))
    gradients = functional.normalize(draws[:3], dim=0) * (sigma * draws[3]).exp()
    return torch.cat([gradients, -gradients], dim=1)
