"""Tails of the form exp(-H), as the Weibull, Pareto and extreme value laws have, for a cumulative hazard H."""

import torch
from torch import Tensor

from exframe.model.law import Pair, log_complement

# The cumulative hazard grows linearly from exp(this) on, where it would soon overflow.
LARGEST_LOG_HAZARD = 60.0


def hazard_tails(log_hazard: Tensor) -> Pair:
    """ln(1 - exp(-H)) and -H, for the cumulative hazard H."""
    above = -capped_exp(log_hazard)
    return torch.where(log_hazard < -40, log_hazard, log_complement(above)), above


def hazard_of(below: Tensor, above: Tensor) -> Tensor:
    """-ln(above), from the smaller of the two chances."""
    return torch.where(below < above, -(-below.clamp_max(0.5)).log1p(), -above.log())


def capped_exp(log_hazard: Tensor) -> Tensor:
    """The exponential, continued as a straight line where it would overflow."""
    capped = log_hazard.clamp_max(LARGEST_LOG_HAZARD)
    return capped.exp() * (1 + (log_hazard - capped))
