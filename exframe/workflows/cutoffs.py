"""What is chosen on the validation part once a model is trained."""

from collections.abc import Iterator
from typing import Any

import torch
import xarray as xr

from exframe import distributed
from exframe.config.sections import Scoring
from exframe.data.datamodule import Batch, DataModule
from exframe.model.ensemble import EnsembleForecast
from exframe.model.forecast import Forecast
from exframe.verification.cutoffs import tune_cutoffs
from exframe.verification.power_mean import PowerMean, TuningSample, spread, tuning_lead
from exframe.workflows.cases import Forecasting, Measure, own_cases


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
    sample = TuningSample()

    def pieces() -> Iterator[xr.Dataset]:
        source = (forecasting, [] if known else [_tuning_members])
        for (cases,) in own_cases([source], data, data.samples("val"), device):
            if "tuning_members" in cases:
                members = (("case", "lead", "member"), cases["tuning_members"].values[:, None])
                sample.add(cases.isel(lead=[tuning_lead(cases.sizes["lead"])]).assign(members=members))
            yield cases

    cutoffs = tune_cutoffs(pieces(), betas=scoring.betas, cost_loss=scoring.cost_loss, gather=distributed.gather)
    if known:
        return known | {"cutoffs": cutoffs | known["cutoffs"]}
    power_mean = sample.tuned(distributed.gather)
    return {"cutoffs": cutoffs} | ({"power_mean": power_mean.to_dict()} if power_mean else {})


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


def _tuning_members(forecast: Forecast, batch: Batch) -> dict[str, torch.Tensor]:
    # Subclasses and weighted members stand for a distribution, not for equally likely scenarios.
    if type(forecast) is EnsembleForecast and forecast.weights is None:
        return {"tuning_members": forecast.members[:, :, tuning_lead(forecast.members.shape[2])]}
    return {}
