"""The censored logistic law, the usual one for square roots of rain."""

import numpy as np
from torch import Tensor
from torch.distributions import constraints

from exframe.model.distribution_head import DistributionHead, Loss
from exframe.model.floored import Floored
from exframe.model.law import Law
from exframe.model.location_scale import Logistic
from exframe.model.projection import positive, raw_between, raw_positive
from exframe.model.spaces import Space


class CensoredLogistic(Floored):
    """A logistic law with location `mu` and `scale`, whose mass below `floor` lies at `floor`."""

    arg_constraints = {**Logistic.arg_constraints, "floor": constraints.real}
    mu: Tensor
    scale: Tensor
    floor: Tensor

    def __init__(
        self, mu: Tensor | float, scale: Tensor | float, floor: Tensor | float = 0.0, validate_args: bool | None = None
    ) -> None:
        Law.__init__(self, mu, scale, floor, validate_args=validate_args)
        self._join(Logistic(self.mu, self.scale, validate_args=False), 1.0, self.floor)


class CensoredLogisticHead(DistributionHead):
    """A logistic law censored at 0, for rain. With two parameters, it suits short records.

    Args:
        loss: `nll`, `crps` or `twcrps`.
        transform: `sqrt`, `none` or `log`.
        weight_from: Where `twcrps` starts, in the data's units. By default, at each site's lowest threshold.
    """

    outputs = 2

    def __init__(self, loss: Loss = "nll", transform: Space = "sqrt", weight_from: float | None = None) -> None:
        super().__init__(loss, transform, weight_from)

    def law(self, raw: Tensor) -> CensoredLogistic:
        return CensoredLogistic(raw[..., 0], positive(raw[..., 1]))

    def _guess(self, values: np.ndarray, wet: float) -> list[float]:
        if wet > 0.9:
            return [values.mean(), raw_positive(0.55)]
        scale = values.mean() * wet / -np.log1p(-wet)
        return [scale * raw_between(wet), raw_positive(scale)]
