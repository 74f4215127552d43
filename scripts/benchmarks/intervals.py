"""How often the 95 % interval of a difference covers the truth, on simulated autocorrelated weather."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from scipy import signal, special
from sklearn.metrics import brier_score_loss, jaccard_score, roc_auc_score

from exframe.verification.contingency import tuned_scores
from exframe.verification.evaluation import evaluate

SITES, CUTOFF = 20, 0.2
ERRORS = {"a": 0.2, "b": 0.35}


def simulate(rng: np.random.Generator, days: int, sites: int, memory: float) -> tuple[np.ndarray, list[np.ndarray]]:
    """Standard normal observations, and two models' means.

    Half of the signal's and of each error's variance is shared by all sites, and is AR(1) from day to day.
    """

    def field() -> np.ndarray:
        daily = signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=days + 200))[200:]
        return ((daily[:, None] + rng.normal(size=(days, sites))) / np.sqrt(2)).ravel()

    known = 0.8 * field()
    return known + 0.6 * rng.normal(size=len(known)), [known + error * field() for error in ERRORS.values()]


def coverage(trials: int, days: int, memory: float, tail: float, block_days: int | None = None) -> dict[str, float]:
    """For each score, the share of trials whose interval holds the difference in a million independent cases."""
    rng, threshold = np.random.default_rng(0), -special.ndtri(tail)
    observed, means = simulate(rng, 1_000_000, 1, 0.0)
    event, scores = observed >= threshold, []
    for probability in (special.ndtr((mean - threshold) / 0.6) for mean in means):
        brier = brier_score_loss(event, probability)
        csi = jaccard_score(event, probability >= CUTOFF)
        scores.append(np.array([brier, 1 - brier / event.var(), roc_auc_score(event, probability), csi]))
    names, truth, covered = ["brier", "bss", "auc", "csi"], scores[0] - scores[1], np.zeros(4)
    cutoffs = {model: [dict.fromkeys(tuned_scores(), np.full((1, 1), CUTOFF))] for model in ERRORS}
    coords = {
        "time": ("case", np.datetime64("2020-01-01", "s") + np.repeat(np.arange(days), SITES).astype("m8[D]")),
        "site_index": ("case", np.tile(np.arange(SITES), days)),
        "threshold": ("event", [threshold]),
    }
    for trial in range(trials):
        observed, means = simulate(rng, days, SITES, memory)
        shared = {
            "observed": (("case", "lead"), observed[:, None]),
            "limit": (("case", "event"), np.full((len(observed), 1), threshold)),
        }
        chances = (special.ndtr((mean - threshold) / 0.6)[:, None, None] for mean in means)
        forecasts = {
            model: xr.Dataset(shared | {"probability": (("case", "lead", "event"), chance)}, coords)
            for model, chance in zip(ERRORS, chances, strict=True)
        }
        rows = (
            evaluate(forecasts, cutoffs, block_days=block_days, seed=trial).differences.set_index("metric").loc[names]
        )
        covered += (rows["low"].to_numpy() <= truth) & (truth <= rows["high"].to_numpy())
    return dict(zip(names, covered / trials, strict=True))


def run() -> Iterator[tuple[str, str, str]]:
    for days, memory, tail in ((365, 0.8, 0.05), (365, 0.5, 0.01), (90, 0.5, 0.05)):
        shares = ", ".join(f"{name} {100 * share:.1f} %" for name, share in coverage(300, days, memory, tail).items())
        yield f"coverage in 300 trials of {days} days, autocorrelation {memory}, tail {tail}", shares, "90 % or more"
