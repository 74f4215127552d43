"""The station graph."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.spatial import KDTree

from exframe import geodesy

# Stations closer than this share of the radius count as one place, so that no weight is infinite.
_NEAR = 1 / 30


@dataclass(frozen=True)
class Graph:
    """Directed edges, sorted by `receiver`, with a `weight` in (0, 1] for each."""

    sender: torch.Tensor
    receiver: torch.Tensor
    weight: torch.Tensor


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
