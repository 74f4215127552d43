"""Random numbers that depend only on each sample's seed.

A sample gets the same noise whatever its batch, rank or device. The model changes the seeds with the run's seed
and with each training epoch, and keeps them fixed when it forecasts.
"""

import math
from collections.abc import Sequence

import torch

# The constants of SplitMix64 (Steele, Lea and Flood 2014), as signed integers.
_STEP, _FIRST, _SECOND = -7046029254386353131, -4658895280553007687, -7723592293110705685


def reseed(seed: torch.Tensor, stream: int | torch.Tensor) -> torch.Tensor:
    """Seeds for an independent stream, such as one for each layer or member. A tensor of streams broadcasts."""
    return _scramble(_scramble(seed) + stream)


def uniform(seed: torch.Tensor, shape: Sequence[int]) -> torch.Tensor:
    """Float32 numbers in the open interval (0, 1), of shape (*seed.shape, *shape)."""
    counter = torch.arange(1, math.prod(shape) + 1, device=seed.device) * _STEP
    bits = _shift(_scramble(seed.unsqueeze(-1) + counter), 41)
    return bits.float().add_(0.5).mul_(2.0**-23).reshape(*seed.shape, *shape)


def normal(seed: torch.Tensor, shape: Sequence[int]) -> torch.Tensor:
    """Standard normal float32 numbers, of shape (*seed.shape, *shape)."""
    return uniform(seed, shape).mul_(2).sub_(1).erfinv_().mul_(math.sqrt(2))


def _scramble(x: torch.Tensor) -> torch.Tensor:
    x = (x ^ _shift(x, 30)).mul_(_FIRST)
    x = (x ^ _shift(x, 27)).mul_(_SECOND)
    return x ^ _shift(x, 31)


def _shift(x: torch.Tensor, bits: int) -> torch.Tensor:
    """A logical right shift; torch's own keeps the sign."""
    return (x >> bits).bitwise_and_((1 << (64 - bits)) - 1)
