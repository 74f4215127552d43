"""Convolutions on the cube, and the U-Net made of them (Collard et al. 2025, Table 6)."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import nn
from torch.nn import functional

from .faces import Faces, Halo

_SLOPE = 0.25


class CubeConv(nn.Module):
    """A convolution with one kernel for the equatorial faces and one for the polar, then PReLU.

    The dilation is at most the face's size, so that the halo comes from the neighbouring faces.
    """

    def __init__(self, size: int, inputs: int, outputs: int, dilation: int = 1, kernel: int = 3) -> None:
        super().__init__()
        dilation = min(dilation, size)
        self.halo = Halo(size, dilation) if kernel > 1 else nn.Identity()
        self.equator = nn.Conv2d(inputs, outputs, kernel, dilation=dilation)
        self.poles = nn.Conv2d(inputs, outputs, kernel, dilation=dilation)
        self.slope = nn.Parameter(torch.full((outputs,), _SLOPE))

    def forward(self, faces: Faces) -> Faces:
        equator, poles = self.halo(faces)
        faces = Faces(self.equator(equator), self.poles(poles))
        return faces.map(lambda part: _PReLU.apply(part, self.slope.to(part.dtype)))


class _PReLU(torch.autograd.Function):
    """PReLU with a backward pass made of vectorised steps. On a CPU, torch's own costs a tenth of the convolutions."""

    @staticmethod
    def forward(ctx: Any, values: torch.Tensor, slope: torch.Tensor) -> torch.Tensor:
        ctx.save_for_backward(values, slope)
        return functional.prelu(values, slope)

    @staticmethod
    def backward(ctx: Any, gradient: torch.Tensor) -> Any:
        values, slope = ctx.saved_tensors
        work = values.clamp_max(0).mul_(gradient)
        of_slope = work.sum((0, 2, 3))
        torch.ops.aten.threshold_backward(gradient, values, 0, grad_input=work)
        return work.lerp_(gradient, slope[:, None, None]), of_slope


def stack(size: int, inputs: int, layers: Sequence[tuple[int, int]]) -> nn.Sequential:
    """3 x 3 convolutions in a row, each given as (outputs, dilation)."""
    widths = [inputs, *(outputs for outputs, _ in layers)]
    return nn.Sequential(*(CubeConv(size, width, *layer) for width, layer in zip(widths, layers, strict=False)))


class UNet(nn.Module):
    """Keeps the face size and `widths[0]` channels. Each further width adds a level of half the size."""

    def __init__(self, size: int, widths: Sequence[int]) -> None:
        super().__init__()
        top, *lower = widths
        self.lower = _Level(size, top, lower) if lower else None
        self.up = stack(size, 2 * top if lower else top, [(top, 1), (top, 2), (top, 1)])

    def forward(self, faces: Faces) -> Faces:
        return self.up(faces if self.lower is None else faces.join(self.lower(faces)))


class _Level(nn.Module):
    """Halves the faces, works on them, and returns to the size and the channels of the level above."""

    def __init__(self, size_above: int, above: int, widths: Sequence[int]) -> None:
        super().__init__()
        self.size_above, self.size = size_above, (size_above + 1) // 2
        width, *lower = widths
        self.down = stack(self.size, above, [(width, 1), (width, 2)] if lower else [(width, 1), (width, 4), (above, 8)])
        self.lower = _Level(self.size, width, lower) if lower else None
        self.up = stack(self.size, 2 * width, [(width, 1), (width, 2), (above, 4)] if lower else [])

    def forward(self, faces: Faces) -> Faces:
        faces = self.down(faces.map(self._halve))
        if self.lower is not None:
            faces = self.up(faces.join(self.lower(faces)))
        return faces.map(lambda part: functional.interpolate(part, self.size_above, mode="nearest-exact"))

    def _halve(self, part: torch.Tensor) -> torch.Tensor:
        if self.size_above % 2:
            return functional.max_pool2d(part, 3, 2, padding=1)
        return functional.max_pool2d(part, 2)
