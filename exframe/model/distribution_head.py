"""The base of every parametric head: a subclass gives the law, and this class all the rest."""

from typing import Literal

import numpy as np
import torch
from torch import Tensor

from exframe.data.datamodule import Batch
from exframe.data.description import Description, Target
from exframe.errors import ExframeError
from exframe.model.law_forecast import LawForecast
from exframe.model.law_head import LawHead
from exframe.model.projection import Projection
from exframe.model.spaces import SPACES, Space, choice

Loss = Literal["nll", "crps", "twcrps"]


class DistributionHead(LawHead):
    """A head that forecasts a law. A subclass sets `outputs` and writes `law`.

    Args:
        loss: `nll` (the likelihood of the reported interval), `crps`, or `twcrps` (the CRPS from a threshold up).
        transform: The law describes the target itself (`none`), its square root (`sqrt`) or ln(y + 0.01) (`log`).
            Thresholds and forecasts stay in the data's units.
        weight_from: Where `twcrps` starts, in the data's units. By default, at each site's lowest threshold.
    """

    def __init__(self, loss: Loss = "nll", transform: Space = "none", weight_from: float | None = None) -> None:
        super().__init__()
        choice("loss", loss, ("nll", "crps", "twcrps"))
        choice("transform", transform, SPACES)
        if weight_from is not None and loss != "twcrps":
            raise ExframeError(f"weight_from has no effect on the loss '{loss}'. Remove it, or set loss to twcrps.")
        self.objective, self.transform, self.weight_from = loss, transform, weight_from

    def _guess(self, values: np.ndarray, wet: float) -> list[float]:
        """Raw outputs from which the climatological law is fitted.

        `values` stand for the scaled target. For a law with a lower end they are those above it, and `wet` their share.
        """
        return [0.0] * self.outputs

    def build(self, features: int, description: Description) -> None:
        with torch.inference_mode(False), torch.enable_grad(), torch.device("cpu"):
            super().build(features, description)
            start = self._climatology(description.target)
        self.projection = Projection(features, len(description.leads), start)

    def case_loss(self, features: Tensor, batch: Batch) -> Tensor:
        return self._losses(self.projection(features), batch)

    def forecast(self, features: Tensor, batch: Batch) -> LawForecast:
        return self._forecast(self.projection(features), batch)

    def _climatology(self, target: Target) -> Tensor:
        """The raw outputs whose law fits the training values best, held loosely to the guess."""
        from scipy.optimize import minimize

        apart = self._bounded and len(target.wet_quantiles) > 0
        wet = 1 - target.zeros / target.count if apart else 1.0
        sample = (target.wet_quantiles if apart else target.quantiles)[2::5]
        values, counts = np.unique(sample, return_counts=True)
        weights = counts / len(sample) * wet
        if wet < 1:
            values, weights = np.append(values, 0), np.append(weights, 1 - wet)
        observed, weight = torch.tensor(values, dtype=torch.float64), torch.tensor(weights)
        own = self._guess(self.scaling.forward(torch.tensor(sample)).numpy(), wet)
        guess = np.array([*own, *self._mass_guess()], dtype=np.float64)

        def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
            raw = torch.tensor(point, requires_grad=True)
            cases = raw.expand(len(observed), -1)
            # A law of the wrong shape for the data sits nearest to it by the loss that it will be trained on.
            each = self._surprise(cases, observed) if self.objective == "nll" else self._distance(cases, observed, None)
            # The pull keeps a parameter that the data leave open away from the flat ends of its link.
            loss = (each * weight).sum() / wet + 1e-3 * (raw - torch.from_numpy(guess)).square().sum()
            return loss.item(), torch.autograd.grad(loss, raw)[0].numpy()

        found = minimize(objective, guess, jac=True, method="L-BFGS-B", options={"maxfun": 60, "ftol": 1e-5})
        return torch.tensor(found.x if np.isfinite(found.fun) and np.isfinite(found.x).all() else guess)
