"""The weighted harmonic model of Baggio and Muzy (2026, section 2.2 and appendix D)."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from exframe.errors import ExframeError

from .toy import Toy

# The variances of cos X and sin X for a standard normal X. The two are uncorrelated.
_VARIANCES = np.array([[(1 - math.exp(-1)) ** 2 / 2], [(1 - math.exp(-2)) / 2]])


class HarmonicToy(Toy):
    """Simulated data: a weighted sum of the sines and cosines of normal covariates, plus normal noise.

    Args:
        rho2: The variance of the noise over that of the signal.
        variance: The total variance.
        dimension: The number of covariates.
        train_cases: The number of training cases.
        val_cases: The number of validation cases. By default, a tenth of the training cases is set aside instead.
        test_cases: The number of test cases.
        seed: Fixes the weights and the test cases.
        replicate: Each value draws other training and validation cases.
        thresholds: The events, as `{tail: [0.05]}` or `{values: [2, 3]}`.
        batch_size: Cases in a batch, on each process.
        num_workers: Processes that cut batches.
    """

    def __init__(
        self,
        rho2: float = 1.0,
        variance: float = 2.0,
        dimension: int = 12,
        train_cases: int = 2**15,
        val_cases: int | None = None,
        test_cases: int = 2**14,
        seed: int = 0,
        replicate: int = 0,
        thresholds: dict[str, Any] | None = None,
        batch_size: int = 4096,
        num_workers: int = 0,
    ) -> None:
        if val_cases is None:
            val_cases = round(train_cases / 10)
            train_cases -= val_cases
        options = {"thresholds": thresholds, "batch_size": batch_size, "num_workers": num_workers}
        super().__init__(dimension, (train_cases, val_cases, test_cases), seed, replicate, **options)
        if not (0 < rho2 < math.inf and 0 < variance < math.inf):
            raise ExframeError(f"HarmonicToy has rho2 {rho2} and variance {variance}. Both must be above 0.")
        self.sigma = math.sqrt(variance * rho2 / (1 + rho2))
        weights = np.random.default_rng(seed).standard_normal((2, dimension))
        self.weights: Any = weights * math.sqrt(variance / (1 + rho2) / (weights**2 * _VARIANCES).sum())

    def signal(self, x: ArrayLike) -> np.ndarray:
        """The target's mean for covariates (..., dimension), by Eq. 75."""
        x = np.asarray(x, dtype=np.float64)
        return (np.cos(x) - math.exp(-0.5)) @ self.weights[0] + np.sin(x) @ self.weights[1]

    def probability(self, x: ArrayLike, threshold: ArrayLike) -> np.ndarray:
        """The true chance of reaching the threshold (Eq. 19)."""
        return ndtr((self.signal(x) - np.asarray(threshold)) / self.sigma)

    def draw(self, count: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        x = random.standard_normal((count, self.dimension), dtype=np.float32)
        return x, self.signal(x) + self.sigma * random.standard_normal(count)
