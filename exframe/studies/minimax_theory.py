"""The formulas of Pic et al. (2023): the generalised Pareto law's scores, and the bounds for analogs and kernels.

The law has a `shape` of at least 0 and below 1, and a `scale`; these broadcast. The bounds are for `n` training cases
with `d` covariates on the unit cube, from a law whose CDF changes by at most `c * distance ** h` in L², and whose
CRPS against itself is at most `m`.
"""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import integrate, special, stats

from exframe.errors import ExframeError

__all__ = [
    "analogs_bound",
    "bayes_risk",
    "corollary_bandwidth",
    "corollary_k",
    "expected_gpd_crps",
    "gpd_crps",
    "kernel_bound",
    "minimax_exponent",
]


def gpd_crps(shape: ArrayLike, scale: ArrayLike, observed: ArrayLike) -> np.ndarray:
    """The CRPS of a generalised Pareto forecast (Eq. 13, in a form that holds at shape 0 too)."""
    shape, scale = _checked(shape, scale)
    beyond = mean_excess(shape, scale, np.maximum(observed, 0))
    return np.abs(observed) + 2 * beyond - 2 * scale / (1 - shape) + scale / (2 - shape)


def expected_gpd_crps(shape: ArrayLike, scale: ArrayLike, true_shape: ArrayLike, true_scale: ArrayLike) -> np.ndarray:
    """The mean of `gpd_crps` when the observation follows the true law (Eq. 14, with its last term subtracted)."""
    (shape, scale), (true_shape, true_scale) = _checked(shape, scale), _checked(true_shape, true_scale)

    def beyond(hazard: float) -> np.ndarray:
        observed = true_scale * hazard * special.exprel(true_shape * hazard)
        return mean_excess(shape, scale, observed) * math.exp(-hazard)

    # This integral is (scale * m0 + shape * m1) / (1 - shape) in the paper's notation.
    expected = integrate.quad_vec(beyond, 0, 40, epsrel=1e-11, norm="max")[0]
    return true_scale / (1 - true_shape) + 2 * expected - 2 * scale / (1 - shape) + scale / (2 - shape)


def bayes_risk(shape: ArrayLike, scale: ArrayLike) -> np.ndarray:
    """The expected CRPS of the true law itself, which no forecast beats. Its mean over x is the paper's Bayes risk."""
    shape, scale = _checked(shape, scale)
    return scale / ((2 - shape) * (1 - shape))


def mean_excess(shape: np.ndarray, scale: np.ndarray, value: np.ndarray) -> np.ndarray:
    """E max(Y - value, 0), for values of at least 0."""
    return (scale + shape * value) / (1 - shape) * stats.genpareto.sf(value, shape, scale=scale)


def minimax_exponent(d: int, h: float = 1.0) -> float:
    """The excess risk can fall no faster than n to this power for every law of the class (Theorem 1)."""
    return -2 * h / (2 * h + d)


def analogs_bound(n: ArrayLike, k: ArrayLike, *, d: int, c: float, m: float, h: float = 1.0) -> np.ndarray:
    """The most excess risk that the k nearest neighbours can have (Proposition 1)."""
    return c**2 * _neighbour_constant(d) ** h * np.divide(k, n) ** (2 * h / max(d, 2)) + np.divide(m, k)


def corollary_k(n: int, *, d: int, c: float, m: float, h: float = 1.0) -> int:
    """The whole k between 1 and n nearest to the minimum of `analogs_bound` (Corollary 1)."""
    power = 2 * h / max(d, 2)
    k = (m * n**power / (power * c**2 * _neighbour_constant(d) ** h)) ** (1 / (1 + power))
    return min(max(round(k), 1), n)


def kernel_bound(n: ArrayLike, bandwidth: ArrayLike, *, d: int, c: float, m: float, h: float = 1.0) -> np.ndarray:
    """The most excess risk that the uniform kernel can have (Proposition 2, with the constant d^(d/2) of its proof)."""
    return _kernel_variance(n, d, c, m, h) / np.power(bandwidth, d) + c**2 * np.power(bandwidth, 2 * h)


def corollary_bandwidth(n: int, *, d: int, c: float, m: float, h: float = 1.0) -> float:
    """The bandwidth at the minimum of `kernel_bound` (Corollary 2)."""
    return float((d * _kernel_variance(n, d, c, m, h) / (2 * h * c**2)) ** (1 / (2 * h + d)))


def _neighbour_constant(d: int) -> float:
    ball = math.pi ** (d / 2) / math.gamma(d / 2 + 1)
    return 8.0 if d == 1 else 2 ** (3 + 2 / d) * (1 + math.sqrt(d)) ** 2 / ball ** (2 / d)


def _kernel_variance(n: ArrayLike, d: int, c: float, m: float, h: float) -> np.ndarray:
    return d ** (d / 2) * (2 * m + c**2 * d**h + np.divide(m, n)) / np.asarray(n)


def _checked(shape: ArrayLike, scale: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    shape, scale = np.asarray(shape, dtype=np.float64), np.asarray(scale, dtype=np.float64)
    if ((shape < 0) | (shape >= 1) | (scale <= 0)).any():
        raise ExframeError("These formulas need a shape of at least 0 and below 1, and a scale above 0.")
    return shape, scale
