"""Scoring against scikit-learn's AUC alone, on simulated pairs."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import xarray as xr
from scipy import special
from sklearn.metrics import roc_auc_score

from benchmarks import race
from exframe.verification.contingency import tuned_scores
from exframe.verification.cutoffs import best_cutoffs
from exframe.verification.evaluation import evaluate
from exframe.verification.probability import brier, log_score
from exframe.verification.ranks import auc, tally

PAIRS = 5_000_000


def pairs(count: int, base_rate: float) -> tuple[np.ndarray, np.ndarray]:
    """Calibrated probabilities, nearly all different, and their outcomes."""
    rng = np.random.default_rng(0)
    probability = special.ndtr((0.8 * rng.normal(size=count) + special.ndtri(base_rate)) / 0.6)
    return probability, rng.random(count) < probability


def score(probability: np.ndarray, event: np.ndarray) -> tuple[object, ...]:
    counts = tally(probability, event)
    return brier(probability, event), log_score(probability, event), auc(counts), best_cutoffs(counts, tuned_scores())


def run() -> Iterator[tuple[str, str, str]]:
    what = "Brier, log score, AUC and 8 best cut-offs on 5 million pairs"
    for base_rate in (0.001, 0.1):
        large, small = pairs(PAIRS, base_rate), pairs(PAIRS // 10, base_rate)
        runners = partial(score, *large), partial(score, *small), partial(roc_auc_score, large[1], large[0])
        ours, tenth, peer = race(*runners, rounds=3)
        yield f"{what}, base rate {base_rate:g}", f"{ours / peer:.2f} of roc_auc_score ({ours:.2f} s)", "0.33 or less"
        yield f"ten times the pairs, base rate {base_rate:g}", f"{ours / tenth:.1f} times as long", "about 10"
    cases = xr.Dataset(
        {
            "observed": (("case", "lead"), large[1][:, None].astype(np.float32)),
            "limit": (("case", "event"), np.ones((PAIRS, 1), np.float32)),
            "probability": (("case", "lead", "event"), large[0][:, None, None]),
        },
        {"time": ("case", np.datetime64("2020-01-01", "s") + np.arange(PAIRS) * 6), "threshold": ("event", [1.0])},
    )
    (whole,) = race(partial(evaluate, {"model": cases}), rounds=1)
    yield "every score with its interval, on the same pairs", f"{whole / peer:.2f} of roc_auc_score", ""
