"""The direct against the distributional method on the harmonic toy (Baggio and Muzy 2026, section 2.2)."""

import dataclasses
import functools
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from exframe import plugins
from exframe.events import exceeds
from exframe.studies import folder, toy_theory
from exframe.studies.replicates import Network, Recipe, train, whole
from exframe.verification import contingency
from exframe.verification.cutoffs import best_cutoff
from exframe.verification.probability import brier, log_score

METHODS = ("direct", "distributional")


@dataclass(frozen=True)
class ToyDesign:
    """The paper's experiment. `train_cases` includes the tenth that validates."""

    rho2: tuple[float, ...] = (1.0, 10.0)
    rates: tuple[float, ...] = (0.001, 0.003, 0.01, 0.05, 0.3)
    replicates: int = 30
    train_cases: int = 2**15
    test_cases: int = 2**14
    recipe: Recipe = dataclasses.field(default_factory=Recipe)
    seed: int = 0


FULL = ToyDesign()
QUICK = ToyDesign(rates=(0.001, 0.01, 0.3), replicates=3)


def run(plan: ToyDesign, out: Path) -> pd.DataFrame:
    """A row for each rho2, p and method, and for the true probability, with the theory's values beside them."""
    tasks: dict[str, folder.Task] = {}
    for rho2 in plan.rho2:
        # One distributional model serves every threshold; the direct method needs one for each.
        tasks[f"distributional-rho2-{rho2:g}"] = functools.partial(_task, plan, "distributional", rho2, plan.rates)
        for p in plan.rates:
            tasks[f"direct-rho2-{rho2:g}-p-{p:g}"] = functools.partial(_task, plan, "direct", rho2, (p,))
    table = folder.complete(out, {"study": "toy", **dataclasses.asdict(plan)}, tasks)
    groups = [_with_theory(rows, plan.train_cases) for _, rows in table.groupby(["rho2", "model"])]
    table = pd.concat(groups).sort_values(["rho2", "p", "model"], ignore_index=True)
    for column in ("pss", "pss_theory"):
        reference = table[column].where(table.model == "distributional").groupby([table.rho2, table.p]).transform("max")
        table[f"{column}_ratio"] = (table[column] / reference).where(table.model == "direct")
    return table


def curves(method: str, p: Any, rho2: float, n: int, constant: float) -> dict[str, np.ndarray]:
    """What the theory says of a method with this constant."""
    error, pss, score = (
        getattr(toy_theory, f"{method}_{name}")(p, rho2, n, constant) for name in ("error", "pss", "log_score")
    )
    return {"variance": error, "bss": toy_theory.brier_skill(p, rho2, error), "log_score": score, "pss": pss}


def best(p: Any, rho2: float) -> dict[str, np.ndarray]:
    """The best attainable scores, if the signal were exactly normal."""
    scores = {"bss": toy_theory.brier_skill, "log_score": toy_theory.best_log_score, "pss": toy_theory.best_pss}
    return {name: score(p, rho2) for name, score in scores.items()}


def _task(plan: ToyDesign, method: str, rho2: float, rates: tuple[float, ...]) -> list[dict[str, Any]]:
    toy = plugins.resolve("datamodule", "HarmonicToy")
    thresholds = toy_theory.threshold(rates)
    settings = {"rho2": rho2, "train_cases": plan.train_cases, "test_cases": plan.test_cases, "seed": plan.seed}
    data = [toy(**settings, thresholds={"values": thresholds}, replicate=index) for index in range(plan.replicates)]
    # With the noise's variance known, the normal likelihood is the paper's mean squared error.
    normal = {"class_path": "NormalHead", "init_args": {"loss": "nll", "sigma": data[0].sigma}}
    head: Any = "BCEHead" if method == "direct" else normal
    networks = [Network(plugins.create("head", head), data[0].description, seed) for seed in range(plan.replicates)]
    train(networks, data, plan.recipe)

    test = whole(data[0], "test")
    forecasts = np.stack(
        [network.forecast(test).exceedance(test["threshold"])[:, 0, 0].numpy() for network in networks]
    )
    epochs, rows = float(np.mean([network.epochs for network in networks])), []
    for index, (p, threshold) in enumerate(zip(rates, thresholds, strict=True)):
        truth = data[0].probability(test["x"][:, 0].numpy(), threshold)
        event = exceeds(test["target"].numpy().ravel(), threshold)
        labels = {"rho2": rho2, "p": p, "base_rate": truth.mean(), "events": int(event.sum())}
        rows.append({"model": method, **labels, "epochs": epochs, **judge(forecasts[..., index], truth, event, p)})
        if method == "distributional":
            rows.append({"model": "truth", **labels, **judge(truth[None], truth, event, p)})
    return rows


def judge(forecasts: np.ndarray, truth: np.ndarray, event: np.ndarray, cutoff: float) -> dict[str, float]:
    """The errors and mean scores of probabilities (replicates, cases).

    A rare event happens a few times in the test set, so scores on those outcomes (`*_observed`) are mostly luck.
    The main ones are expected scores: each case counts as an event with its true probability.
    """
    forecasts, count = forecasts.astype(np.float64), len(forecasts)
    error = float(np.mean((forecasts - truth) ** 2))
    variance = float(forecasts.var(axis=0, ddof=1).mean()) if count > 1 else 0.0
    row = {"error": error, "variance": variance, "squared_bias": error - variance}
    for suffix, chance in (("", truth), ("_observed", event.astype(np.float64))):
        for name, values in pd.DataFrame([_scores(forecast, chance, cutoff) for forecast in forecasts]).items():
            row[f"{name}{suffix}"] = values.mean()
            if not suffix:
                row[f"{name}_standard_error"] = values.sem()
    # Chosen on the test cases, so an upper limit: it shows how much of a low PSS is only a poorly placed cut-off.
    upper = [best_cutoff(np.tile(forecast, 2), _both(truth)[0], "pss", _both(truth)[1]).value for forecast in forecasts]
    return {**row, "pss_at_best_cutoff": float(np.mean(upper))}


def _both(chance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every case as an event and as a non-event, and the weights of the two."""
    return np.repeat([True, False], len(chance)), np.concatenate([chance, 1 - chance])


def _scores(forecast: np.ndarray, chance: np.ndarray, cutoff: float) -> dict[str, float]:
    pairs = np.tile(forecast, 2), *_both(chance)
    warned = forecast >= cutoff
    table = [(share * chosen).sum() for chosen in (warned, ~warned) for share in (chance, 1 - chance)]
    skill = 1 - contingency.ratio(brier(*pairs), chance.mean() * (1 - chance.mean()))
    return {"bss": float(skill), "log_score": log_score(*pairs), "pss": float(contingency.pss(*table))}


def _with_theory(rows: pd.DataFrame, n: int) -> pd.DataFrame:
    """As in the paper, the one constant is fitted to the variance; here by least squares of the logarithms."""
    method, rho2, p = rows.model.iloc[0], rows.rho2.iloc[0], rows.p.to_numpy()
    rows = rows.assign(**{f"{name}_best": values for name, values in best(p, rho2).items()})
    if method not in METHODS:
        return rows
    constant = float(np.exp(np.log(rows.variance / curves(method, p, rho2, n, 1.0)["variance"]).mean()))
    theory = curves(method, p, rho2, n, constant)
    return rows.assign(fitted_constant=constant, **{f"{name}_theory": values for name, values in theory.items()})
