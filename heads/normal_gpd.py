"""A point mass, a normal body and a generalised Pareto tail (Bülte et al. 2025, Eq. 1 and appendix C)."""

import logging
import math
from typing import Literal

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints

from exframe.data.description import Description
from exframe.errors import ExframeError
from exframe.model.distribution_head import DistributionHead, Loss
from exframe.model.floored import Floored
from exframe.model.law import Law, Pair, log_complement
from exframe.model.location_scale import Normal
from exframe.model.projection import between, chance, positive, raw_between, raw_positive
from exframe.model.spaces import Space, choice

from .gpd import GPD

log = logging.getLogger(__name__)

_PAPER_FLOOR = math.log(0.01)
_PRESETS: dict[str, tuple[Space, float]] = {"safe": ("sqrt", 0.0), "paper": ("log", 0.5)}
# The largest learned xi that keeps the shape of the tail in the data's units at or below 0.5.
_SAFE_XI = {"none": 0.5, "sqrt": 0.25, "log": 0.0}


class Spliced(Law):
    """A normal law whose mass above the tail's `loc` is spread as the tail's."""

    def __init__(self, normal: Normal, tail: GPD) -> None:
        super().__init__(normal.mu, validate_args=False)
        self.normal, self.tail = normal, tail

    def _sides(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        upper = x > self.tail.loc
        return torch.where(upper, self.tail.loc, x), torch.where(upper, x, self.tail.loc), upper

    def _log_prob(self, x: Tensor) -> Tensor:
        body, tail, upper = self._sides(x)
        return torch.where(upper, self.normal._log_tails(body)[1] + self.tail._log_prob(tail), self.normal._log_prob(x))

    def _log_tails(self, x: Tensor) -> Pair:
        body, tail, upper = self._sides(x)
        below, above = self.normal._log_tails(body)
        above = above + self.tail._log_tails(tail)[1]
        return torch.where(upper, log_complement(above), below), above

    def _survival(self, x: Tensor) -> Tensor:
        body, tail, _ = self._sides(x)
        return self.normal._survival(body) * self.tail._survival(tail)

    def _invert(self, below: Tensor, above: Tensor) -> Tensor:
        mass = self.normal._survival(self.tail.loc)
        upper = (above < mass) | (below > 1.5 * self.normal._cdf(self.tail.loc))
        within = (above / mass.masked_fill(~upper, 1)).masked_fill(~upper, 0.5)
        return torch.where(upper, self.tail._invert(1 - within, within), self.normal._invert(below, above))

    def _excess(self, x: Tensor) -> Pair:
        body, tail, _ = self._sides(x)
        mass = self.normal._survival(self.tail.loc)
        start, cut, rest = self.normal._excess(body), self.normal._excess(self.tail.loc), self.tail._excess(tail)
        return start[0] - cut[0] + mass * rest[0], start[1] - cut[1] + mass.square() * rest[1]

    def _lowest(self, y: Tensor) -> Tensor:
        return self.normal._lowest(y.minimum(self.tail.loc))

    def _tail_shape(self, rate: float | None = None) -> Tensor:
        return self.tail._tail_shape(rate)

    def _ends(self) -> Pair:
        return self.normal._ends()[0], self.tail._ends()[1]

    def _kinks(self) -> list[Tensor]:
        return [self.tail.loc]


class NormalGPD(Floored):
    """A point mass at `floor`, a normal body and a generalised Pareto tail (Bülte et al. 2025).

    From `floor` to `u`, F(y) = p + (1 - p) Phi((y - mu) / sigma). The rest follows `GPD(sigma_u, xi, u)`.
    The chance of `floor` itself is F(floor), which is more than p.
    """

    arg_constraints = {
        "p": constraints.unit_interval,
        **Normal.arg_constraints,
        "u": constraints.real,
        "sigma_u": constraints.positive,
        "xi": constraints.real,
        "floor": constraints.real,
    }
    p: Tensor
    mu: Tensor
    sigma: Tensor
    u: Tensor
    sigma_u: Tensor
    xi: Tensor
    floor: Tensor

    def __init__(
        self,
        p: Tensor | float,
        mu: Tensor | float,
        sigma: Tensor | float,
        u: Tensor | float,
        sigma_u: Tensor | float,
        xi: Tensor | float,
        floor: Tensor | float = _PAPER_FLOOR,
        validate_args: bool | None = None,
    ) -> None:
        Law.__init__(self, p, mu, sigma, u, sigma_u, xi, floor, validate_args=validate_args)
        if self._validate_args and (self.u < self.floor).any():
            raise ValueError("NormalGPD's u lies below its floor.")
        body = Spliced(Normal(self.mu, self.sigma, False), GPD(self.sigma_u, self.xi, self.u, False))
        self._join(body, 1 - self.p, self.floor)


class NormalGPDHead(DistributionHead):
    """A point mass at 0, a normal body and a generalised Pareto tail above u, for rain.

    Args:
        loss: `crps`, `nll` or `twcrps`.
        transform: `sqrt`, `none` or `log`. By default, the preset's.
        weight_from: Where `twcrps` starts, in the data's units. By default, at each site's lowest threshold.
        preset: `safe` is `sqrt` with xi 0. `paper` is `log` with xi 0.5, which has no mean or CRPS in the data's units.
        u_quantile: u is this quantile of the training values above 0.
        learn_u: Forecast u for each case, starting there.
        xi: The tail's shape, in the transformed space. By default, the preset's.
        learn_xi: Forecast xi for each case, starting there.
    """

    def __init__(
        self,
        loss: Loss = "crps",
        transform: Space | None = None,
        weight_from: float | None = None,
        preset: Literal["safe", "paper"] = "safe",
        u_quantile: float = 0.9,
        learn_u: bool = False,
        xi: float | None = None,
        learn_xi: bool = False,
    ) -> None:
        choice("preset", preset, tuple(_PRESETS))
        super().__init__(loss, transform or _PRESETS[preset][0], weight_from)
        self.u_quantile, self.learn_u, self.learn_xi = u_quantile, learn_u, learn_xi
        self.xi = _PRESETS[preset][1] if xi is None else xi
        self.outputs = 4 + learn_u + learn_xi
        self._u = 1.0
        # A bounded tail gives a larger observation no likelihood, and so no gradient.
        low = 0.0 if loss == "nll" or preset == "paper" else -0.5
        self._xi_range = (low, 0.95 if preset == "paper" else _SAFE_XI[self.transform])
        if not 0 < u_quantile < 1:
            raise ExframeError(
                f"NormalGPDHead's u_quantile is {u_quantile}. Give a level between 0 and 1, such as 0.9."
            )
        if not -math.inf < self.xi < 1:
            raise ExframeError(f"NormalGPDHead's xi is {xi}. Give a value below 1; from there on the law has no mean.")
        if loss == "nll" and (self.xi < 0 or (learn_xi and self._xi_range[1] == 0)):
            raise ExframeError("With xi below 0, NormalGPDHead has no likelihood for large values. Use loss: crps.")
        if learn_xi and not low <= self.xi <= self._xi_range[1]:
            raise ExframeError(
                f"NormalGPDHead learns xi from {low} to {self._xi_range[1]}. Start it there, not at {xi}."
            )

    def build(self, features: int, description: Description) -> None:
        super().build(features, description)
        largest = self._xi_range[1] if self.learn_xi else self.xi
        if largest > 0 and (self.transform == "log" or (self.transform == "sqrt" and largest >= 0.5)):
            log.warning(
                "NormalGPDHead with xi above %s under the transform %s has no mean or CRPS in the data's units, and "
                "its high quantiles can be absurd. Score it in that space, or use the preset 'safe'.",
                0 if self.transform == "log" else 0.5,
                self.transform,
            )

    def law(self, raw: Tensor) -> NormalGPD:
        u = positive(raw[..., 4]) if self.learn_u else self._u
        xi = between(raw[..., -1], *self._xi_range) if self.learn_xi else self.xi
        return NormalGPD(chance(-raw[..., 0]), raw[..., 1], positive(raw[..., 2]), u, positive(raw[..., 3]), xi, 0.0)

    def _guess(self, values: np.ndarray, wet: float) -> list[float]:
        wet_quantiles = self.description.target.wet_quantiles
        if len(wet_quantiles):
            self._u = self.scaling.forward(torch.tensor(np.quantile(wet_quantiles, self.u_quantile))).item()
        excess = values[values > self._u] - self._u
        guess = [raw_between(wet), values.mean(), raw_positive(1), raw_positive(excess.mean() if len(excess) else 0.5)]
        xi = min(max(raw_between(self.xi, *self._xi_range), -2), 2) if self.learn_xi else 0
        return guess + [raw_positive(self._u)] * self.learn_u + [xi] * self.learn_xi
