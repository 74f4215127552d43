"""The generalised extreme value law, smooth in its shape through 0."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints

from exframe.model.distribution_head import DistributionHead
from exframe.model.far_tails import Lengthened
from exframe.model.hazard import capped_exp, hazard_of, hazard_tails
from exframe.model.law import Law, Pair
from exframe.model.projection import between, positive, raw_positive

from .gpd import expm1_ratio, log1p_ratio, pareto_tail_shape

# The head's range of xi: below it the likelihood is irregular (Smith 1985), and above it there is no variance.
_XI = (-0.5, 0.5)


class GEV(Law):
    """The generalised extreme value law, with P(Y <= y) = exp(-(1 + xi (y - mu) / sigma)^(-1 / xi)).

    It is Gumbel's law at xi = 0, has an upper end for xi < 0 and a lower one for xi > 0, and no mean from xi = 1 on.
    """

    arg_constraints = {"mu": constraints.real, "sigma": constraints.positive, "xi": constraints.real}
    mu: Tensor
    sigma: Tensor
    xi: Tensor

    def __init__(
        self, mu: Tensor | float, sigma: Tensor | float, xi: Tensor | float, validate_args: bool | None = None
    ) -> None:
        super().__init__(mu, sigma, xi, validate_args=validate_args)

    @property
    def support(self) -> constraints.Constraint:  # type: ignore[override]
        """Between the ends, of which one is finite unless xi is 0."""
        return constraints.interval(*self._ends())

    def _log_rate(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """ln(-ln P(Y <= x)), kept finite, and where x is under and over the support."""
        z = (x - self.mu) / self.sigma
        w = self.xi * z
        outside = w <= -1
        return -z * log1p_ratio(w.masked_fill(outside, 0)), outside & (z < 0), outside & (z > 0)

    def _log_prob(self, x: Tensor) -> Tensor:
        log_rate, under, over = self._log_rate(x)
        return ((1 + self.xi) * log_rate - capped_exp(log_rate) - self.sigma.log()).masked_fill(under | over, -math.inf)

    def _log_tails(self, x: Tensor) -> Pair:
        log_rate, under, over = self._log_rate(x)
        above, below = hazard_tails(log_rate)
        return (
            below.masked_fill(under, -math.inf).masked_fill(over, 0),
            above.masked_fill(under, 0).masked_fill(over, -math.inf),
        )

    def _survival(self, x: Tensor) -> Tensor:
        log_rate, under, over = self._log_rate(x)
        return (-(-log_rate.clamp_max(10).exp()).expm1()).masked_fill(under, 1).masked_fill(over, 0)

    def _for_likelihood(self) -> Law:
        return Lengthened(self)

    def _invert(self, below: Tensor, above: Tensor) -> Tensor:
        gumbel = -hazard_of(above, below).log()
        return self.mu + self.sigma * gumbel * expm1_ratio(self.xi * gumbel)

    def _mean(self) -> Tensor:
        """mu + sigma (Gamma(1 - xi) - 1) / xi."""
        small, endless = self.xi.abs() < 1e-4, self.xi >= 1
        xi = self.xi.masked_fill(small | endless, 0.5)
        slope = torch.where(small, np.euler_gamma + self.xi * math.pi**2 / 12, (1 - xi).lgamma() / xi)
        return (self.mu + self.sigma * slope * expm1_ratio(self.xi * slope)).masked_fill(endless, math.inf)

    def _tail_shape(self, rate: float | None = None) -> Tensor:
        return pareto_tail_shape(self.sigma, self.xi, rate)

    def _ends(self) -> Pair:
        end = self.mu - self.sigma / self.xi.masked_fill(self.xi == 0, 1)
        return end.masked_fill(self.xi <= 0, -math.inf), end.masked_fill(self.xi >= 0, math.inf)


class GEVHead(DistributionHead):
    """A GEV law, for maxima such as gusts. It is censored at the target's bounds, as by Scheuerer (2014) for rain.

    It takes the settings of `exframe.DistributionHead`: `loss`, `transform` and `weight_from`.
    """

    outputs = 3
    at_bounds = "censor"

    def law(self, raw: Tensor) -> GEV:
        return GEV(raw[..., 0], positive(raw[..., 1]), between(raw[..., 2], *_XI))

    def _guess(self, values: np.ndarray, wet: float) -> list[float]:
        return [values.mean() - 0.45 if wet > 0.9 else math.log(-math.log1p(-wet)), raw_positive(0.8), 0.0]
