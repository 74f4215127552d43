"""Fields on the cube as convolutions want them, and their halos."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

from exframe.sphere.cube import Cube


class Faces(NamedTuple):
    """N fields as images, channels last in memory: `equator` (N * 4, C, n, n) and `poles` (N * 2, C, n, n).

    The southern face is held mirrored, so that one polar kernel sees both poles alike.
    """

    equator: torch.Tensor
    poles: torch.Tensor

    @classmethod
    def of(cls, cells: torch.Tensor, size: int) -> "Faces":
        """From (N, cell, C)."""
        equator, south, north = cells.unflatten(1, (6, size, size)).split([4, 1, 1], dim=1)
        poles = torch.cat([south.flip(2), north], dim=1)
        return cls(*(part.contiguous().flatten(0, 1).permute(0, 3, 1, 2) for part in (equator, poles)))

    def cells(self) -> torch.Tensor:
        """The inverse of `of`."""
        equator = self.equator.permute(0, 2, 3, 1).unflatten(0, (-1, 4))
        south, north = self.poles.permute(0, 2, 3, 1).unflatten(0, (-1, 2)).split(1, dim=1)
        return torch.cat([equator, south.flip(2), north], dim=1).flatten(1, 3)

    def map(self, function: Callable[[torch.Tensor], torch.Tensor]) -> "Faces":
        """Treat all six faces alike."""
        return Faces(function(self.equator), function(self.poles))

    def join(self, other: "Faces") -> "Faces":
        """The channels of both."""
        return Faces(*(torch.cat(pair, dim=1) for pair in zip(self, other, strict=True)))


class Halo(nn.Module):
    """Pads faces of `size` cells with `depth` cells from their neighbours."""

    def __init__(self, size: int, depth: int) -> None:
        super().__init__()
        self.depth = depth
        held = np.arange(6 * size**2).reshape(6, size, size)
        held[4] = held[4, ::-1].copy()
        source = held.ravel()[Cube(size).halo(depth)]
        source[4] = source[4, ::-1].copy()
        rim = np.ones(source.shape, dtype=bool)
        rim[:, depth:-depth, depth:-depth] = False
        # Both are positions in the padded faces.
        place, source = np.flatnonzero(rim), np.flatnonzero(~rim)[source[rim]]
        # 0 is the equator and 1 the poles, which do not touch each other.
        polar = 4 * (size + 2 * depth) ** 2
        self.routes = ((0, 0), (0, 1), (1, 0))
        for to, origin in self.routes:
            chosen = (place // polar == to) & (source // polar == origin)
            pairs = np.stack([place[chosen] % polar, source[chosen] % polar])
            self.register_buffer(f"route_{to}{origin}", torch.as_tensor(pairs), persistent=False)

    def forward(self, faces: Faces) -> Faces:
        routes = [(to, origin, *self.get_buffer(f"route_{to}{origin}")) for to, origin in self.routes]
        return Faces(*_Pad.apply(*faces, self.depth, routes))


class _Pad(torch.autograd.Function):
    """Copies the interiors whole and indexes only the rims. Autograd would scatter every cell into zeros.

    The backward pass works in the gradients it is given, so the result may feed one convolution and nothing else.
    """

    @staticmethod
    def forward(ctx: Any, equator: torch.Tensor, poles: torch.Tensor, depth: int, routes: list[Any]) -> Any:
        fields, channels, side = len(poles) // 2, poles.shape[1], poles.shape[-1] + 2 * depth
        padded = [part.new_empty(len(part), side, side, channels) for part in (equator, poles)]
        for whole, part in zip(padded, (equator, poles), strict=True):
            whole[:, depth:-depth, depth:-depth] = part.permute(0, 2, 3, 1)
        starts = [torch.arange(fields, device=poles.device)[:, None] * (faces * side**2) for faces in (4, 2)]
        ctx.depth = depth
        ctx.routes = [
            (to, origin, (starts[to] + place).flatten(), (starts[origin] + source).flatten())
            for to, origin, place, source in routes
        ]
        cells = [whole.view(-1, channels) for whole in padded]
        for to, origin, place, source in ctx.routes:
            cells[to].index_copy_(0, place, cells[origin].index_select(0, source))
        return tuple(whole.permute(0, 3, 1, 2) for whole in padded)

    @staticmethod
    def backward(ctx: Any, *gradients: torch.Tensor) -> Any:
        padded = [whole.permute(0, 2, 3, 1).contiguous() for whole in gradients]
        cells, inner = [whole.flatten(0, 2) for whole in padded], slice(ctx.depth, -ctx.depth)
        for to, origin, place, source in ctx.routes:
            cells[origin].index_add_(0, source, cells[to].index_select(0, place))
        return *(whole[:, inner, inner].permute(0, 3, 1, 2) for whole in padded), None, None
