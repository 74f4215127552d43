"""A forecast given by members, and the CRPS of members by sorting."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from exframe.data.datamodule import Batch
from exframe.data.description import Description
from exframe.events import boundary
from exframe.model.forecast import DistributionalForecast
from exframe.model.rounded import event_edge, reported_interval, resolution_of
from exframe.model.spaces import in_domain, to_space
from exframe.model.tensors import on_host, precise
from exframe.verification.ensemble_crps import crps_slopes

# Members ranked in one pass, so that the work arrays stay in the processor's cache.
_CHUNK = 1 << 17


def ensemble_crps(members: Tensor, observed: Tensor, fair: bool = False) -> Tensor:
    """The CRPS of members (..., M), none of them missing, against observations (...), with a gradient.

    The `fair` one (Ferro 2014) does not reward too narrow an ensemble when members are few.
    """
    errors = members - observed.unsqueeze(-1)
    count = errors.shape[-1]
    rank = torch.arange(count, device=errors.device, dtype=errors.dtype)
    by_rank = rank / (count - 1) if fair and count > 1 else (rank + 0.5) / count
    rows = errors.detach().reshape(-1, count)
    slopes = torch.empty_like(rows)
    size = max(1, _CHUNK // count if rows.is_cpu else len(rows))
    for part, slope in zip(rows.split(size), slopes.split(size), strict=True):
        slope.copy_(crps_slopes(part, slope.scatter_(-1, _order(part), by_rank.expand_as(part)), 1 / count))
    return (errors * slopes.reshape(errors.shape)).sum(-1)


def _order(values: Tensor) -> Tensor:
    """The argsort of the last axis, with NaN last. NumPy's is several times faster than torch's on short rows."""
    if on_host(values) and values.dtype in (torch.float32, torch.float64):
        return torch.from_numpy(np.argsort(values.numpy(), axis=-1))
    return values.argsort(-1)


class EnsembleForecast(DistributionalForecast):
    """The empirical law of `members` (batch, site, lead, M), in the data's units, scored as it is issued.

    NaN marks an absent member; a case without any has no forecast. `weights` broadcast to the members and need not
    sum to 1. A member counts for an event if its report would, so it is rounded as observations are, unless
    `rounded` is false, and by the steps in `batch` if it has any.
    """

    def __init__(
        self,
        members: Tensor,
        description: Description,
        weights: Tensor | None = None,
        rounded: bool = True,
        batch: Batch | None = None,
    ) -> None:
        self.members = members.detach().to(torch.promote_types(members.dtype, torch.float32))
        self.description, self.weights, self.rounded, self.batch = description, weights, rounded, batch
        self._sorted: tuple[Tensor, Tensor] | None = None

    def exceedance(self, threshold: Tensor) -> Tensor:
        threshold = threshold.to(self.members.device, precise(self.members.device))
        if self.rounded:
            edges = event_edge(threshold, self.description, self.batch)
        else:
            edges = torch.where(threshold.isinf(), threshold, boundary(threshold, self.description.events.strict))
        return self.survival(edges)

    def survival(self, values: Tensor) -> Tensor:
        """The share of members above each of `values`, (batch, site, lead, K), with no rounding."""
        return (1 - self._cdf(values.to(self.members.device, precise(self.members.device)))).to(self.members.dtype)

    def pit(self, observed: Tensor) -> tuple[Tensor, Tensor]:
        """The part of 0 to 1 that the observation's rank among the members stands for, with all that ties allow.

        Unequal weights count as fewer members, by Kish's effective number.
        """
        edges = reported_interval(observed, resolution_of(self.description, self.batch) if self.rounded else 0)
        below, not_above = self._cdf(torch.stack(edges, -1)).unbind(-1)
        weights = self._weights()
        count = weights.sum(-1).square() / weights.square().sum(-1)
        low, high = below * count / (count + 1), (not_above * count + 1) / (count + 1)
        return low.to(self.members.dtype), high.to(self.members.dtype)

    def quantile(self, levels: Tensor) -> Tensor:
        """The smallest member at which the empirical CDF reaches each level."""
        values, cumulative = self._steps()
        # The slack lets a float32 level of 0.1 pick the first of ten members.
        levels = (levels.to(cumulative) * (1 - 1e-7)).clamp_min(1e-30).expand(*values.shape[:-1], -1)
        index = torch.searchsorted(cumulative, levels.contiguous()).clamp_max(values.shape[-1] - 1)
        return values.gather(-1, index).to(self.members.dtype) + 0 * cumulative[..., -1:].to(self.members.dtype)

    def sample(self, count: int) -> Tensor:
        return self.quantile(torch.rand(*self.members.shape[:-1], count, device=self.members.device))

    def mean(self) -> Tensor:
        weights = self._weights()
        return ((self.members.masked_fill(weights == 0, 0) * weights).sum(-1) / weights.sum(-1)).to(self.members.dtype)

    def crps(self, observed: Tensor, space: str = "none") -> Tensor:
        values = self._steps()[0]
        return self._score(to_space(values, space), to_space(in_domain(observed.to(values), space), space))

    def twcrps(self, observed: Tensor, threshold: Tensor) -> Tensor:
        return self._held_scores(torch.maximum, observed, threshold)

    def twcrps_below(self, observed: Tensor, threshold: Tensor) -> Tensor:
        return self._held_scores(torch.minimum, observed, threshold)

    def _held_scores(self, hold: Callable[[Tensor, Tensor], Tensor], observed: Tensor, threshold: Tensor) -> Tensor:
        """The CRPS with the members and the observation held on one side of each threshold."""
        values = self._steps()[0]
        limits = threshold.to(values).expand(*values.shape[:-1], -1).unbind(-1)
        return torch.stack([self._score(hold(values, limit[..., None]), hold(limit, observed)) for limit in limits], -1)

    def _weights(self) -> Tensor:
        present = (~self.members.isnan()).to(precise(self.members.device))
        return present if self.weights is None else torch.where(present > 0, self.weights.to(present), 0)

    def _steps(self) -> tuple[Tensor, Tensor]:
        """The sorted members, the absent ones repeating the largest, and the CDF at each: NaN without members."""
        if self._sorted is None:
            values = self.members.nan_to_num(math.inf, math.inf, -math.inf)
            order = _order(values)
            weights = self._weights().gather(-1, order)
            largest = self.members.nan_to_num(-math.inf, math.inf, -math.inf).amax(-1, keepdim=True)
            cumulative = weights.cumsum(-1)
            self._sorted = values.gather(-1, order).minimum(largest).to(weights), cumulative / cumulative[..., -1:]
        return self._sorted

    def _cdf(self, edges: Tensor) -> Tensor:
        values, cumulative = self._steps()
        edges = edges.expand(*values.shape[:-1], -1).contiguous()
        count = torch.searchsorted(values.contiguous(), edges, right=True)
        below = cumulative.gather(-1, (count - 1).clamp_min(0)) * (count > 0)
        return below.masked_fill(edges.isnan(), math.nan)

    def _score(self, values: Tensor, observed: Tensor) -> Tensor:
        """The CRPS of the sorted members, after any rising map."""
        cumulative = self._steps()[1]
        weights = cumulative.diff(dim=-1, prepend=torch.zeros_like(cumulative[..., :1]))
        errors = values - observed[..., None]
        return (errors * crps_slopes(errors, cumulative - weights / 2, weights)).sum(-1).to(self.members.dtype)
