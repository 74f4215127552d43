"""The excess CRPS of analogs, a kernel and a network against the number of training cases (Pic et al. 2023)."""

import dataclasses
import functools
import importlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch.distributions import Distribution

from exframe import plugins
from exframe.data.datamodule import Batch
from exframe.model.distribution_head import DistributionHead
from exframe.model.ensemble import EnsembleForecast
from exframe.model.projection import between, positive
from exframe.studies import folder
from exframe.studies import minimax_theory as theory
from exframe.studies.replicates import Network, Recipe, train, whole

CHOICES = ("validation", "corollary")
# For each baseline: the name of its setting, the corollary's value for it, and the bound.
BASELINES: dict[str, tuple[str, Any, Any]] = {
    "analogs": ("k", theory.corollary_k, theory.analogs_bound),
    "kernel": ("bandwidth", theory.corollary_bandwidth, theory.kernel_bound),
}
_RECIPE = Recipe(batch_size=1024, learning_rate=3e-3, patience=15)


@dataclass(frozen=True)
class MinimaxDesign:
    """`choices` say how k and the bandwidth are set: on n / 4 validation cases, or by the corollaries."""

    dimensions: tuple[int, ...] = (1, 2, 4)
    sizes: tuple[int, ...] = (128, 512, 2048, 8192)
    choices: tuple[str, ...] = CHOICES
    replicates: int = 8
    test_cases: int = 256
    seed: int = 0


FULL = MinimaxDesign()
QUICK = MinimaxDesign(sizes=(128, 512, 2048), replicates=3)


class ParetoHead(DistributionHead):
    """The toy's own family of laws, so that the network has only the two parameters to learn."""

    outputs = 2

    def law(self, raw: torch.Tensor) -> Distribution:
        return importlib.import_module("exframe.heads").GPD(positive(raw[..., 0]), between(raw[..., 1], 0, 0.6))


def run(plan: MinimaxDesign, out: Path) -> pd.DataFrame:
    """A row for each d, n, model and choice, with the mean excess risk, its bound and the fitted slope."""
    tasks = {f"d-{d}-n-{n}": functools.partial(_task, plan, d, n) for d in plan.dimensions for n in plan.sizes}
    table = folder.complete(out, {"study": "minimax", **dataclasses.asdict(plan)}, tasks)
    lines = [_with_slope(rows) for _, rows in table.groupby(["d", "model", "choice"])]
    return pd.concat(lines, ignore_index=True)


def expected_crps(forecast: EnsembleForecast, shape: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The exact mean CRPS of weighted members (cases, 1, 1, M), none below 0, against generalised Pareto laws."""
    members = forecast.members[:, 0, 0].double().numpy()
    weights = np.isfinite(members) * (1.0 if forecast.weights is None else forecast.weights[:, 0, 0].double().numpy())
    case, member = np.nonzero(weights)
    beyond = weights[case, member] * theory.mean_excess(shape[case], scale[case], members[case, member])
    # E|x - Y| = x - E Y + 2 E max(Y - x, 0), and the CRPS against 0 holds the x and the members' own spread.
    against_zero = forecast.crps(forecast.members.new_zeros(forecast.members.shape[:-1])).double().numpy().ravel()
    return against_zero - scale / (1 - shape) + 2 * np.bincount(case, beyond) / weights.sum(axis=1)


def _task(plan: MinimaxDesign, d: int, n: int) -> list[dict[str, Any]]:
    toy = plugins.resolve("datamodule", "GPDToy")
    settings = {"dimension": d, "train_cases": n, "test_cases": plan.test_cases, "seed": plan.seed}
    data = [toy(**settings, replicate=index) for index in range(plan.replicates)]
    test = whole(data[0], "test")
    truth = data[0].parameters(test["x"][:, 0].numpy())
    risk = float(theory.bayes_risk(*truth).mean())
    constants = dict(zip("cm", data[0].constants(), strict=True), d=d)

    def row(model: str, choice: str, risks: list[float], **more: float) -> dict[str, Any]:
        excess = {"excess_risk": np.mean(risks) - risk, "standard_error": pd.Series(risks).sem()}
        return {"d": d, "n": n, "model": model, "choice": choice, **excess, **more, "bayes_risk": risk}

    rows = []
    for name, (setting, corollary, bound) in BASELINES.items():
        for choice in plan.choices:
            arguments = {"predictors": "inputs", setting: corollary(n, **constants) if choice == "corollary" else None}
            risks, reaches = [], []
            for one in data:
                baseline = plugins.create("baseline", {"class_path": name, "init_args": arguments})
                baseline.fit(one)
                risks.append(expected_crps(baseline.forecast(test), *truth).mean())
                reaches.append(baseline.chosen[0][1])
            reach = float(np.median(reaches))
            rows.append(
                row(name, choice, risks, **{setting: reach}, bound=bound(n, np.array(reaches), **constants).mean())
            )
            rows[-1]["lowest_bound"] = bound(n, corollary(n, **constants), **constants)
    networks = [Network(ParetoHead(), data[0].description, seed) for seed in range(plan.replicates)]
    train(networks, data, _RECIPE)
    return [*rows, row("network", "validation", [_network_risk(network, test, truth) for network in networks])]


def _network_risk(network: Network, test: Batch, truth: tuple[np.ndarray, np.ndarray]) -> float:
    forecast: Any = network.forecast(test)
    law = forecast.make(forecast.raw[:, 0, 0])
    return float(theory.expected_gpd_crps(law.xi.numpy(), law.sigma.numpy() * forecast.scaling.scale, *truth).mean())


def _with_slope(rows: pd.DataFrame) -> pd.DataFrame:
    """The least-squares slope of log excess risk on log n, with its standard error from those of the points."""
    centred = np.log(rows.n) - np.log(rows.n).mean()
    weights = centred / (centred**2).sum()
    return rows.assign(
        slope=(weights * np.log(rows.excess_risk)).sum(),
        slope_standard_error=np.linalg.norm(weights * rows.standard_error / rows.excess_risk),
        minimax_slope=theory.minimax_exponent(rows.d.iloc[0]),
    )
