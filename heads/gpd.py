"""The generalised Pareto law, smooth in its shape through 0."""

import math

import torch
from torch import Tensor
from torch.distributions import constraints

from exframe.model.far_tails import Lengthened
from exframe.model.hazard import hazard_of
from exframe.model.law import Law, Pair, log_complement

# Below this, a quotient that is 0 / 0 at xi = 0 is taken from its series, in value and in gradient.
_SERIES = 1e-4


class GPD(Law):
    """The generalised Pareto law, with P(Y > y) = (1 + xi (y - loc) / sigma)^(-1 / xi) above `loc`.

    It is exponential at xi = 0, bounded for xi < 0, and without a mean from xi = 1 on.
    """

    arg_constraints = {"sigma": constraints.positive, "xi": constraints.real, "loc": constraints.real}
    sigma: Tensor
    xi: Tensor
    loc: Tensor

    def __init__(
        self, sigma: Tensor | float, xi: Tensor | float, loc: Tensor | float = 0.0, validate_args: bool | None = None
    ) -> None:
        super().__init__(sigma, xi, loc, validate_args=validate_args)

    @property
    def support(self) -> constraints.Constraint:  # type: ignore[override]
        """From `loc` to the upper end, which is finite for xi < 0."""
        return constraints.interval(*self._ends())

    def _hazard(self, x: Tensor) -> Pair:
        """-ln P(Y > x), kept finite, and where x is beyond the upper end."""
        z = ((x - self.loc) / self.sigma).clamp_min(0)
        w = self.xi * z
        beyond = w <= -1
        return z * log1p_ratio(w.masked_fill(beyond, 0)), beyond

    def _log_prob(self, x: Tensor) -> Tensor:
        hazard, beyond = self._hazard(x)
        return (-(1 + self.xi) * hazard - self.sigma.log()).masked_fill(beyond | (x < self.loc), -math.inf)

    def _log_tails(self, x: Tensor) -> Pair:
        hazard, beyond = self._hazard(x)
        above = (-hazard).masked_fill(beyond, -math.inf)
        return log_complement(above).masked_fill(x <= self.loc, -math.inf), above

    def _survival(self, x: Tensor) -> Tensor:
        hazard, beyond = self._hazard(x)
        return (-hazard).exp().masked_fill(beyond, 0)

    def _invert(self, below: Tensor, above: Tensor) -> Tensor:
        hazard = hazard_of(below, above)
        return self.loc + self.sigma * hazard * expm1_ratio(self.xi * hazard)

    def _for_likelihood(self) -> Law:
        return Lengthened(self)

    def _excess(self, x: Tensor) -> Pair:
        """Valid from `loc` upwards. Where the integrals diverge, their differences still hold."""
        hazard, beyond = self._hazard(x)
        xi = self.xi + 1e-7 * ((self.xi == 1) | (self.xi == 2))
        first, second = ((self.sigma * ((xi - k) * hazard).exp() / (k - xi)).masked_fill(beyond, 0) for k in (1, 2))
        return first, second

    def _mean(self) -> Tensor:
        return (self.loc + self._excess(self.loc)[0]).masked_fill(self.xi >= 1, math.inf)

    def _tail_shape(self, rate: float | None = None) -> Tensor:
        return pareto_tail_shape(self.sigma, self.xi, rate)

    def _ends(self) -> Pair:
        end = self.loc - self.sigma / self.xi.masked_fill(self.xi >= 0, -1)
        return self.loc, end.masked_fill(self.xi >= 0, math.inf)


def log1p_ratio(w: Tensor) -> Tensor:
    """ln(1 + w) / w."""
    small = w.abs() < _SERIES
    series, direct = w * small, w.masked_fill(small, 1)
    return torch.where(small, 1 - series * (1 / 2 - series * (1 / 3 - series / 4)), direct.log1p() / direct)


def expm1_ratio(w: Tensor) -> Tensor:
    """(exp(w) - 1) / w."""
    small = w.abs() < _SERIES
    series, direct = w * small, w.masked_fill(small, 1)
    return torch.where(small, 1 + series * (1 / 2 + series * (1 / 6 + series / 24)), direct.expm1() / direct)


def pareto_tail_shape(sigma: Tensor, xi: Tensor, rate: float | None) -> Tensor:
    """`Law._tail_shape` for a tail with the scale `sigma` and the shape `xi`."""
    return xi.clamp_min(0) if rate is None else (rate * sigma * (xi == 0)).masked_fill(xi > 0, math.inf)
