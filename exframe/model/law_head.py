"""From a head's raw outputs to its law, its loss and its forecast."""

import logging
from abc import abstractmethod
from typing import Literal

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from exframe.data.datamodule import Batch
from exframe.data.description import Description, Target
from exframe.errors import ExframeError
from exframe.events import exceeds
from exframe.model.capped import Capped, up_to
from exframe.model.extent import Bounds, Extent
from exframe.model.floored import Floored
from exframe.model.foreign_law import Abilities, ForeignLaw, unvalidated
from exframe.model.head import Head
from exframe.model.law import Law
from exframe.model.law_forecast import LawForecast
from exframe.model.projection import chance, full_precision, raw_between
from exframe.model.rounded import reported_interval, weight_start
from exframe.model.spaces import Scaling, choice, stretch
from exframe.model.tensors import precise

log = logging.getLogger(__name__)

# A negative log likelihood grows only logarithmically beyond this, so that one false report cannot wreck the weights.
_SURPRISE = 50.0
# In spreads of the target, the narrowest interval whose mass any law tells from rounding noise.
_NARROW = 1e-3


class LawHead(Head):
    """The part of `DistributionHead` that has no weights."""

    outputs: int
    """How many numbers `law` takes for each case."""
    at_bounds: Literal["ignore", "censor", "mass"] = "ignore"
    """With `censor`, what the law puts beyond a bound of the target lies on it. `mass` adds a learned chance too."""
    bounds: Bounds = (None, None)
    """The target's bounds in the data's units. None stands for that of the target's variable, if it has one."""
    objective: str
    transform: str
    weight_from: float | None
    _needs_float64 = True

    @abstractmethod
    def law(self, raw: Tensor) -> Distribution:
        """The law of the scaled target, for unbounded outputs `raw` of shape (..., outputs).

        The target is divided by its spread. For a law on all real numbers its mean is subtracted first, unless the
        law is held at 0. A law from 0 to 1 spans the target's bounds, and one of counts counts its steps.
        """

    def build(self, features: int, description: Description) -> None:
        super().build(features, description)
        name, target = type(self).__name__, description.target
        choice("at_bounds", self.at_bounds, ("ignore", "censor", "mass"))
        self.scaling, self._spread = Scaling(), float(np.std(target.quantiles))
        law, known = self._inspect_law(), (target.variable.lower, target.variable.upper)
        lower, upper = (other if own is None else float(own) for own, other in zip(self.bounds, known, strict=True))
        extent = Extent.of(law, target, self.transform, (lower, upper), self.at_bounds != "ignore", name)
        self._extent, self.scaling, massed = extent, extent.scaling, self.at_bounds == "mass"
        # Whether the scaled target starts at 0, where the data's 0 lies.
        self._bounded = extent.lower == 0 and not self.scaling.shift
        floored = massed or extent.support == "real" or bool(self._foreign and self._foreign.atom)
        self._floor = extent.scaled(extent.lower) if extent.lower is not None and floored else None
        capped = massed or extent.support != "unit"
        self._ceiling = extent.scaled(extent.upper) if extent.upper is not None and capped else None
        self._has_atom = self._floor is not None or law._atom() is not None or law._discrete
        self._refuse_exact_bounds(target)
        if self.objective != "nll" and self._ceiling is None and (law._tail_shape() >= 1).all():
            raise ExframeError(f"{name}'s law has no mean, and so no CRPS. Use loss: nll.")

    def _mass_guess(self) -> list[float]:
        """The first values of the raw outputs that follow the law's own: the chances of not lying on each bound."""
        values, (_, lower, upper, _) = self.description.target.quantiles, self._extent
        if self.at_bounds != "mass":
            return []
        wet = [] if lower is None else [exceeds(values, lower, strict=True).mean()]
        return [raw_between(share) for share in wet + ([] if upper is None else [1 - exceeds(values, upper).mean()])]

    def _losses(self, raw: Tensor, batch: Batch) -> Tensor:
        # A second rounding would add to the spread that the law learns.
        observed = (batch["target"] + batch.get("rounding", 0)).to(precise(raw.device))
        with full_precision(raw.device):
            if self.objective == "nll":
                return self._surprise(raw, observed, batch.get("resolution")).to(raw.dtype)
            start = None
            if self.objective == "twcrps":
                start = weight_start(self.weight_from, batch["threshold"], self.description)
            return self._distance(raw, observed, start).to(raw.dtype)

    def _forecast(self, raw: Tensor, batch: Batch) -> LawForecast:
        return LawForecast(self._issued_law, raw, self.scaling, self.description, batch)

    def _own_law(self, raw: Tensor) -> Law:
        """The result of `law`."""
        raw = raw[..., : self.outputs].to(precise(raw.device) if self._needs_float64 else raw.dtype)
        if self._foreign:
            return ForeignLaw(self.law, raw, self._foreign)
        with unvalidated():
            law = self.law(raw)
        assert isinstance(law, Law)
        return law

    def _issued_law(self, raw: Tensor, for_likelihood: bool = False) -> Law:
        """The law with its point masses, and held within its bounds."""
        law = self._own_law(raw)
        wet = law.wet if isinstance(law, ForeignLaw) else 1.0
        if for_likelihood:
            law = law._for_likelihood()
        off = chance(raw[..., self.outputs :].to(law._like.dtype)).unbind(-1) if self.at_bounds == "mass" else ()
        if self._ceiling is not None:
            law = Capped(law, off[-1] if off else 1.0, self._ceiling)
        return law if self._floor is None else Floored(law, wet * off[0] if off else wet, self._floor)

    def _scored_law(self, raw: Tensor) -> Law:
        """The law that a CRPS loss sees."""
        return self._issued_law(raw)

    def _surprise(self, raw: Tensor, observed: Tensor, steps: Tensor | None = None) -> Tensor:
        """The negative log of the reported interval's mass, or of the density in the data's units.

        `steps` are the cases' own resolutions. Where one is 0, a narrow interval stands for the density.
        """
        law, scaling = self._issued_law(raw, for_likelihood=True), self.scaling
        dtype, observed = law._like.dtype, self._extent.hold(observed)
        resolution: Tensor | float = self.description.target.resolution
        if self._extent.support == "counts":
            resolution = scaling.scale
        elif steps is not None:
            resolution = steps.clamp_min(_NARROW * self._spread)
        # An interval too narrow for the law's precision is scored by its density.
        if isinstance(resolution, Tensor) or resolution > 1e4 * torch.finfo(dtype).eps * self._spread:
            low, high = reported_interval(observed, resolution)
            loss = -law.log_mass(scaling.forward(low).to(dtype), scaling.forward(high).to(dtype))
        else:
            observed, on_mass = self._off_bare_bounds(observed)
            step = (stretch(observed, self.transform) * (resolution or 1) / scaling.scale).masked_fill(on_mass, 1)
            loss = -law.log_prob(scaling.forward(observed).to(dtype)) - step.log()
        return loss.clamp_max(_SURPRISE) + _SURPRISE * (loss / _SURPRISE).clamp_min(1).log()

    def _off_bare_bounds(self, observed: Tensor) -> tuple[Tensor, Tensor]:
        """Observations moved off a bound that has no point mass, and which of them lie on one that has.

        Validation data may reach a bound that the training part does not.
        """
        target, on_mass = self.description.target, torch.zeros_like(observed, dtype=torch.bool)
        for bound, massed, nearest, inwards in (
            (self._extent.lower, self._has_atom, target.minimum, 1),
            (self._extent.upper, self._ceiling is not None, target.maximum, -1),
        ):
            if bound is not None and massed:
                on_mass = on_mass | (observed == bound)
            elif bound is not None:
                inside = bound + inwards * (target.resolution / 4 or abs(nearest - bound) / 2)
                observed = observed.masked_fill(observed == bound, inside)
        return observed, on_mass

    def _distance(self, raw: Tensor, observed: Tensor, start: Tensor | None) -> Tensor:
        """The CRPS of the scaled target, from `start` into the events' side if there is one."""
        law = self._scored_law(raw)
        scaled = self.scaling.forward(observed if self.transform == "none" else observed.clamp_min(0))
        scaled = scaled.to(law._like.dtype)
        if start is None:
            return law.crps(scaled)
        start = self.scaling.forward(start).to(scaled.dtype)
        if self.description.events.below:
            return up_to(law, start).crps(scaled.minimum(start))
        return law.twcrps(scaled, start)

    def _inspect_law(self) -> Law:
        """Refuse a `law` that cannot serve, learn what a foreign one can do, and return it at varied outputs."""
        name = type(self).__name__
        if not isinstance(getattr(self, "outputs", None), int) or self.outputs < 1:
            raise ExframeError(f"{name} must say how many numbers its law takes, as in 'outputs = 2'.")
        raw = torch.from_numpy(np.random.default_rng(0).uniform(-1.5, 1.5, (4, 3, self.outputs)))
        try:
            with unvalidated():
                law = self.law(raw)
        except IndexError as error:
            raise ExframeError(f"{name}.law reads more than its {self.outputs} outputs. Raise 'outputs'.") from error
        if not isinstance(law, Distribution) or law.batch_shape != raw.shape[:-1] or law.event_shape:
            raise ExframeError(f"{name}.law must return one torch Distribution for each case. Index it as raw[..., 0].")
        self._foreign = None if isinstance(law, Law) else Abilities.of(self.law, raw, name)
        if self._foreign and (wrong := " and ".join(self._foreign.wrong)):
            log.warning("The gradient of %s's %s is wrong, so finite differences are used in its place.", name, wrong)
        return self._own_law(raw)

    def _refuse_exact_bounds(self, target: Target) -> None:
        """Unrounded values on a bound need a point mass."""
        name, (_, lower, upper, _) = type(self).__name__, self._extent
        if target.resolution:
            return
        if lower == 0 and target.zeros and not self._has_atom and upper is None:
            raise ExframeError(
                f"{name} gives no chance to exactly 0, but {target.zeros:,} of the {target.count:,} training values of "
                f"'{target.name}' are 0. If they are rounded, set the data's resolution; else use MixedWeibullHead."
            )
        if (target.minimum == lower and not self._has_atom) or (target.maximum == upper and self._ceiling is None):
            raise ExframeError(
                f"{name} gives no chance to exactly {lower:g} or {upper:g}, which '{target.name}' reaches in training. "
                "If it is rounded, set the data's resolution; else give the head's class at_bounds = 'mass'."
            )
