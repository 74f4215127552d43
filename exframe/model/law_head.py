"""From a head's raw outputs to its law, its loss and its forecast."""

from abc import abstractmethod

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
from exframe.model.projection import full_precision
from exframe.model.rounded import reported_interval, weight_start
from exframe.model.spaces import Scaling, refuse_negative, stretch

# A negative log likelihood grows only logarithmically beyond this, so that one false report cannot wreck the weights.
_SURPRISE = 50.0


class LawHead(Head):
    """The part of `DistributionHead` that has no weights."""

    outputs: int
    objective: str
    transform: str
    weight_from: float | None
    _needs_float64 = True

    @abstractmethod
    def law(self, raw: Tensor) -> Distribution:
        """The law of the scaled target, for unbounded outputs `raw` of shape (..., outputs).

        The target is divided by its spread. For a law on all real numbers its mean is subtracted first.
        """

    def build(self, features: int, description: Description) -> None:
        super().build(features, description)
        target = description.target
        self.scaling, self._spread = Scaling(), float(np.std(target.quantiles))
        self._inspect_law()
        self._refuse_outside(target)
        self.scaling = Scaling.of(target, self.transform, centred=not self._bounded)

    def _mass_guess(self) -> list[float]:
        """The first values of the raw outputs that follow the law's own."""
        return []

    def _losses(self, raw: Tensor, batch: Batch) -> Tensor:
        # A second rounding would add to the spread that the law learns.
        observed = (batch["target"] + batch.get("rounding", 0)).to(precise(raw.device))
        with full_precision(raw.device):
            if self.objective == "nll":
                return self._surprise(raw, observed).to(raw.dtype)
            start = None
            if self.objective == "twcrps":
                start = weight_start(self.weight_from, batch["threshold"], self.description)
            return self._distance(raw, observed, start).to(raw.dtype)

    def _forecast(self, raw: Tensor, batch: Batch) -> LawForecast:
        return LawForecast(self._issued_law, raw, self.scaling, self.description, batch)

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
