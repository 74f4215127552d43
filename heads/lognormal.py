"""The mixed lognormal law of rain (Baggio and Muzy 2026, Eqs. 77 to 79)."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints

from exframe.model.distribution_head import DistributionHead
from exframe.model.floored import Floored
from exframe.model.law import Law, Pair
from exframe.model.location_scale import LOG_ROOT_TWO_PI, ROOT_HALF, log_tails, score, upper_tail
from exframe.model.projection import between, chance, raw_between

# At 4, the 99.9 % quantile already is 200,000 times the median.
_SIGMA = (1e-3, 4.0)


class LogNormal(Law):
    """ln Y is normal with mean `mu` and standard deviation `sigma`."""

    arg_constraints = {"mu": constraints.real, "sigma": constraints.positive}
    support = constraints.positive
    _logarithmic = True
    mu: Tensor
    sigma: Tensor

    def _standard(self, x: Tensor) -> Tensor:
        return (x.masked_fill(x <= 0, 1).log() - self.mu) / self.sigma

    def _log_prob(self, x: Tensor) -> Tensor:
        z = self._standard(x)
        density = -0.5 * z.square() - self.mu - self.sigma * z - self.sigma.log() - LOG_ROOT_TWO_PI
        return density.masked_fill(x <= 0, -math.inf)

    def _log_tails(self, x: Tensor) -> Pair:
        below, above = log_tails(self._standard(x))
        return below.masked_fill(x <= 0, -math.inf), above.masked_fill(x <= 0, 0)

    def _survival(self, x: Tensor) -> Tensor:
        return upper_tail(self._standard(x)).masked_fill(x <= 0, 1)

    def _invert(self, below: Tensor, above: Tensor) -> Tensor:
        return (self.mu + self.sigma * score(below, above)).exp()

    def _mean(self) -> Tensor:
        return (self.mu + self.sigma.square() / 2).exp()

    def _tail_shape(self, rate: float | None = None) -> Tensor:
        return torch.full_like(self.mu, 0 if rate is None else math.inf)


class MixedLogNormal(Floored):
    """A value that is 0 with the chance 1 - `p_wet`, and otherwise lognormal.

    The logarithm of a wet value has the mean `mu` and the standard deviation `sigma`.
    """

    arg_constraints = {"p_wet": constraints.unit_interval, **LogNormal.arg_constraints}
    p_wet: Tensor
    mu: Tensor
    sigma: Tensor
    _body: LogNormal

    def __init__(
        self, p_wet: Tensor | float, mu: Tensor | float, sigma: Tensor | float, validate_args: bool | None = None
    ) -> None:
        Law.__init__(self, p_wet, mu, sigma, validate_args=validate_args)
        self._join(LogNormal(self.mu, self.sigma, validate_args=False), self.p_wet, 0.0)

    def _crps(self, y: Tensor) -> Tensor:
        """|y| - 2 p E min(X, y) + p² E min(X, X'), for independent wet amounts X and X'."""
        z, mean = self._body._standard(y), self._body._mean()
        capped = (y * upper_tail(z) + mean * upper_tail(self.sigma - z)).masked_fill(y <= 0, 0)
        return y.abs() - 2 * self.p_wet * capped + 2 * self.p_wet.square() * mean * upper_tail(self.sigma * ROOT_HALF)


class MixedLogNormalHead(DistributionHead):
    """A point mass at 0 and a lognormal law above it, for rain.

    It takes the settings of `exframe.DistributionHead`: `loss`, `transform` and `weight_from`.
    """

    outputs = 3

    def law(self, raw: Tensor) -> MixedLogNormal:
        return MixedLogNormal(chance(raw[..., 0]), raw[..., 1], between(raw[..., 2], *_SIGMA))

    def _guess(self, values: np.ndarray, wet: float) -> list[float]:
        logs = np.log(values.clip(1e-9))
        return [raw_between(wet), logs.mean(), raw_between(logs.std(), *_SIGMA)]
