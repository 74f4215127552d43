"""A generalised Pareto regression in the class of Pic et al. (2023, definition 2 and section 3.5)."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import integrate, special

from exframe.errors import ExframeError

from .toy import Toy

# The shape and the scale where the index is 0, and their rise up to where it is 1.
_SHAPE, _SCALE = (0.1, 0.2), (0.5, 2.5)


class GPDToy(Toy):
    """Simulated data: x is uniform on the unit cube, and the target is generalised Pareto.

    With the index t = (|x| / sqrt(dimension)) ** smoothness, the shape is 0.1 + 0.2 t and the scale 0.5 + 2.5 t.

    Args:
        dimension: The number of covariates.
        smoothness: The Hölder exponent h of the law in x, above 0 and at most 1.
        train_cases: The number of training cases.
        val_cases: The number of validation cases. By default, a quarter as many.
        test_cases: The number of test cases.
        seed: Fixes the test cases.
        replicate: Each value draws other training and validation cases.
        thresholds: The events, as `{tail: [0.05]}` or `{values: [5, 10]}`.
        batch_size: Cases in a batch, on each process.
        num_workers: Processes that cut batches.
    """

    def __init__(
        self,
        dimension: int = 2,
        smoothness: float = 1.0,
        train_cases: int = 8192,
        val_cases: int | None = None,
        test_cases: int = 4096,
        seed: int = 0,
        replicate: int = 0,
        thresholds: dict[str, Any] | None = None,
        batch_size: int = 512,
        num_workers: int = 0,
    ) -> None:
        sizes = (train_cases, train_cases // 4 if val_cases is None else val_cases, test_cases)
        options = {"thresholds": thresholds, "batch_size": batch_size, "num_workers": num_workers}
        super().__init__(dimension, sizes, seed, replicate, **options)
        if not 0 < smoothness <= 1:
            raise ExframeError(f"GPDToy has smoothness {smoothness}. Give a value above 0 and at most 1.")
        self.smoothness = smoothness

    def parameters(self, x: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """The true shape and scale for covariates (..., dimension)."""
        index = (
            np.linalg.norm(np.asarray(x, dtype=np.float64), axis=-1) / math.sqrt(self.dimension)
        ) ** self.smoothness
        return _law(index)

    def constants(self) -> tuple[float, float]:
        """C and M of the paper's class: how fast the law changes with x, and its largest dispersion."""
        shape, scale = _law(np.linspace(0, 1, 21))

        def squared_change(z: float) -> np.ndarray:
            """The square of the CDF's derivative along the index, at z."""
            growth = 1 + shape * z / scale
            by_scale = z / (scale**2 * growth)
            by_shape = (np.log(growth) / shape - z / (scale * growth)) / shape
            return (growth ** (-1 / shape) * (_SCALE[1] * by_scale + _SHAPE[1] * by_shape)) ** 2

        steepest = math.sqrt(integrate.quad_vec(squared_change, 0, np.inf)[0].max())
        return steepest / self.dimension ** (self.smoothness / 2), float((scale / ((2 - shape) * (1 - shape))).max())

    def draw(self, count: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        x = random.random((count, self.dimension), dtype=np.float32)
        shape, scale = self.parameters(x)
        return x, scale * special.boxcox(np.exp(random.standard_exponential(count)), shape)


def _law(index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return _SHAPE[0] + _SHAPE[1] * index, _SCALE[0] + _SCALE[1] * index
