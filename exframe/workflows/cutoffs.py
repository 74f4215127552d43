"""What is chosen on the validation part once a model is trained."""

from typing import Any

import numpy as np
import torch

from exframe import distributed
from exframe.config.sections import Scoring
from exframe.data.datamodule import Batch, DataModule
from exframe.model.ensemble import EnsembleForecast
from exframe.model.forecast import Forecast
from exframe.verification.cutoffs import tune_cutoffs
from exframe.verification.power_mean import PowerMean, spread, tune_exponents, tuning_sample
from exframe.workflows.cases import Forecasting, Measure, collect


def tune(
    forecasting: Forecasting,
    data: DataModule,
    scoring: Scoring,
    device: torch.device,
    known: dict[str, Any] | None = None,
) -> dict[str, Any]:
    """`cutoffs`, by yes/no score, lead and event; and for an ensemble the exponents of its `power_mean`.

    What is `known` already stays as it is.
    """
    if known and set(scoring.yes_no_scores()) <= set(known["cutoffs"]):
        return known
    samples = data.samples("val")
    sampler = _MemberSampler(len(samples), len(samples.description.leads) // 2)
    cases = collect(forecasting, data, samples, device, [sampler])
    tuned: dict[str, Any] = {"cutoffs": tune_cutoffs(cases, betas=scoring.betas, cost_loss=scoring.cost_loss)}
    if known:
        return known | {"cutoffs": tuned["cutoffs"] | known["cutoffs"]}
    if kept := sorted((piece for share in distributed.gather(sampler.kept) for piece in share), key=lambda p: p[0][0]):
        positions, members = (np.concatenate(column) for column in zip(*kept, strict=True))
        cases = cases.isel(case=positions, lead=[sampler.lead])
        tuned["power_mean"] = tune_exponents(cases.assign(members=(("case", "lead", "member"), members))).to_dict()
    return tuned


def tuned_measures(tuned: dict[str, Any]) -> list[Measure]:
    """The measures that use what was tuned."""
    if "power_mean" not in tuned:
        return []
    power_mean = PowerMean.from_dict(tuned["power_mean"])

    def measure(forecast: Any, batch: Batch) -> dict[str, torch.Tensor]:
        members = forecast.members.float().cpu().numpy()
        found = {"power_mean": power_mean.score(members, batch["threshold"].cpu().numpy()), "spread": spread(members)}
        return {name: torch.as_tensor(values, device=batch["target"].device) for name, values in found.items()}

    return [measure]


class _MemberSampler:
    """Keeps the members of a bounded sample of cases at one lead, because all of them may not fit in memory."""

    def __init__(self, samples: int, lead: int) -> None:
        self.samples, self.lead = samples, lead
        self.chosen: np.ndarray | None = None
        self.kept: list[tuple[np.ndarray, np.ndarray]] = []

    def __call__(self, forecast: Forecast, batch: Batch) -> dict[str, torch.Tensor]:
        # Subclasses and weighted members stand for a distribution, not for equally likely scenarios.
        if type(forecast) is EnsembleForecast and forecast.weights is None:
            _, sites, _, members = forecast.members.shape
            if self.chosen is None:
                self.chosen = tuning_sample(self.samples * sites, members)
            first = int(batch["index"][0]) * sites
            values = forecast.members[:, :, [self.lead]].flatten(0, 1).float().cpu().numpy()
            positions = self.chosen[slice(*np.searchsorted(self.chosen, [first, first + len(values)]))]
            if len(positions):
                self.kept.append((positions, values[positions - first]))
        return {}
