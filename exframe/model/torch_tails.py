"""Both tails of a torch distribution. Torch's own `cdf` is missing for some, and loses the far tails of most."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, distributions
from torch.distributions import Distribution
from torch.nn.functional import logsigmoid

from exframe.model import location_scale
from exframe.model.hazard import hazard_tails
from exframe.model.incomplete import beta_log_tails, gamma_log_tails
from exframe.model.law import Pair, both_tails, log_chance


def log_tails(law: Distribution, x: Tensor) -> Pair:
    """ln P(Y <= x) and ln P(Y > x) for x inside the support: by our formula for the family, or from its own `cdf`."""
    if formula := _formula(law):
        return formula(law, x)
    below = law.cdf(x)
    above = law.survival(x) if hasattr(law, "survival") else 1 - below
    return log_chance(below.clamp_max(1)), log_chance(above.clamp_max(1))


def is_exact(law: Distribution) -> bool:
    """Whether `log_tails` and the density keep their digits and their gradients at any distance."""
    formula = _formula(law)
    if formula is _mixture:
        return is_exact(law.component_distribution)  # type: ignore[attr-defined]
    return formula not in (None, _gumbel, _transformed)


def _formula(law: Distribution) -> Callable[[Any, Tensor], Pair] | None:
    """None also for a subclass that changes its family's probabilities."""
    for family, formula in _FORMULAS.items():
        if isinstance(law, family) and all(getattr(type(law), n) is getattr(family, n) for n in ("cdf", "log_prob")):
            return formula
    return None


def _negative_binomial(law: distributions.NegativeBinomial, x: Tensor) -> Pair:
    return beta_log_tails(law.total_count, x.clamp_max(1e15) + 1, logsigmoid(-law.logits), logsigmoid(law.logits))


def _student(law: distributions.StudentT, x: Tensor) -> Pair:
    z = (x - law.loc) / law.scale
    # At 0 the way through z² has no gradient.
    z = z + 1e-12 * (z == 0)
    odds = 2 * z.abs().log() - law.df.log()
    outside = beta_log_tails(law.df / 2, torch.full_like(z, 0.5), logsigmoid(-odds), logsigmoid(odds))[0]
    return both_tails(outside - math.log(2), z > 0)


def _laplace(law: distributions.Laplace, x: Tensor) -> Pair:
    z = (x - law.loc) / law.scale
    return both_tails(torch.where(z > 0, -z, z) - math.log(2), z > 0)


def _gumbel(law: distributions.Gumbel, x: Tensor) -> Pair:
    return hazard_tails((law.loc - x) / law.scale)[::-1]


def _transformed(law: distributions.TransformedDistribution, x: Tensor) -> Pair:
    sign = torch.ones_like(x)
    for transform in law.transforms[::-1]:
        x, sign = transform.inv(x), sign * transform.sign
    below, above = log_tails(law.base_dist, x)
    return torch.where(sign > 0, below, above), torch.where(sign > 0, above, below)


def _mixture(law: distributions.MixtureSameFamily, x: Tensor) -> Pair:
    weights = law.mixture_distribution.logits
    below, above = ((weights + tail).logsumexp(-1) for tail in log_tails(law.component_distribution, x[..., None]))
    return below.clamp_max(0), above.clamp_max(0)


_FORMULAS: dict[type[Distribution], Callable[[Any, Tensor], Pair]] = {
    distributions.Normal: lambda law, x: location_scale.log_tails((x - law.loc) / law.scale),
    distributions.Gamma: lambda law, x: gamma_log_tails(law.concentration, law.rate * x),
    distributions.Beta: lambda law, x: beta_log_tails(law.concentration1, law.concentration0, x.log(), (-x).log1p()),
    distributions.Poisson: lambda law, x: gamma_log_tails(x + 1, law.rate)[::-1],
    distributions.NegativeBinomial: _negative_binomial,
    distributions.StudentT: _student,
    distributions.Exponential: lambda law, x: hazard_tails(log_chance(law.rate * x)),
    distributions.Laplace: _laplace,
    distributions.Gumbel: _gumbel,
    distributions.TransformedDistribution: _transformed,
    distributions.MixtureSameFamily: _mixture,
}
