"""The Rice law's CDF, which torch lacks, as a normal score read from a table.

For Y = |a + Z|, with Z standard normal in the plane, P(Y > b) is Marcum's Q(a, b). Written as Phi(-(b - a + c)), the
correction c is small and smooth in ln a and ln b, so interpolating it keeps the relative error small in both tails.
"""

import functools

import numpy as np
import torch
from torch import Tensor

from exframe.model.quadrature import legendre
from exframe.model.tensors import constant

# The table spans ln a and ln b from -SPAN to SPAN. Beyond, c changes by under 1e-5 wherever a tail exceeds 1e-10.
SPAN = 12.0
_COMPUTED, _STORED = 145, 1024


def correction(points: Tensor) -> Tensor:
    """c at `points` (2, ...), which hold ln b and ln a divided by SPAN."""
    table = constant(_corrections, points)[None, None]
    if points.requires_grad and not points.is_cpu and torch.are_deterministic_algorithms_enabled():
        # On CUDA, the gradient of grid_sample refuses to run then.
        return _interpolated(table.flatten(), points)
    flat = points.reshape(1, 2, 1, -1).permute(0, 2, 3, 1)
    found = torch.nn.functional.grid_sample(table, flat, padding_mode="border", align_corners=True)
    return found.reshape(points.shape[1:])


def _interpolated(cells: Tensor, points: Tensor) -> Tensor:
    """What grid_sample gives, by plain indexing."""
    at = ((points + 1) * ((_STORED - 1) / 2)).clamp(0, _STORED - 1)
    low = at.detach().nan_to_num().floor().clamp_max(_STORED - 2)
    (across, down), (column, row) = at - low, low.long()
    first = row * _STORED + column
    above, below = (cells[corner].lerp(cells[corner + 1], across) for corner in (first, first + _STORED))
    return above.lerp(below, down)


@functools.cache
def _corrections() -> np.ndarray:
    """The smaller tail by quadrature of the density, in logs, on a coarse grid; then refined by a quintic spline."""
    from scipy.interpolate import RectBivariateSpline
    from scipy.special import i0e, ndtri_exp

    coarse, fine = np.linspace(-SPAN, SPAN, _COMPUTED), np.linspace(-SPAN, SPAN, _STORED)
    a, b = np.exp(coarse)[:, None, None], np.exp(coarse)[None, :, None]
    side = np.where(b > np.hypot(a, 1), 1.0, -1.0)
    gap = side * (b - a)
    length = np.sqrt(gap**2 + 60) - gap
    length = np.where(side > 0, length, np.minimum(length, b))
    nodes, weights = legendre(24)
    step = length * nodes
    x = b + side * step
    scaled = (length * weights * x * i0e(a * x) * np.exp(-gap * step - step**2 / 2)).sum(-1, keepdims=True)
    found = side * (-ndtri_exp(np.log(scaled) - gap**2 / 2) - gap)
    return RectBivariateSpline(coarse, coarse, found[..., 0], kx=5, ky=5)(fine, fine)
