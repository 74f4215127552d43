"""What rounding means for a forecast: one latent value, reported as the nearest step."""

import torch
from torch import Tensor

from exframe.data.datamodule import Batch
from exframe.data.description import Description
from exframe.events import boundary, edge
from exframe.model.tensors import precise


def resolution_of(description: Description, batch: Batch | None) -> Tensor | float:
    """The reporting step: each case's, (batch, site, lead), if the batch has one, else the target's."""
    return (batch or {}).get("resolution", description.target.resolution)


def event_edge(threshold: Tensor, description: Description, batch: Batch | None = None) -> Tensor:
    """The value that the latent one must pass for the report to reach `threshold`, by the batch's steps if any."""
    threshold = threshold.to(precise(threshold.device))
    steps: list[Tensor | float] = [description.target.resolution, description.target.origin]
    if batch and "resolution" in batch:
        steps = [batch[key].to(threshold).unsqueeze(-1) for key in ("resolution", "origin", "written")]
    return torch.where(threshold.isinf(), threshold, edge(threshold, description.events.strict, *steps))


def reported_interval(observed: Tensor, resolution: Tensor | float) -> tuple[Tensor, Tensor]:
    """The latent values in (low, high] give the report `observed`."""
    observed = observed.to(precise(observed.device))
    if not isinstance(resolution, Tensor) and resolution:
        return observed - resolution / 2, observed + resolution / 2
    low, high = boundary(observed), boundary(observed, strict=True)
    return low.minimum(observed - resolution / 2), high.maximum(observed + resolution / 2)


def weight_start(given: float | None, threshold: Tensor, description: Description) -> Tensor:
    """Where a threshold-weighted loss starts, (batch, site, 1): at `given`, or at the site's mildest event.

    From there it runs upwards, or downwards if the events lie below their thresholds.
    """
    if given is not None:
        return torch.full_like(threshold[..., 0], given)
    target, edges = description.target, event_edge(threshold, description)
    side, whole = (-1, target.maximum) if description.events.below else (1, target.minimum)
    mildest = side * (side * edges).nan_to_num(torch.inf, torch.inf).amin(-1)
    return mildest.masked_fill(mildest.isinf(), whole)


def short_of_certain(probability: Tensor) -> Tensor:
    """Chances kept off 0 and 1, where rounding would put them and make one miss an infinite log score."""
    limits = torch.finfo(probability.dtype)
    return probability.clamp(limits.tiny, 1 - limits.eps / 2)


def never_rising(probability: Tensor, threshold: Tensor) -> Tensor:
    """Probabilities (..., K), each lowered to the least of those at its threshold or a lower one. NaN is kept."""
    if probability.shape[-1] < 2:
        return probability
    # With the thresholds first, every pass runs over long rows.
    least, threshold = (part.expand(probability.shape).movedim(-1, 0).contiguous() for part in (probability, threshold))
    for known, own in zip(least.nan_to_num(1), threshold, strict=True):
        least = torch.where((own <= threshold) & (known < least), known, least)
    return least.movedim(0, -1)
