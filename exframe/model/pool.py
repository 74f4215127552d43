"""The average of several forecasts, such as those of one model trained with different seeds."""

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from exframe.model.ensemble import EnsembleForecast
from exframe.model.forecast import DistributionalForecast, Forecast, survival_of
from exframe.model.spaces import from_space, to_space
from exframe.model.tensors import precise

_KNOTS, _REACH = 21, 5.0
_BISECTIONS = 32


def pool(forecasts: Sequence[Forecast]) -> Forecast:
    """The linear pool: every probability is the mean of the forecasts'. It is distributional if they all are.

    Exceedance, mean and PIT are exact, and so is every score of pooled ensembles. For laws, quantiles are found by
    bisection, and the CRPS and twCRPS are right to about 0.1 %, or 1 % of the tiny score of a case that is
    almost surely dry.
    """
    if len(forecasts) == 1:
        return forecasts[0]
    if len(ensembles := [item for item in forecasts if isinstance(item, EnsembleForecast)]) == len(forecasts):
        return _joined(ensembles)
    if len(laws := [item for item in forecasts if isinstance(item, DistributionalForecast)]) == len(forecasts):
        return _Mixture(laws)
    return _Average(forecasts)


def _joined(ensembles: Sequence[EnsembleForecast]) -> EnsembleForecast:
    members = torch.cat([item.members for item in ensembles], -1)
    weights = None
    alike = len({item.members.shape for item in ensembles}) == 1 and all(item.weights is None for item in ensembles)
    if not alike or members.isnan().any():
        shares = [~item.members.isnan() * (1.0 if item.weights is None else item.weights) for item in ensembles]
        weights = torch.cat([share / share.sum(-1, keepdim=True) for share in shares], -1)
    return EnsembleForecast(members, ensembles[0].description, weights, ensembles[0].rounded, ensembles[0].batch)


class _Average(Forecast):
    def __init__(self, parts: Sequence[Forecast]) -> None:
        self.parts = parts

    def exceedance(self, threshold: Tensor) -> Tensor:
        return _mean([part.exceedance(threshold) for part in self.parts])

    def non_exceedance(self, threshold: Tensor) -> Tensor:
        return _mean([part.non_exceedance(threshold) for part in self.parts])

    def mean(self) -> Tensor | None:
        means = [mean for part in self.parts if (mean := part.mean()) is not None]
        return _mean(means) if len(means) == len(self.parts) else None


class _Mixture(_Average, DistributionalForecast):
    """Its CRPS is the parts' mean CRPS less the integral of the variance of their CDFs, which is small and smooth."""

    parts: Sequence[DistributionalForecast]

    def pit(self, observed: Tensor) -> tuple[Tensor, Tensor]:
        low, high = zip(*(part.pit(observed) for part in self.parts), strict=True)
        return _mean(low), _mean(high)

    def sample(self, count: int) -> Tensor:
        draws = torch.stack([part.sample(count) for part in self.parts])
        return draws.gather(0, torch.randint(len(draws), (1, *draws.shape[1:]), device=draws.device))[0]

    def quantile(self, levels: Tensor) -> Tensor:
        own = torch.stack([part.quantile(levels) for part in self.parts])
        levels = levels.to(own.device, precise(own.device))
        low, high = own.to(levels).amin(0), own.to(levels).amax(0)
        # The level may be reached within a point mass at the lower end.
        high = torch.where(self._survivals(low).mean(0) <= 1 - levels, low, high)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            reached = self._survivals(middle).mean(0) <= 1 - levels
            low, high = torch.where(reached, low, middle), torch.where(reached, middle, high)
        return high.to(own.dtype)

    def crps(self, observed: Tensor, space: str = "none") -> Tensor:
        score = _mean([part.crps(observed, space) for part in self.parts])
        return _less(score, self._disagreement(self._knots, space))

    def twcrps(self, observed: Tensor, threshold: Tensor) -> Tensor:
        score = _mean([part.twcrps(observed, threshold) for part in self.parts])
        starts = threshold.to(self._knots).expand(score.shape).split(1, -1)
        return _less(score, torch.stack([self._disagreement(self._knots.maximum(x), "none") for x in starts], -1))

    def twcrps_below(self, observed: Tensor, threshold: Tensor) -> Tensor:
        score = _mean([part.twcrps_below(observed, threshold) for part in self.parts])
        ends = threshold.to(self._knots).expand(score.shape).split(1, -1)
        return _less(score, torch.stack([self._disagreement(self._knots.minimum(x), "none") for x in ends], -1))

    @functools.cached_property
    def _knots(self) -> Tensor:
        """Rising values (batch, site, lead, about 40) that span all the parts, densest where they have most mass."""
        levels = torch.special.ndtr(torch.linspace(-_REACH, _REACH, _KNOTS, dtype=torch.float64))
        knots = torch.cat([part.quantile(levels) for part in self.parts], -1).sort(-1).values
        kept = torch.linspace(0, knots.shape[-1] - 1, 2 * _KNOTS, device=knots.device).round().long()
        return knots[..., kept].to(precise(knots.device))

    def survival(self, values: Tensor) -> Tensor:
        """The chance that the value before rounding is above each of `values`."""
        return self._survivals(values).mean(0)

    def _survivals(self, values: Tensor) -> Tensor:
        return torch.stack([survival_of(part, values) for part in self.parts]).to(values)

    def _disagreement(self, knots: Tensor, space: str) -> Tensor:
        """The integral of the variance of the parts' CDFs, with two Gauss-Legendre nodes between knots."""
        knots = to_space(knots, space)
        middle, half = (knots[..., 1:] + knots[..., :-1]) / 2, knots.diff() / 2
        nodes = torch.cat([middle - half / math.sqrt(3), middle + half / math.sqrt(3)], -1)
        survivals = self._survivals(from_space(nodes, space))
        return ((survivals - survivals.mean(0)).square().mean(0) * torch.cat([half, half], -1)).nansum(-1)


def _mean(values: Sequence[Tensor]) -> Tensor:
    return torch.stack(list(values)).mean(0)


def _less(score: Tensor, gain: Tensor) -> Tensor:
    return torch.where(score.isfinite(), (score - gain.to(score)).clamp_min(0), score)
