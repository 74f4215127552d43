"""Persistence: a forecast from the latest observed value alone."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.optimize import isotonic_regression

from exframe.baselines.base import Baseline, drawn_cases
from exframe.data.datamodule import Batch, DataModule
from exframe.errors import ExframeError
from exframe.events import exceeds
from exframe.model.forecast import Forecast

_MOST_CASES = 20_000_000


class Persistence(Baseline):
    """The chance of the event, given how far the latest value lies from the threshold.

    Where the latest value is missing, the chance is the event's frequency in training.

    Args:
        calibrate: Learn that chance on the training part, by isotonic regression for each lead and event.
            Otherwise it is 1 if the latest value reaches the threshold and 0 if not.
    """

    def __init__(self, calibrate: bool = True) -> None:
        self.calibrate = calibrate

    def fit(self, data: DataModule) -> None:
        if "latest" not in next(data.samples("train").batches(1)):
            raise ExframeError(
                f"persistence needs past observations, which {type(data).__name__} does not give here. "
                "Remove it from compare.baselines."
            )
        self.events = data.description.events
        self.curves = {}
        if self.calibrate:
            drawn = drawn_cases(data, "train", _MOST_CASES, "latest", "target", "threshold")
            cases = {key: values.numpy() for key, values in drawn.items()}
            for event in range(len(self.events)):
                limit = cases["threshold"][:, :, 0, event]
                gaps, group = np.unique(cases["latest"] - limit, return_inverse=True)
                for lead, target in enumerate(np.moveaxis(cases["target"], -1, 0)):
                    known = np.isfinite(target + cases["latest"] + limit)
                    happened = exceeds(target[known], limit[known], self.events.strict)
                    curve = _curve(gaps, group.reshape(known.shape)[known], happened, self.events.base_rate[event])
                    self.curves[lead, event] = curve

    def forecast(self, batch: Batch) -> Forecast:
        latest, limit = batch["latest"].cpu().numpy()[..., None], batch["threshold"][:, :, 0].cpu().numpy()
        chance = np.empty((*batch["target"].shape, len(self.events)))
        chance[:] = exceeds(latest, limit, self.events.strict)[:, :, None]
        for (lead, event), curve in self.curves.items():
            chance[:, :, lead, event] = np.interp(latest[..., 0] - limit[..., event], *curve)
        chance = np.where(np.isnan(latest)[..., None], self.events.base_rate, chance)
        # Each event has its own curve, so a higher threshold could otherwise come out as more likely.
        higher = limit[..., :, None] >= limit[..., None, :]
        chance = np.where(higher[:, :, None], chance[..., None, :], np.inf).min(-1)
        chance[np.isinf(chance)] = np.nan
        value = batch["latest"].unsqueeze(-1).expand_as(batch["target"])
        return _Persisted(torch.as_tensor(chance, device=value.device), value)


@dataclass
class _Persisted(Forecast):
    chance: torch.Tensor
    value: torch.Tensor

    def exceedance(self, threshold: torch.Tensor) -> torch.Tensor:
        return self.chance

    def mean(self) -> torch.Tensor:
        return self.value


def _curve(gaps: np.ndarray, group: np.ndarray, happened: np.ndarray, rate: float) -> tuple[np.ndarray, np.ndarray]:
    """Points of a rising curve from gap to frequency. Each step sits at its cases' mean gap."""
    counts, hits = np.bincount(group, minlength=len(gaps)), np.bincount(group, happened, len(gaps))
    gaps, hits, counts = gaps[counts > 0], hits[counts > 0], counts[counts > 0]
    if not len(gaps):
        return np.zeros(1), np.array([rate])
    starts = isotonic_regression(hits / counts, weights=counts).blocks[:-1]
    hits, total, weighted = (np.add.reduceat(values, starts) for values in (hits, counts, gaps * counts))
    # Half a case either way keeps the ends off 0 and 1.
    chance = hits / total
    chance[0] = chance[0] or min(0.5 / total[0], *chance[1:2], rate or 1)
    chance[-1] = chance[-1] if chance[-1] < 1 else max(1 - 0.5 / total[-1], *chance[-2:-1], rate % 1)
    return weighted / total, chance
