"""The analytic curves of Baggio and Muzy (2026) for a normal signal under normal noise.

`p` is the event's base rate and may be an array. `rho2` is the noise's variance over the signal's, and `n` the number
of training cases. The theory leaves one constant open for each method, V1 for the direct and V2 for the
distributional one: each acts as the number of parameters that the network spends, and has to be fitted.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import log_ndtr, ndtr, ndtri, owens_t

__all__ = [
    "best_log_score",
    "best_pss",
    "brier_skill",
    "direct_error",
    "direct_log_score",
    "direct_pss",
    "distributional_error",
    "distributional_log_score",
    "distributional_pss",
    "threshold",
]

_SIGNAL = np.linspace(-9, 9, 18001)
_WEIGHTS = np.exp(-(_SIGNAL**2) / 2) / np.exp(-(_SIGNAL**2) / 2).sum()


def threshold(p: ArrayLike, variance: float = 2.0) -> np.ndarray:
    """The value that a normal target of this total variance exceeds with the chance `p` (Eq. 20)."""
    return -np.sqrt(variance) * ndtri(p)


def direct_error(p: ArrayLike, rho2: float, n: float, v1: float) -> np.ndarray:
    """The mean squared error of the direct method's probability (Eq. 51, with V1 constant)."""
    return v1 / (np.asarray(p) * n) * _mean(lambda z, _: (ndtr(z) * ndtr(-z)) ** 2, p, rho2)


def distributional_error(p: ArrayLike, rho2: float, n: float, v2: float) -> np.ndarray:
    """The mean squared error of the distributional method's probability (Eq. 41)."""
    return v2 / (2 * np.pi * n) * np.sqrt(rho2 / (2 + rho2)) * np.exp(-(1 + rho2) / (2 + rho2) * ndtri(p) ** 2)


def brier_skill(p: ArrayLike, rho2: float, error: ArrayLike = 0.0) -> np.ndarray:
    """The Brier skill score of a probability with this mean squared error (Eq. 59). With none, the best there is."""
    # p - Phi2(q, q; r) is twice Owen's T, and here (1 - r) / (1 + r) = rho2 / (2 + rho2).
    unavoidable = 2 * owens_t(ndtri(p), np.sqrt(rho2 / (2 + rho2)))
    return 1 - (np.asarray(error) + unavoidable) / (np.asarray(p) * (1 - np.asarray(p)))


def best_pss(p: ArrayLike, rho2: float) -> np.ndarray:
    """The Peirce skill score of warning where the true probability exceeds `p`, which nothing beats."""
    return _mean(lambda z, p: np.maximum(ndtr(z) - p, 0) / (p * (1 - p)), p, rho2)


def direct_pss(p: ArrayLike, rho2: float, n: float, v1: float) -> np.ndarray:
    """The direct method's Peirce skill score at the cut-off `p` (Eq. 66)."""
    return _pss(lambda z, p: ndtr(z) * np.sqrt(v1 / (p * n)), p, rho2)


def distributional_pss(p: ArrayLike, rho2: float, n: float, v2: float) -> np.ndarray:
    """The distributional method's Peirce skill score at the cut-off `p` (Eq. 67)."""
    return _pss(lambda z, _: ndtr(z) * np.sqrt(-2 * log_ndtr(z) * v2 / n), p, rho2)


def best_log_score(p: ArrayLike, rho2: float) -> np.ndarray:
    """The log score of the true probability, in nats."""
    return _mean(lambda z, _: -ndtr(z) * log_ndtr(z) - ndtr(-z) * log_ndtr(-z), p, rho2)


def direct_log_score(p: ArrayLike, rho2: float, n: float, v1: float) -> np.ndarray:
    """The direct method's log score (Eq. 62, before it takes the probability to be small)."""
    return best_log_score(p, rho2) + v1 / (2 * n) * _mean(lambda z, p: ndtr(z) * ndtr(-z) / p, p, rho2)


def distributional_log_score(p: ArrayLike, rho2: float, n: float, v2: float) -> np.ndarray:
    """The distributional method's log score (Eq. 63, before it takes the probability to be small)."""
    information = _mean(lambda z, _: np.exp(-(z**2) - log_ndtr(z) - log_ndtr(-z)) / (2 * np.pi), p, rho2)
    return best_log_score(p, rho2) + v2 / (2 * n) * information


def _mean(function: Callable[[np.ndarray, np.ndarray], np.ndarray], p: ArrayLike, rho2: float) -> np.ndarray:
    """The mean over the signal of `function(z, p)`, where the true probability is Phi(z)."""
    rate = np.asarray(p, dtype=np.float64)[..., None]
    return function((_SIGNAL + np.sqrt(1 + rho2) * ndtri(rate)) / np.sqrt(rho2), rate) @ _WEIGHTS


def _pss(spread: Callable[[np.ndarray, np.ndarray], np.ndarray], p: ArrayLike, rho2: float) -> np.ndarray:
    def gain(z: np.ndarray, rate: np.ndarray) -> np.ndarray:
        return (ndtr(z) - rate) * ndtr((ndtr(z) - rate) / np.maximum(spread(z, rate), 1e-300)) / (rate * (1 - rate))

    return _mean(gain, p, rho2)
