"""What rounding means for a forecast: one latent value, reported as the nearest step."""

import torch
from torch import Tensor

from exframe.data.description import Description
from exframe.events import boundary, edge
from exframe.model.law import precise


def event_edge(threshold: Tensor, description: Description) -> Tensor:
    """The value that the latent one must pass for the report to reach `threshold`."""
    target = description.target
    threshold = threshold.to(precise(threshold.device))
    found = edge(threshold, description.events.strict, target.resolution, target.origin)
    return torch.where(threshold.isinf(), threshold, found)


def reported_interval(observed: Tensor, resolution: float) -> tuple[Tensor, Tensor]:
    """The latent values in (low, high] give the report `observed`."""
    observed = observed.to(precise(observed.device))
    if resolution:
        return observed - resolution / 2, observed + resolution / 2
    return boundary(observed), boundary(observed, strict=True)


def weight_start(given: float | None, threshold: Tensor, description: Description) -> Tensor:
    """Where a threshold-weighted loss starts, (batch, site, 1): at `given`, or at the site's lowest event."""
    if given is not None:
        return torch.full_like(threshold[..., 0], given)
    lowest = event_edge(threshold, description).nan_to_num(torch.inf).amin(-1)
    return lowest.masked_fill(lowest.isinf(), description.target.minimum)


def short_of_certain(probability: Tensor) -> Tensor:
    """Chances kept off 0 and 1, where rounding would put them and make one miss an infinite log score."""
    limits = torch.finfo(probability.dtype)
    return probability.clamp(limits.tiny, 1 - limits.eps / 2)


def never_rising(probability: Tensor, threshold: Tensor) -> Tensor:
    """Probabilities (..., K), each lowered to the least of those at its threshold or a lower one. NaN is kept."""
    if probability.shape[-1] < 2:
        return probability
    ordered, order = threshold.expand(probability.shape).nan_to_num(torch.inf).sort(-1)
    least = probability.nan_to_num(1).gather(-1, order).cummin(-1).values
    ordered = ordered.contiguous()
    last_equal = (torch.searchsorted(ordered, ordered, right=True) - 1).clamp_min(0)
    lowered = torch.empty_like(least).scatter_(-1, order, least.gather(-1, last_equal))
    return torch.where(probability.isnan(), probability, lowered)
