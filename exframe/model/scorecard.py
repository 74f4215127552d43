"""The loss and the scores of one pass over a part of the data."""

from typing import Any

import numpy as np
import torch

from exframe import distributed
from exframe.data.datamodule import Batch
from exframe.data.description import Description
from exframe.metrics import SUMS, BrierScore, BrierSkillScore, LogScore, pair_terms
from exframe.model.forecast import DistributionalForecast, Forecast, event_probability
from exframe.model.head import case_weight
from exframe.verification.probability import mean_scores

# Unlike the losses, these mean the same for every head.
SCORES = {"val_brier": BrierScore, "val_bss": BrierSkillScore, "val_log_score": LogScore}
_NAMES = [name.removeprefix("val_") for name in SCORES]


class Scorecard:
    """Sums on the model's device. `suspect` is the first batch whose loss was not finite."""

    def __init__(self, description: Description, device: torch.device) -> None:
        self.description = description
        leads = len(description.leads)
        self.loss = torch.zeros(2, dtype=torch.float64, device=device)
        self.crps = torch.zeros(2, leads, dtype=torch.float64, device=device)
        self.pairs = torch.zeros(len(SUMS), leads, len(description.events), dtype=torch.float64, device=device)
        self.suspect: Batch | None = None
        self.closed = False

    def add(self, batch: Batch, loss: torch.Tensor, forecast: Forecast, crps: bool = False) -> None:
        """Count a batch, with its mean loss."""
        weight = case_weight(batch).double()
        self.loss += torch.stack([loss * weight.sum(), weight.sum()])
        if self.suspect is None and not loss.isfinite():
            self.suspect = batch
        # A user's case weights are for the loss alone.
        weight = case_weight({key: values for key, values in batch.items() if key != "loss_weight"}).double()
        probability = event_probability(forecast, batch["threshold"], self.description.events)
        event = self.description.events.happened(batch["target"].unsqueeze(-1), batch["threshold"])
        self.pairs += pair_terms(probability.double(), event, weight.unsqueeze(-1)).sum((1, 2))
        if crps and isinstance(forecast, DistributionalForecast):
            distance = forecast.crps(batch["target"])
            self.crps += torch.stack([distance * weight, weight]).where(~distance.isnan(), 0).sum((1, 2))

    def close(self) -> None:
        """Join the sums of all ranks, once."""
        if not self.closed:
            self.loss, self.crps, self.pairs = (distributed.total(x).cpu() for x in (self.loss, self.crps, self.pairs))
            self.closed = True

    def overall(self, stage: str) -> dict[str, float]:
        """The loss, and each score over all leads together, as the mean over events."""
        self.close()
        scores = _scores(self.pairs.sum(1))
        found = {"loss": self.loss[0] / self.loss[1], **{n: torch.tensor(scores[n]).nanmean() for n in _NAMES}}
        if self.crps[1].any():
            found["crps"] = self.crps[0].sum() / self.crps[1].sum()
        return {f"{stage}_{name}": float(value) for name, value in found.items()}

    def by_lead(self, stage: str) -> dict[str, float]:
        """The rows `brier`, `bss` and `crps` of `scores.csv`, under names such as `test_bss/tail 0.05/6 h`."""
        self.close()
        scores, events, found = _scores(self.pairs), self.description.events, dict[str, float]()
        for row, lead in enumerate(self.description.leads):
            when = "" if np.isnan(lead) else f"/{lead:g} h"
            for name in ("brier", "bss"):
                found |= {f"{stage}_{name}/{events.label(k)}{when}": float(x) for k, x in enumerate(scores[name][row])}
            if self.crps[1, row]:
                found[f"{stage}_crps{when}"] = float(self.crps[0, row] / self.crps[1, row])
        return found


def _scores(pairs: torch.Tensor) -> dict[str, Any]:
    return mean_scores(dict(zip(SUMS, pairs.numpy(), strict=True)))
