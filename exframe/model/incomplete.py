"""The incomplete gamma and beta functions, as the logs of both tails, with the gradients that torch lacks."""

import math

import torch
from torch import Tensor

from exframe.model.law import Pair, both_tails, log_chance
from exframe.model.tensors import differenced, on_host

# Pairs of terms in the continued fraction where the parameters cannot be looked at. They serve values up to 10,000.
_TERMS = 120


def gamma_log_tails(shape: Tensor, x: Tensor) -> Pair:
    """ln P(G <= x) and ln P(G > x) for a gamma variable G of scale 1, and x > 0."""
    fixed, upper = x.detach(), x > shape

    def of_shape(log_shape: Tensor) -> Tensor:
        a = log_shape.exp()
        tail = torch.where(upper, torch.special.gammaincc(a, fixed), torch.special.gammainc(a, fixed))
        # Where the tail underflows, the first term of its expansion is right to a few digits.
        far = _log_kernel(a, fixed) - torch.where(upper, fixed - a + 1, a - fixed * a / (a + 1)).log()
        return torch.where(tail > torch.finfo(x.dtype).tiny ** 0.9, log_chance(tail), far)

    log_tail = differenced(of_shape, shape.log())
    if x.requires_grad:
        slope = (_log_kernel(shape, x) - log_tail).detach().clamp_max(x.detach().maximum(shape.detach()).log1p()).exp()
        log_tail = log_tail + torch.where(upper, -slope, slope) * (x / fixed - 1)
    return both_tails(log_tail, upper)


def beta_log_tails(a: Tensor, b: Tensor, log_x: Tensor, log_rest: Tensor) -> Pair:
    """ln P(B <= x) and ln P(B > x) for a beta variable B, from ln x and ln(1 - x) (DLMF 8.17.22)."""
    front = a * log_x + b * log_rest + torch.lgamma(a + b) - torch.lgamma(a) - torch.lgamma(b)
    # The continued fraction converges quickly on the side of the smaller tail.
    upper = log_x.exp() > (a + 1) / (a + b + 2)
    a, b, x = torch.where(upper, b, a), torch.where(upper, a, b), torch.where(upper, log_rest, log_x).exp()
    fraction, total = torch.ones_like(x), a + b
    for m in range(_terms(a, b), -1, -1):
        middle = a + 2 * m
        fraction = 1 - (a + m) * (total + m) * x / (middle * (middle + 1) * fraction)
        if m:
            fraction = 1 + m * (b - m) * x / (middle * (middle - 1) * fraction)
    return both_tails((front - log_chance(a * fraction)).clamp_max(0), upper)


def _log_kernel(shape: Tensor, x: Tensor) -> Tensor:
    """ln of x times the gamma density."""
    return shape * x.log() - x - torch.lgamma(shape)


def _terms(a: Tensor, b: Tensor) -> int:
    """Enough for ten digits."""
    if a.is_meta or not a.numel():
        return 1
    if not on_host(a):
        return _TERMS
    small, large = (float(part.detach().nan_to_num(1, 1).max()) for part in (a.minimum(b), a.maximum(b)))
    return math.ceil(min(36, 4 + 3 * large**0.5) + 4 * min(small, 1e6) ** (1 / 3))
