"""The Weibull law, for wind, and its mixed form, for rain (Baggio and Muzy 2026, Eq. 81)."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints

from exframe.model.distribution_head import DistributionHead
from exframe.model.floored import Floored
from exframe.model.hazard import LARGEST_LOG_HAZARD, capped_exp, hazard_of, hazard_tails
from exframe.model.law import Law, Pair
from exframe.model.projection import chance, positive, raw_between, raw_positive

# At this shape, the 99.9 % quantile already is 10,000 times the median.
_SMALLEST_SHAPE = 0.25


class Weibull(Law):
    """The Weibull law on the positive numbers, with P(Y > y) = exp(-(y / scale)^shape)."""

    arg_constraints = {"scale": constraints.positive, "shape": constraints.positive}
    support = constraints.positive
    _logarithmic = True
    scale: Tensor
    shape: Tensor

    def __init__(self, scale: Tensor | float, shape: Tensor | float, validate_args: bool | None = None) -> None:
        super().__init__(scale, shape, validate_args=validate_args)

    def _log_hazard(self, x: Tensor) -> Tensor:
        return self.shape * (x.masked_fill(x <= 0, 1) / self.scale).log()

    def _log_prob(self, x: Tensor) -> Tensor:
        log_hazard = self._log_hazard(x)
        density = (self.shape / self.scale).log() + log_hazard * (1 - 1 / self.shape) - capped_exp(log_hazard)
        return density.masked_fill(x <= 0, -math.inf)

    def _log_tails(self, x: Tensor) -> Pair:
        below, above = hazard_tails(self._log_hazard(x))
        return below.masked_fill(x <= 0, -math.inf), above.masked_fill(x <= 0, 0)

    def _survival(self, x: Tensor) -> Tensor:
        return (-self._log_hazard(x).clamp_max(LARGEST_LOG_HAZARD).exp()).exp().masked_fill(x <= 0, 1)

    def _invert(self, below: Tensor, above: Tensor) -> Tensor:
        return self.scale * hazard_of(below, above) ** (1 / self.shape)

    def _mean(self) -> Tensor:
        return self.scale * torch.lgamma(1 + 1 / self.shape).exp()

    def _tail_shape(self, rate: float | None = None) -> Tensor:
        if rate is None:
            return torch.zeros_like(self.scale)
        return (rate * self.scale * (self.shape == 1)).masked_fill(self.shape < 1, math.inf)


class MixedWeibull(Floored):
    """A value that is 0 with the chance 1 - `p_wet`, and otherwise follows `Weibull(scale, shape)`."""

    arg_constraints = {"p_wet": constraints.unit_interval, **Weibull.arg_constraints}
    p_wet: Tensor
    scale: Tensor
    shape: Tensor

    def __init__(
        self, p_wet: Tensor | float, scale: Tensor | float, shape: Tensor | float, validate_args: bool | None = None
    ) -> None:
        Law.__init__(self, p_wet, scale, shape, validate_args=validate_args)
        self._join(Weibull(self.scale, self.shape, validate_args=False), self.p_wet, 0.0)


class WeibullHead(DistributionHead):
    """A Weibull law, the classical one for wind speed.

    It takes the settings of `exframe.DistributionHead`: `loss`, `transform` and `weight_from`.
    """

    outputs = 2

    def law(self, raw: Tensor) -> Weibull:
        return Weibull(positive(raw[..., 0]), _shape(raw[..., 1]))

    def _guess(self, values: np.ndarray, wet: float) -> list[float]:
        return _by_moments(values)


class MixedWeibullHead(DistributionHead):
    """A point mass at 0 and a Weibull law above it, for rain, or for wind with true calms.

    It takes the settings of `exframe.DistributionHead`: `loss`, `transform` and `weight_from`.
    """

    outputs = 3

    def law(self, raw: Tensor) -> MixedWeibull:
        return MixedWeibull(chance(raw[..., 0]), positive(raw[..., 1]), _shape(raw[..., 2]))

    def _guess(self, values: np.ndarray, wet: float) -> list[float]:
        return [raw_between(wet), *_by_moments(values)]


def _shape(raw: Tensor) -> Tensor:
    """Exponential at first, since a sharp forecast of strong wind needs a shape of 20 or more."""
    return _SMALLEST_SHAPE + (7 - torch.nn.functional.softplus(7 - raw)).exp()


def _by_moments(values: np.ndarray) -> list[float]:
    logs = np.log(values.clip(1e-9))
    shape = min(max(math.pi / math.sqrt(6) / max(logs.std(), 1e-9), 2 * _SMALLEST_SHAPE), 100)
    return [raw_positive(math.exp(logs.mean() + np.euler_gamma / shape)), math.log(shape - _SMALLEST_SHAPE)]
