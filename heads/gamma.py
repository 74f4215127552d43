"""The gamma law with a point mass at 0, the classical one for daily rain (Sloughter et al. 2007)."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints

from exframe.model.distribution_head import DistributionHead
from exframe.model.floored import Floored
from exframe.model.incomplete import gamma_log_tails
from exframe.model.inversion import Axis
from exframe.model.law import Law, Pair
from exframe.model.projection import chance, positive, raw_between, raw_positive

# At this shape, the 99.9 % quantile already is 5,000 times the median.
_SMALLEST_SHAPE = 0.1


class Gamma(Law):
    """The density is proportional to y^(shape - 1) exp(-y / scale)."""

    arg_constraints = {"shape": constraints.positive, "scale": constraints.positive}
    support = constraints.positive
    _logarithmic = True
    shape: Tensor
    scale: Tensor

    def _standard(self, x: Tensor) -> Tensor:
        return x.masked_fill(x <= 0, 1) / self.scale

    def _log_prob(self, x: Tensor) -> Tensor:
        z = self._standard(x)
        return ((self.shape - 1) * z.log() - z - self.shape.lgamma() - self.scale.log()).masked_fill(x <= 0, -math.inf)

    def _log_tails(self, x: Tensor) -> Pair:
        below, above = gamma_log_tails(self.shape, self._standard(x))
        return below.masked_fill(x <= 0, -math.inf), above.masked_fill(x <= 0, 0)

    def _survival(self, x: Tensor) -> Tensor:
        if torch.is_grad_enabled() and self.shape.requires_grad:
            return super()._survival(x)
        return torch.special.gammaincc(self.shape, self._standard(x)).masked_fill(x <= 0, 1)

    def _mean(self) -> Tensor:
        return self.shape * self.scale

    def _tail_shape(self, rate: float | None = None) -> Tensor:
        return (rate or 0) * self.scale

    def _axis(self) -> Axis:
        return Axis(((self.shape + 0.1) * self.scale).log(), (self.shape + 0.3).rsqrt(), True)

    def _rough_axis(self) -> Axis:
        return Axis(self.shape.digamma() + self.scale.log(), self.shape.polygamma(1).sqrt(), True)

    def _bounds(self, reach: float) -> Pair:
        """By Chernoff's bound, and from P(Y <= y) < y^shape / shape! for a scale of 1."""
        depth = -math.log(reach)
        spread = (2 * depth * self.shape).sqrt()
        low = torch.maximum(self.shape - spread, (((self.shape + 1).lgamma() - depth) / self.shape).exp())
        return self.scale * low, self.scale * (self.shape + spread + depth)


class MixedGamma(Floored):
    """A value that is 0 with the chance 1 - `p_wet`, and otherwise follows a gamma law with `shape` and `scale`."""

    arg_constraints = {"p_wet": constraints.unit_interval, **Gamma.arg_constraints}
    p_wet: Tensor
    shape: Tensor
    scale: Tensor

    def __init__(
        self, p_wet: Tensor | float, shape: Tensor | float, scale: Tensor | float, validate_args: bool | None = None
    ) -> None:
        Law.__init__(self, p_wet, shape, scale, validate_args=validate_args)
        self._join(Gamma(self.shape, self.scale, validate_args=False), self.p_wet, 0.0)

    def _crps(self, y: Tensor) -> Tensor:
        """|y| - 2 p E min(X, y) + p² E min(X, X'), for independent wet amounts X and X'."""
        mean = self._body._mean()
        capped = y * self._body._survival(y) + mean * Gamma(self.shape + 1, self.scale, validate_args=False)._cdf(y)
        least = mean - self.scale * ((self.shape + 0.5).lgamma() - self.shape.lgamma()).exp() / math.sqrt(math.pi)
        return y.abs() - 2 * self.p_wet * capped.masked_fill(y <= 0, 0) + self.p_wet.square() * least


class GammaHead(DistributionHead):
    """A point mass at 0 and a gamma law above it, for rain, or for any amount that is skewed to the right.

    It takes the settings of `exframe.DistributionHead`: `loss`, `transform` and `weight_from`.
    """

    outputs = 3

    def law(self, raw: Tensor) -> MixedGamma:
        # Exponential at first, since a sharp forecast needs a shape in the hundreds.
        shape = _SMALLEST_SHAPE + (9 - torch.nn.functional.softplus(9 - raw[..., 2])).exp()
        return MixedGamma(chance(raw[..., 0]), shape, positive(raw[..., 1]) / shape)

    def _guess(self, values: np.ndarray, wet: float) -> list[float]:
        shape = np.clip(values.mean() ** 2 / max(values.var(), 1e-9), 2 * _SMALLEST_SHAPE, 1000)
        return [raw_between(wet), raw_positive(values.mean()), math.log(shape - _SMALLEST_SHAPE)]
