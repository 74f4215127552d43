"""The mixed inverse Gaussian law of rain (Baggio and Muzy 2026, Eq. 80)."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints

from exframe.model.distribution_head import DistributionHead
from exframe.model.floored import Floored
from exframe.model.inversion import Axis
from exframe.model.law import Law, Pair, both_tails
from exframe.model.location_scale import LOG_ROOT_TWO_PI
from exframe.model.projection import chance, positive, raw_between, raw_positive


class InverseGaussian(Law):
    """The inverse Gaussian law with mean `mu` and variance mu³ / `shape`."""

    arg_constraints = {"mu": constraints.positive, "shape": constraints.positive}
    support = constraints.positive
    _logarithmic = True
    mu: Tensor
    shape: Tensor

    def _log_prob(self, x: Tensor) -> Tensor:
        y = x.masked_fill(x <= 0, 1)
        density = 0.5 * (self.shape.log() - 3 * y.log() - self.shape / y * (y / self.mu - 1).square())
        return (density - LOG_ROOT_TWO_PI).masked_fill(x <= 0, -math.inf)

    def _tail(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The tail on x's side of the mean as factor * exp(exponent), and the side.

        The usual Phi(a) + exp(2 shape / mu) Phi(-b) overflows; with erfcx its two terms share one exponent.
        """
        y = x.masked_fill(x <= 0, 1).clamp_min(1e-100)
        root, ratio = (self.shape / (2 * y)).sqrt(), y / self.mu
        upper = ratio > 1
        side = torch.where(upper, 1.0, -1.0)
        near = side * root * (ratio - 1)
        factor = 0.5 * (torch.special.erfcx(near) - side * torch.special.erfcx(root * (ratio + 1)))
        return factor.clamp_min(torch.finfo(x.dtype).tiny ** 0.5), -near.square(), upper

    def _log_tails(self, x: Tensor) -> Pair:
        factor, exponent, upper = self._tail(x)
        below, above = both_tails(factor.log() + exponent, upper)
        return below.masked_fill(x <= 0, -math.inf), above.masked_fill(x <= 0, 0)

    def _survival(self, x: Tensor) -> Tensor:
        factor, exponent, upper = self._tail(x)
        tail = factor * exponent.exp()
        return torch.where(upper, tail, 1 - tail).masked_fill(x <= 0, 1)

    def _mean(self) -> Tensor:
        return self.mu

    def _tail_shape(self, rate: float | None = None) -> Tensor:
        return (rate or 0) * 2 * self.mu.square() / self.shape

    def _axis(self) -> Axis:
        ratio = self.shape / self.mu
        return Axis(self.mu.log() - (1 / (2.2 * ratio)).log1p(), (ratio + 0.5).rsqrt(), True)

    def _rough_axis(self) -> Axis:
        return self._axis()

    def _bounds(self, reach: float) -> Pair:
        """Where the exponent of `_tail` is ln(reach)."""
        spread = -math.log(reach) * self.mu / self.shape
        ratio = 1 + spread + (spread * (2 + spread)).sqrt()
        return self.mu / ratio, self.mu * ratio


class MixedInverseGaussian(Floored):
    """A value that is 0 with the chance 1 - `p_wet`, and otherwise inverse Gaussian.

    A wet value has the mean `mu` and the variance mu³ / `shape`. Baggio and Muzy (2026) call the shape lambda.
    """

    arg_constraints = {"p_wet": constraints.unit_interval, **InverseGaussian.arg_constraints}
    p_wet: Tensor
    mu: Tensor
    shape: Tensor

    def __init__(
        self, p_wet: Tensor | float, mu: Tensor | float, shape: Tensor | float, validate_args: bool | None = None
    ) -> None:
        Law.__init__(self, p_wet, mu, shape, validate_args=validate_args)
        self._join(InverseGaussian(self.mu, self.shape, validate_args=False), self.p_wet, 0.0)


class MixedInverseGaussianHead(DistributionHead):
    """A point mass at 0 and an inverse Gaussian law above it, for rain.

    It takes the settings of `exframe.DistributionHead`: `loss`, `transform` and `weight_from`.
    """

    outputs = 3

    def law(self, raw: Tensor) -> MixedInverseGaussian:
        mean = positive(raw[..., 1])
        return MixedInverseGaussian(chance(raw[..., 0]), mean, mean * positive(raw[..., 2]))

    def _guess(self, values: np.ndarray, wet: float) -> list[float]:
        return [raw_between(wet), raw_positive(values.mean()), raw_positive(values.mean() ** 2)]
