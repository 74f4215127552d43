"""The forecast of a parametric head: a law of the scaled target, read in the data's units."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from exframe.data.datamodule import Batch
from exframe.data.description import Description
from exframe.model import quadrature
from exframe.model.capped import up_to
from exframe.model.floored import Floored
from exframe.model.forecast import DistributionalForecast
from exframe.model.law import Law
from exframe.model.rounded import event_edge, never_rising, reported_interval, resolution_of, short_of_certain
from exframe.model.spaces import SPACES, Scaling, choice, in_domain, stretch, to_space
from exframe.model.tensors import has_values, precise

# Values in one pass, so that the quadratures' work arrays stay in the processor's cache.
_CHUNK = 12_288


class LawForecast(DistributionalForecast):
    """`make(raw)` is the law of the target after `scaling`, and `raw` has the shape (batch, site, lead, outputs).

    Exceedance and PIT are those of the rounded report, by the steps in `batch` if it has any. Quantiles, samples, the
    mean and the CRPS are those of the value before rounding.
    """

    def __init__(
        self,
        make: Callable[[Tensor], Law],
        raw: Tensor,
        scaling: Scaling,
        description: Description,
        batch: Batch | None = None,
    ) -> None:
        self.make, self.raw, self.scaling = make, raw.detach(), scaling
        self.description, self.batch = description, batch

    def exceedance(self, threshold: Tensor) -> Tensor:
        return self._chance(threshold, upper=True)

    def non_exceedance(self, threshold: Tensor) -> Tensor:
        return self._chance(threshold, upper=False)

    def survival(self, values: Tensor) -> Tensor:
        """The chance that the value before rounding is above each of `values`, (batch, site, lead, K)."""
        values = values.to(self.raw.device, precise(self.raw.device))
        return self._each(lambda law, x: law.survival(x), self.scaling.forward(values))

    def pit(self, observed: Tensor) -> tuple[Tensor, Tensor]:
        edges = torch.stack(reported_interval(observed, resolution_of(self.description, self.batch)), -1)
        low, high = self._each(lambda law, x: law.cdf(x), self.scaling.forward(edges)).unbind(-1)
        return torch.minimum(low, high), high

    def quantile(self, levels: Tensor) -> Tensor:
        levels = levels.to(self.raw.device, precise(self.raw.device))
        return self._each(lambda law, level: self.scaling.inverse(law.icdf(level)), levels)

    def sample(self, count: int) -> Tensor:
        return self._each(lambda law, _: self.scaling.inverse(law.sample((count,))), self.raw.new_zeros(count))

    def mean(self) -> Tensor:
        def expected(law: Law, _: Tensor) -> Tensor:
            if self.scaling.space == "none":
                return self.scaling.inverse(law.mean)[None]
            return quadrature.mean(law, self._tail_shape(law, "none"), _Into(self.scaling, "none"))[None]

        return self._each(expected, self.raw.new_zeros(1))[..., 0]

    def crps(self, observed: Tensor, space: str = "none") -> Tensor:
        choice("space", space, SPACES)
        scaled = self._scaled(in_domain(observed, space))[..., None]
        if space == self.scaling.space:
            score = self._each(lambda law, y: law.crps(y) * self.scaling.scale, scaled)
        else:
            lowest = self._scaled(observed.new_full((1,), -math.inf if space == "none" else 0))
            score = self._each(lambda law, y, start: self._integral(law, y, start, space), scaled, lowest)
        return score[..., 0] + self._shortfall(observed, observed.new_tensor(-math.inf))

    def twcrps(self, observed: Tensor, threshold: Tensor) -> Tensor:
        observed, threshold = observed[..., None], threshold.to(self.raw.device)
        values = self._scaled(observed), self._scaled(threshold)
        if self.scaling.space == "none":
            return self._each(lambda law, y, start: law.twcrps(y, start) * self.scaling.scale, *values)
        score = self._each(lambda law, y, start: self._integral(law, y, start, "none"), *values)
        return score + self._shortfall(observed, threshold)

    def twcrps_below(self, observed: Tensor, threshold: Tensor) -> Tensor:
        def score(law: Law, y: Tensor, end: Tensor) -> Tensor:
            capped = up_to(law, end)
            # Below the law's lower end, what is scored is the way from the observation to the threshold.
            seen, beneath = y.minimum(capped._ceiling), (capped._ceiling - y.maximum(end)).clamp_min(0)
            if self.scaling.space == "none":
                return (capped.crps(seen) - beneath) * self.scaling.scale
            return quadrature.crps(capped, seen, self._scaled(y.new_zeros(())), _Into(self.scaling, "none"))

        observed, threshold = observed[..., None], threshold.to(self.raw.device)
        found = self._each(score, self._scaled(observed), self._scaled(threshold))
        if self.scaling.space == "none":
            return found
        return found + (threshold.clamp_max(0) - observed).clamp_min(0).to(found.dtype)

    def _chance(self, threshold: Tensor, upper: bool) -> Tensor:
        """Of the report's reaching the threshold, or else of its staying below."""

        def chance(law: Law, x: Tensor) -> Tensor:
            (lowest, highest), found = law._ends(), (law.survival(x) if upper else law.cdf(x)).to(self.raw.dtype)
            return torch.where((x < lowest) | (x >= highest) | x.isinf(), found, short_of_certain(found))

        edges = event_edge(threshold.to(self.raw.device), self.description, self.batch)
        return never_rising(self._each(chance, self.scaling.forward(edges)), edges if upper else -edges)

    def _scaled(self, values: Tensor) -> Tensor:
        values = values.to(precise(values.device))
        return self.scaling.forward(values if self.scaling.space == "none" else values.clamp_min(0))

    def _shortfall(self, observed: Tensor, threshold: Tensor) -> Tensor | float:
        """The part of the score below 0, where a transformed law has no mass."""
        if self.scaling.space == "none":
            return 0.0
        return (-torch.maximum(observed, threshold)).clamp_min(0).to(self.raw.dtype)

    def _integral(self, law: Law, observed: Tensor, start: Tensor, space: str) -> Tensor:
        if space != "none" and not isinstance(law, Floored) and not law._logarithmic:
            # In this space, all that lies below 0 is a point mass.
            law = Floored(law, 1.0, self.scaling.forward(law._like.new_zeros(())))
        score = quadrature.crps(law, observed, start, _Into(self.scaling, space))
        return score.masked_fill(self._tail_shape(law, space) >= 1, math.inf)

    def _tail_shape(self, law: Law, space: str) -> Tensor:
        """A square doubles a tail's GPD shape, a square root halves it, and a logarithm tames any power law."""
        if space == "log":
            return torch.zeros_like(law._like)
        shape = law._tail_shape(self.scaling.scale if self.scaling.space == "log" else None)
        return shape * (2 if self.scaling.space == "sqrt" else 1) / (2 if space == "sqrt" else 1)

    @torch.no_grad()
    def _each(self, answer: Callable[..., Tensor], *values: Tensor) -> Tensor:
        """`answer(law, *values)` for values that broadcast to (batch, site, lead, K). It sees them as (K, cases)."""
        shape = torch.broadcast_shapes(self.raw[..., :1].shape, *(value.shape for value in values))
        raw = self.raw.expand(*shape[:-1], -1).flatten(0, -2)
        rows = [value.expand(shape).flatten(0, -2) for value in values]

        def piece(raw: Tensor, *rows: Tensor) -> Tensor:
            law = self.make(raw)
            return answer(law, *(row.T.to(law._like.dtype).contiguous() for row in rows)).T.to(raw.dtype)

        if not has_values(raw):
            # A traced graph must serve any number of cases.
            result = piece(raw, *rows)
        elif shape.numel():
            size = max(1, _CHUNK * (1 if raw.is_cpu else 32) // shape[-1])
            result = torch.cat(list(map(piece, raw.split(size), *(row.split(size) for row in rows))))
        else:
            return raw.new_empty(shape)
        for unknown in [raw.isnan().any(-1, keepdim=True), *(row.isnan() for row in rows)]:
            result = result.masked_fill(unknown, math.nan)
        return result.reshape(shape)


class _Into(quadrature.Measure):
    """From a head's scaled variable into a score's space."""

    def __init__(self, scaling: Scaling, space: str) -> None:
        self.scaling, self.space = scaling, space

    def value(self, x: Tensor) -> Tensor:
        return to_space(self._data(x), self.space)

    def weigh(self, x: Tensor, weight: Tensor) -> Tensor:
        y = self._data(x)
        return weight * self.scaling.scale * stretch(y, self.space) / stretch(y, self.scaling.space)

    def _data(self, x: Tensor) -> Tensor:
        return self.scaling.inverse(x).clamp_max(torch.finfo(x.dtype).max ** 0.9)
