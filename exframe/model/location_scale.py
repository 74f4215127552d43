"""The normal and logistic laws, which heads and baselines share."""

import math

import torch
from torch import Tensor
from torch.distributions import constraints
from torch.nn.functional import logsigmoid

from exframe.model.law import Law, Pair, both_tails

ROOT_HALF = math.sqrt(0.5)
LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


def upper_tail(z: Tensor) -> Tensor:
    """P(Z > z) for a standard normal Z."""
    return 0.5 * torch.erfc(z * ROOT_HALF)


def log_tails(z: Tensor) -> Pair:
    """ln P(Z <= z) and ln P(Z > z). Unlike torch's log_ndtr, they keep their gradient at any distance."""
    upper = z > 0
    distance = torch.where(upper, z, -z) * ROOT_HALF
    return both_tails((0.5 * torch.special.erfcx(distance)).log() - distance.square(), upper)


def score(below: Tensor, above: Tensor) -> Tensor:
    """The standard normal value with these chances on its two sides."""
    lower = below < above
    z = torch.special.ndtri(torch.where(lower, below, above))
    return torch.where(lower, z, -z)


class Normal(Law):
    """The normal law with mean `mu` and standard deviation `sigma`."""

    arg_constraints = {"mu": constraints.real, "sigma": constraints.positive}
    mu: Tensor
    sigma: Tensor

    def __init__(self, mu: Tensor | float, sigma: Tensor | float, validate_args: bool | None = None) -> None:
        super().__init__(mu, sigma, validate_args=validate_args)

    def _log_prob(self, x: Tensor) -> Tensor:
        return -0.5 * ((x - self.mu) / self.sigma).square() - self.sigma.log() - LOG_ROOT_TWO_PI

    def _log_tails(self, x: Tensor) -> Pair:
        return log_tails((x - self.mu) / self.sigma)

    def _cdf(self, x: Tensor) -> Tensor:
        return upper_tail((self.mu - x) / self.sigma)

    def _survival(self, x: Tensor) -> Tensor:
        return upper_tail((x - self.mu) / self.sigma)

    def _invert(self, below: Tensor, above: Tensor) -> Tensor:
        return self.mu + self.sigma * score(below, above)

    def _mean(self) -> Tensor:
        return self.mu

    def _crps(self, y: Tensor) -> Tensor:
        z = (y - self.mu) / self.sigma
        return self.sigma * (z * torch.erf(z * ROOT_HALF) + 2 * _density(z) - 1 / math.sqrt(math.pi))

    def _lowest(self, y: Tensor) -> Tensor:
        return (torch.minimum(y, self.mu - 10 * self.sigma) - self.sigma).detach()

    def _excess(self, x: Tensor) -> Pair:
        z = (x - self.mu) / self.sigma
        tail, density = upper_tail(z), _density(z)
        squared = tail * (2 * density - z * tail) - upper_tail(z / ROOT_HALF) / math.sqrt(math.pi)
        return self.sigma * (density - z * tail), self.sigma * squared


class Logistic(Law):
    """F(y) = 1 / (1 + exp(-(y - mu) / scale))."""

    arg_constraints = {"mu": constraints.real, "scale": constraints.positive}
    mu: Tensor
    scale: Tensor

    def _log_prob(self, x: Tensor) -> Tensor:
        below, above = self._log_tails(x)
        return below + above - self.scale.log()

    def _log_tails(self, x: Tensor) -> Pair:
        z = (x - self.mu) / self.scale
        return logsigmoid(z), logsigmoid(-z)

    def _survival(self, x: Tensor) -> Tensor:
        return ((self.mu - x) / self.scale).sigmoid()

    def _invert(self, below: Tensor, above: Tensor) -> Tensor:
        return self.mu + self.scale * (below.log() - above.log())

    def _lowest(self, y: Tensor) -> Tensor:
        return (torch.minimum(y, self.mu - 20 * self.scale) - self.scale).detach()

    def _excess(self, x: Tensor) -> Pair:
        excess = -self.scale * logsigmoid((x - self.mu) / self.scale)
        return excess, excess - self.scale * self._survival(x)

    def _tail_shape(self, rate: float | None = None) -> Tensor:
        return torch.zeros_like(self.scale) if rate is None else rate * self.scale


def _density(z: Tensor) -> Tensor:
    return (-0.5 * z.square() - LOG_ROOT_TWO_PI).exp()
