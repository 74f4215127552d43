"""The base of every parametric head: a subclass gives the law, and this class all the rest."""

from abc import abstractmethod
from typing import Literal

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from exframe.data.datamodule import Batch
from exframe.data.description import Description, Target
from exframe.errors import ExframeError
from exframe.model.floored import Floored
from exframe.model.foreign_law import Abilities, ForeignLaw, unvalidated
from exframe.model.head import Head
from exframe.model.law import Law, precise
from exframe.model.law_forecast import LawForecast
from exframe.model.projection import Projection, full_precision
from exframe.model.rounded import reported_interval, weight_start
from exframe.model.spaces import SPACES, Scaling, Space, choice, refuse_negative, stretch

Loss = Literal["nll", "crps", "twcrps"]
# A negative log likelihood grows only logarithmically beyond this, so that one false report cannot wreck the weights.
_SURPRISE = 50.0


class DistributionHead(Head):
    """A head that forecasts a law. A subclass sets `outputs` and writes `law`.

    Args:
        loss: `nll` (the likelihood of the reported interval), `crps`, or `twcrps` (the CRPS from a threshold up).
        transform: The law describes the target itself (`none`), its square root (`sqrt`) or ln(y + 0.01) (`log`).
            Thresholds and forecasts stay in the data's units.
        weight_from: Where `twcrps` starts, in the data's units. By default, at each site's lowest threshold.
    """

    outputs: int
    _needs_float64 = True

    def __init__(self, loss: Loss = "nll", transform: Space = "none", weight_from: float | None = None) -> None:
        super().__init__()
        choice("loss", loss, ("nll", "crps", "twcrps"))
        choice("transform", transform, SPACES)
        if weight_from is not None and loss != "twcrps":
            raise ExframeError(f"weight_from has no effect on the loss '{loss}'. Remove it, or set loss to twcrps.")
        self.objective, self.transform, self.weight_from = loss, transform, weight_from

    @abstractmethod
    def law(self, raw: Tensor) -> Distribution:
        """The law of the scaled target, for unbounded outputs `raw` of shape (..., outputs).

        The target is divided by its spread. For a law on all real numbers its mean is subtracted first.
        """

    def _guess(self, values: np.ndarray, wet: float) -> list[float]:
        """Raw outputs from which the climatological law is fitted.

        `values` stand for the scaled target. For a law with a lower end they are those above it, and `wet` their share.
        """
        return [0.0] * self.outputs

    def build(self, features: int, description: Description) -> None:
        super().build(features, description)
        target = description.target
        self.scaling, self._spread = Scaling(), float(np.std(target.quantiles))
        with torch.inference_mode(False), torch.enable_grad(), torch.device("cpu"):
            self._inspect_law()
            self._refuse_outside(target)
            self.scaling = Scaling.of(target, self.transform, centred=not self._bounded)
            start = self._climatology(target)
        self.projection = Projection(features, len(description.leads), start)

    def case_loss(self, features: Tensor, batch: Batch) -> Tensor:
        raw = self.projection(features)
        # A second rounding would add to the spread that the law learns.
        observed = (batch["target"] + batch.get("rounding", 0)).to(precise(raw.device))
        with full_precision(raw.device):
            if self.objective == "nll":
                return self._surprise(raw, observed).to(raw.dtype)
            start = None
            if self.objective == "twcrps":
                start = weight_start(self.weight_from, batch["threshold"], self.description)
            return self._distance(raw, observed, start).to(raw.dtype)

    def forecast(self, features: Tensor, batch: Batch) -> LawForecast:
        return LawForecast(self._issued_law, self.projection(features), self.scaling, self.description)

    def _whole_law(self, raw: Tensor) -> Law:
        if self._needs_float64:
            raw = raw.to(precise(raw.device))
        if self._foreign:
            return ForeignLaw(self.law, raw, self._foreign)
        with unvalidated():
            law = self.law(raw)
        assert isinstance(law, Law)
        return law

    def _issued_law(self, raw: Tensor) -> Law:
        """The law, with what lies below a transform's range moved to 0."""
        law = self._whole_law(raw)
        if self.transform == "none" or self._bounded:
            return law
        return Floored(law, 1.0, self.scaling.forward(law._like.new_zeros(())))

    def _scored_law(self, raw: Tensor) -> Law:
        """The law that a CRPS loss sees."""
        return self._issued_law(raw)

    def _surprise(self, raw: Tensor, observed: Tensor) -> Tensor:
        """The negative log of the reported interval's mass, or of the density in the data's units."""
        law, target, scaling = self._issued_law(raw), self.description.target, self.scaling
        dtype = law._like.dtype
        if self._bounded or self.transform != "none":
            observed = observed.clamp_min(0)
        # An interval too narrow for the law's precision is scored by its density.
        if target.resolution > 1e4 * torch.finfo(dtype).eps * self._spread:
            low, high = reported_interval(observed, target.resolution)
            loss = -law.log_mass(scaling.forward(low).to(dtype), scaling.forward(high).to(dtype))
        else:
            if self._bounded and not self._has_atom:
                # Validation data may hold a 0 that the training part lacks.
                observed = observed.masked_fill(observed == 0, target.resolution / 4 or target.minimum / 2)
            step = stretch(observed, self.transform) * (target.resolution or 1) / scaling.scale
            if self._has_atom or self.transform != "none":
                step = step.masked_fill(observed == 0, 1)
            loss = -law.log_prob(scaling.forward(observed).to(dtype)) - step.log()
        return loss.clamp_max(_SURPRISE) + _SURPRISE * (loss / _SURPRISE).clamp_min(1).log()

    def _distance(self, raw: Tensor, observed: Tensor, start: Tensor | None) -> Tensor:
        """The CRPS of the scaled target, from `start` upwards if there is one."""
        law = self._scored_law(raw)
        scaled = self.scaling.forward(observed if self.transform == "none" else observed.clamp_min(0))
        if start is None:
            return law.crps(scaled.to(law._like.dtype))
        return law.twcrps(scaled.to(law._like.dtype), self.scaling.forward(start).to(law._like.dtype))

    def _inspect_law(self) -> None:
        name = type(self).__name__
        if not isinstance(getattr(self, "outputs", None), int) or self.outputs < 1:
            raise ExframeError(f"{name} must say how many numbers its law takes, as in 'outputs = 2'.")
        raw = torch.full((2, 3, self.outputs), 0.5, dtype=torch.float64, requires_grad=True)
        try:
            with unvalidated():
                law = self.law(raw)
        except IndexError as error:
            raise ExframeError(f"{name}.law reads more than its {self.outputs} outputs. Raise 'outputs'.") from error
        if not isinstance(law, Distribution) or law.batch_shape != (2, 3) or law.event_shape:
            raise ExframeError(f"{name}.law must return one torch Distribution for each case. Index it as raw[..., 0].")
        self._foreign, self._has_atom = None, False
        if isinstance(law, Law):
            self._bounded, self._has_atom = bool(law._ends()[0].isfinite().all()), law._atom() is not None
            if self._bounded and law._ends()[0].any():
                raise ExframeError(f"{name}.law must have its floor at 0, where the target's 0 lies in any transform.")
            return
        self._foreign = Abilities.of(self.law, raw, name)
        self._bounded = self._foreign.positive
        cut = self.transform != "none" and not self._bounded
        closed = self.objective == "nll" or (self.objective == "crps" and hasattr(law, "crps"))
        if not self._foreign.cdf_gradient and (cut or not closed):
            remedy = "Use transform: none." if cut else "Use loss: nll."
            raise ExframeError(f"The cdf of {name}'s law has no gradient, which its settings need. {remedy}")
        if self.objective != "nll" and (self._whole_law(raw)._tail_shape() >= 1).all():
            raise ExframeError(f"{name}'s law has no mean, and so no CRPS. Use loss: nll.")

    def _refuse_outside(self, target: Target) -> None:
        name = type(self).__name__
        if self._bounded or self.transform != "none":
            refuse_negative(name if self._bounded else f"{name} with the transform {self.transform}", target)
        if self._bounded and not self._has_atom and target.zeros and not target.resolution:
            raise ExframeError(
                f"{name} gives no chance to exactly 0, but {target.zeros:,} of the {target.count:,} training values of "
                f"'{target.name}' are 0. If they are rounded, set the data's resolution; else use MixedWeibullHead."
            )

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
        guess = np.array(self._guess(self.scaling.forward(torch.tensor(sample)).numpy(), wet), dtype=np.float64)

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
