"""The station graph."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import nn

from exframe import geodesy
from exframe.data.description import Sites

# Stations closer than this share of the radius count as one place, so that no weight is infinite.
_NEAR = 1 / 30


@dataclass(frozen=True)
class Graph:
    """Directed edges, sorted by `receiver`, with a `weight` in (0, 1] for each."""

    sender: torch.Tensor
    receiver: torch.Tensor
    weight: torch.Tensor


class Graphs(nn.Module):
    """The graph of the training sites, and that of the other stations last seen."""

    sender: torch.Tensor
    receiver: torch.Tensor
    weight: torch.Tensor

    def __init__(self, sites: Sites, radius: float) -> None:
        super().__init__()
        self.count, self.radius = len(sites), radius
        position = torch.tensor(np.column_stack([sites.latitude, sites.longitude]), dtype=torch.float32, device="cpu")
        for name, values in vars(connect(position, radius)).items():
            self.register_buffer(name, values, persistent=False)
        self._other: tuple[torch.Tensor, Graph] | None = None

    def forward(self, position: torch.Tensor) -> Graph:
        """The graph of the stations at `position` (S, 2)."""
        # Comparing positions would make a training step wait for the device, and cannot be exported.
        if len(position) == self.count and (self.training or torch.compiler.is_exporting()):
            return Graph(self.sender, self.receiver, self.weight)
        key = position.nan_to_num(1e3)
        if self._other is None or self._other[0].device != key.device or not self._other[0].equal(key):
            # Tensors made while forecasting could not serve a later training step.
            with torch.inference_mode(False):
                self._other = key.clone(), connect(position, self.radius)
        return self._other[1]


def connect(position: torch.Tensor, radius: float) -> Graph:
    """Join the stations (S, 2: latitude, longitude) that lie within `radius` km, and each station to itself.

    The weight is `near / max(distance, near)`, where `near` is a thirtieth of the radius. A self-loop has
    the least weight, because a layer sees the station's own features anyway. A station without a position has its
    self-loop only, and so has every station if the radius is 0.
    """
    latitude, longitude = position.double().cpu().numpy().T
    located = np.flatnonzero(np.isfinite(latitude + longitude) & (radius > 0))
    tree = KDTree(geodesy.unit_vectors(latitude[located], longitude[located]))
    first, second = located[tree.query_pairs(geodesy.chord(radius), output_type="ndarray")].T
    distance = geodesy.distance(latitude[first], longitude[first], latitude[second], longitude[second])
    weight = _NEAR * radius / np.maximum(distance, _NEAR * radius)

    own = np.arange(len(position))
    sender, receiver = np.concatenate([first, second, own]), np.concatenate([second, first, own])
    weight = np.concatenate([weight, weight, np.full(len(own), _NEAR)]).astype(np.float32)
    order = np.lexsort([sender, receiver])
    return Graph(*(torch.as_tensor(values[order], device=position.device) for values in (sender, receiver, weight)))
