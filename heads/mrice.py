"""The M-Rice head, for wind speed (Baggio and Muzy 2026)."""

import numpy as np
from torch import Tensor

from exframe.model.distribution_head import DistributionHead
from exframe.model.projection import between, positive, raw_between, raw_positive

from .mrice_law import MRice
from .mrice_table import LARGEST_LAMBDA2, TabledMRice

_LAMBDA2 = (1e-4, LARGEST_LAMBDA2)


class MRiceHead(DistributionHead):
    """An M-Rice law, for wind speed: the length of a mean wind vector plus turbulent noise.

    It takes the settings of `exframe.DistributionHead`: `loss`, `transform` and `weight_from`.
    """

    outputs = 3
    _needs_float64 = False

    def law(self, raw: Tensor) -> MRice:
        nu, sigma, lambda2 = raw.movedim(-1, 0).contiguous()
        return TabledMRice(positive(nu), positive(sigma), between(lambda2, *_LAMBDA2))

    def _guess(self, values: np.ndarray, wet: float) -> list[float]:
        return [raw_positive(0.9 * values.mean()), raw_positive(1), raw_between(0.1, *_LAMBDA2)]
