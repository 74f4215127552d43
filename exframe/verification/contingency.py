"""Scores of yes/no warnings, from the four counts of a contingency table (Jolliffe and Stephenson 2012, chapter 3).

Each takes hits `a`, false alarms `b`, misses `c` and correct rejections `d`, which broadcast and may be sums of
weights. An undefined score is NaN.
"""

import re
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from exframe.errors import ExframeError

Score = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray], np.ndarray]

BETAS = (2.0,)
COST_LOSS = (0.01, 0.1)
# These three have no useful optimum of their own. They describe the warning that is tuned for another score.
DESCRIPTIVE = ("hit_rate", "false_discovery_rate", "frequency_bias")
WARNING_SCORE = "f2"


def ratio(numerator: ArrayLike, denominator: ArrayLike) -> np.ndarray:
    """`numerator / denominator`, and NaN where the denominator is 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(np.equal(denominator, 0), np.nan, np.divide(numerator, denominator))


def hit_rate(a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray) -> np.ndarray:
    """The share of events that had a warning."""
    return ratio(a, a + c)


def false_discovery_rate(a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray) -> np.ndarray:
    """The share of warnings that had no event, also called the false alarm ratio."""
    return ratio(b, a + b)


def frequency_bias(a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray) -> np.ndarray:
    """Warnings for each event."""
    return ratio(a + b, a + c)


def pss(a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray) -> np.ndarray:
    """Peirce skill score: the hit rate less the false alarm rate."""
    return ratio(a, a + c) - ratio(b, b + d)


def hss(a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray) -> np.ndarray:
    """Heidke skill score, which is Cohen's kappa."""
    return ratio(2 * (a * d - b * c), (a + c) * (c + d) + (a + b) * (b + d))


def csi(a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray) -> np.ndarray:
    """Critical success index, or threat score."""
    return ratio(a, a + b + c)


def ets(a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray) -> np.ndarray:
    """Equitable threat score: the CSI with chance hits removed, which equals `HSS / (2 - HSS)`."""
    heidke = hss(a, b, c, d)
    return heidke / (2 - heidke)


def sedi(a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray) -> np.ndarray:
    """Symmetric extremal dependence index (Ferro and Stephenson 2011). It needs all four counts above 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        table = np.multiply(a + c, b + d)
        wrong, right = np.log(b * c / table), np.log(a * d / table)
        return (wrong - right) / (wrong + right)


def f_beta(a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray, *, beta: float) -> np.ndarray:
    """The F score in which a miss weighs `beta ** 2` false alarms."""
    return ratio((1 + beta**2) * a, (1 + beta**2) * a + beta**2 * c + b)


def economic_value(a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray, *, cost_loss: float) -> np.ndarray:
    """The share of a perfect forecast's saving, over always or never protecting (Richardson 2000)."""
    always, never = cost_loss * (b + d), (1 - cost_loss) * (a + c)
    regret = cost_loss * b + (1 - cost_loss) * c
    return 1 - ratio(regret, np.minimum(always, never))


_PLAIN: dict[str, Score] = {
    score.__name__: score for score in (pss, hss, csi, ets, sedi, hit_rate, false_discovery_rate, frequency_bias)
}
_NUMBER = r"(\d*\.?\d+(?:e[-+]?\d+)?)"


def yes_no_score(name: str) -> Score:
    """The score called `name`: a function above, `f<beta>` such as `f2`, or `economic_value_<cost-loss ratio>`."""
    if name in _PLAIN:
        return _PLAIN[name]
    if (match := re.fullmatch("f" + _NUMBER, name)) and float(match[1]) > 0:
        return partial(f_beta, beta=float(match[1]))
    if (match := re.fullmatch("economic_value_" + _NUMBER, name)) and 0 < float(match[1]) < 1:
        return partial(economic_value, cost_loss=float(match[1]))
    raise ExframeError(
        f"There is no yes/no score '{name}'. Choose pss, hss, csi, ets, sedi, an F score with beta above 0 such as f2, "
        "or an economic value with a cost-loss ratio between 0 and 1 such as economic_value_0.1."
    )


def tuned_scores(betas: Sequence[float] = BETAS, cost_loss: Sequence[float] = COST_LOSS) -> list[str]:
    """The names of the scores that each get a cut-off of their own. F2 is always among them."""
    names = ["pss", "hss", "csi", "ets", "f2", *(f"f{beta:g}" for beta in betas), "sedi"]
    names += [f"economic_value_{share:g}" for share in cost_loss]
    for name in names:
        yes_no_score(name)
    return list(dict.fromkeys(names))
