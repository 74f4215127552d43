"""Heads and distributions as a user would write them."""

import torch
from torch import distributions
from torch.nn.functional import softplus

from exframe import DistributionHead


def head_of(make, count=2, **settings):
    class OwnHead(DistributionHead):
        outputs = count

        def law(self, raw):
            return make(raw)

    return OwnHead(**settings)


class DryGamma(distributions.Distribution):
    """Built on torch's gamma CDF, which has no gradient for the shape."""

    arg_constraints, support = {}, distributions.constraints.nonnegative

    def __init__(self, raw):
        self.wet, self.amount = raw[..., 0].sigmoid(), distributions.Gamma(*(softplus(raw[..., 1:]) + 0.1).unbind(-1))
        super().__init__(self.wet.shape)

    def log_prob(self, x):
        return torch.where(x > 0, self.wet.log() + self.amount.log_prob(x.clamp_min(1e-30)), (-self.wet).log1p())

    def cdf(self, x):
        return 1 - self.wet + self.wet * self.amount.cdf(x.clamp_min(0))


class OwnGEV(distributions.Distribution):
    """It declares no end, and has no quantile function."""

    arg_constraints, support = {}, distributions.constraints.real

    def __init__(self, raw, xi, clamped=True):
        self.mu, self.sigma, self.xi, self.clamped = raw[..., 0], softplus(raw[..., 1]) + 1e-3, xi, clamped
        super().__init__(self.mu.shape)

    def rate(self, x):
        base = 1 + self.xi * (x - self.mu) / self.sigma
        return (base.clamp_min(1e-12) if self.clamped else base) ** (-1 / self.xi)

    def log_prob(self, x):
        return (1 + self.xi) * self.rate(x).log() - self.rate(x) - self.sigma.log()

    def cdf(self, x):
        return (-self.rate(x)).exp()
