"""The normal law, plain and with a point mass at its lower end (the baselines of Bülte et al. 2025)."""

import math

import numpy as np
from torch import Tensor
from torch.distributions import constraints

from exframe.errors import ExframeError
from exframe.model.distribution_head import DistributionHead, Loss
from exframe.model.floored import Floored
from exframe.model.law import Law
from exframe.model.location_scale import Normal
from exframe.model.projection import chance, positive, raw_between, raw_positive
from exframe.model.spaces import Space


class MixedNormal(Floored):
    """A normal law with a point mass at `floor`, from where on F(y) = p + (1 - p) Phi((y - mu) / sigma).

    With p = 0 it is the censored normal law.
    """

    arg_constraints = {"p": constraints.unit_interval, **Normal.arg_constraints, "floor": constraints.real}
    p: Tensor
    mu: Tensor
    sigma: Tensor
    floor: Tensor

    def __init__(
        self,
        p: Tensor | float,
        mu: Tensor | float,
        sigma: Tensor | float,
        floor: Tensor | float,
        validate_args: bool | None = None,
    ) -> None:
        Law.__init__(self, p, mu, sigma, floor, validate_args=validate_args)
        self._join(Normal(self.mu, self.sigma, validate_args=False), 1 - self.p, self.floor)


class NormalHead(DistributionHead):
    """A normal law, for temperature and other variables without bounds.

    Args:
        loss: `crps`, `nll` or `twcrps`.
        transform: `none`, `sqrt` or `log`. Under a transform, what the law puts below 0 is forecast as 0.
        weight_from: Where `twcrps` starts, in the data's units. By default, at each site's lowest threshold.
        sigma: A known standard deviation, in the transformed data's units. By default it is learned.
        censored: If false, a CRPS loss sees the law before that cut at 0, as for the plain baseline of Bülte et al.
    """

    def __init__(
        self,
        loss: Loss = "crps",
        transform: Space = "none",
        weight_from: float | None = None,
        sigma: float | None = None,
        censored: bool = True,
    ) -> None:
        super().__init__(loss, transform, weight_from)
        if sigma is not None and not 0 < sigma < math.inf:
            raise ExframeError(f"NormalHead's sigma is {sigma}. Give a positive number, or leave it out to learn it.")
        if not censored and loss == "nll":
            raise ExframeError("NormalHead's censored has no effect on the loss 'nll'. Remove it, or set loss to crps.")
        self.sigma, self.censored, self.outputs = sigma, censored, 2 if sigma is None else 1

    def law(self, raw: Tensor) -> Normal:
        return Normal(raw[..., 0], positive(raw[..., 1]) if self.sigma is None else self.sigma / self.scaling.scale)

    def _scored_law(self, raw: Tensor) -> Law:
        return self._issued_law(raw) if self.censored else self._own_law(raw)

    def _guess(self, values: np.ndarray, wet: float) -> list[float]:
        return [0.0, raw_positive(1)][: self.outputs]


class MixedNormalHead(DistributionHead):
    """A point mass at 0 and a normal law above it, for rain.

    Args:
        loss: `crps`, `nll` or `twcrps`.
        transform: `log`, `sqrt` or `none`.
        weight_from: Where `twcrps` starts, in the data's units. By default, at each site's lowest threshold.
    """

    outputs = 3

    def __init__(self, loss: Loss = "crps", transform: Space = "log", weight_from: float | None = None) -> None:
        super().__init__(loss, transform, weight_from)

    def law(self, raw: Tensor) -> MixedNormal:
        return MixedNormal(chance(-raw[..., 0]), raw[..., 1], positive(raw[..., 2]), 0.0)

    def _guess(self, values: np.ndarray, wet: float) -> list[float]:
        return [raw_between(wet), values.mean(), raw_positive(1)]
