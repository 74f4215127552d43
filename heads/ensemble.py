"""A head that forecasts members and is trained on their CRPS (Collard et al. 2025)."""

from typing import Literal

import numpy as np
import torch
from torch import Tensor, nn

from exframe.data.datamodule import Batch
from exframe.data.description import Description, Target
from exframe.errors import ExframeError
from exframe.model import noise
from exframe.model.ensemble import EnsembleForecast, ensemble_crps
from exframe.model.head import Head
from exframe.model.projection import Projection, full_precision, raw_positive
from exframe.model.rounded import weight_start
from exframe.model.spaces import SPACES, Scaling, Space, choice, refuse_negative
from exframe.model.tensors import constant

# The head's own members are piecewise linear in normal noise between these points, and linear beyond.
_KNOTS = np.arange(-3.0, 4.0)
# Sets this head's noise apart from a backbone's.
_STREAM = 0x4EAD


class EnsembleHead(Head):
    """Members instead of a formula, so any shape of law. It cannot resolve chances below 1 / `forecast_members`.

    A generative backbone supplies each member's features. On any other, a member is a rising function of one normal
    number, with a level and slopes set by the features. That number is shared by all sites and leads, so these
    members describe each case alone and are no scenarios. They also stand in for a generative backbone's wherever the
    model falls back on its simple start.

    Args:
        members: Members in training.
        forecast_members: Members in validation and forecasts.
        fair: Train on the fair CRPS. The plain one rewards too narrow an ensemble when members are few.
        loss: `crps`, or `twcrps` (the CRPS from a threshold up).
        transform: Train on the target itself (`none`), its square root (`sqrt`) or ln(y + 0.01) (`log`).
        weight_from: Where `twcrps` starts, in the data's units. By default, at each site's lowest threshold.
    """

    def __init__(
        self,
        members: int = 10,
        forecast_members: int = 50,
        fair: bool = True,
        loss: Literal["crps", "twcrps"] = "crps",
        transform: Space = "none",
        weight_from: float | None = None,
    ) -> None:
        super().__init__()
        choice("loss for members", loss, ("crps", "twcrps"))
        choice("transform", transform, SPACES)
        if min(members, forecast_members) < 2:
            raise ExframeError("EnsembleHead needs members and forecast_members of 2 or more.")
        if weight_from is not None and loss != "twcrps":
            raise ExframeError(f"weight_from has no effect on the loss '{loss}'. Remove it, or set loss to twcrps.")
        self.members, self.forecast_members, self.fair = members, forecast_members, fair
        self.objective, self.transform, self.weight_from = loss, transform, weight_from

    def members_wanted(self) -> int:
        return self.members if self.training else self.forecast_members

    def build(self, features: int, description: Description) -> None:
        super().build(features, description)
        target = description.target
        if self.transform != "none":
            refuse_negative(f"EnsembleHead with the transform {self.transform}", target)
        self._floored = self.transform != "none" or (target.zeros > 0 and not target.negatives)
        self.scaling = Scaling.of(target, self.transform, centred=not (self._floored and target.zeros))
        curve = self._climatology(target)
        median = float(curve[len(curve) // 2])
        # A generative backbone's members all start near one value, and below the floor they would get no gradient.
        generated = max(median, 0.1) if self._floored and target.zeros else median
        # The outputs: a generated member, then the level, the common slope and the slopes of the head's own members.
        start = [generated, median, 0.0, *(raw_positive(max(slope, 0.05)) for slope in np.diff(curve))]
        self.projection = Projection(features, len(description.leads), torch.tensor(start))
        with torch.no_grad():
            # The spread of a generative backbone's members passes through these weights.
            self.projection.weight[:: len(start)] *= 10

    def fit_start(self, features: Tensor, batch: Batch) -> None:
        start, gain, weight = self.projection.start, self.projection.gain, self.projection.weight.data
        spreading = weight[:: start.shape[1]].clone()
        super().fit_start(features, batch)
        # Generated members scatter about the level of the head's own.
        start[:, 0], gain[:, 0], weight[:: start.shape[1]] = start[:, 1], gain[:, 1], spreading

    def case_loss(self, features: Tensor, batch: Batch) -> Tensor:
        members = self._scaled_members(features, batch, stratified=False)
        observed = self.scaling.forward(batch["target"].to(members.dtype))
        if self._floored:
            floor = self.scaling.forward(members.new_zeros(()))
            members, observed = members.clamp_min(floor), observed.clamp_min(floor)
        if self.objective == "twcrps":
            start = self.scaling.forward(weight_start(self.weight_from, batch["threshold"], self.description))
            held = torch.minimum if self.description.events.below else torch.maximum
            members, observed = held(members, start.to(members)[..., None]), held(observed, start.to(members))
        return ensemble_crps(members, observed, self.fair)

    def forecast(self, features: Tensor, batch: Batch) -> EnsembleForecast:
        members = self.scaling.inverse(self._scaled_members(features, batch, stratified=True))
        return EnsembleForecast(members.clamp_min(0) if self._floored else members, self.description, batch=batch)

    def _scaled_members(self, features: Tensor, batch: Batch, stratified: bool) -> Tensor:
        """Of shape (batch, site, lead, member)."""
        z, projection = self._noise(batch["seed"], stratified), self.projection
        if features.dim() == 3:
            raw = projection(features)
            return raw[..., 1:2] + self._scatter(raw, z)
        members = projection(features, first=1)[..., 0].transpose(-1, -2)
        if self.training or not projection.anchored:
            return members
        # The simple model's spread makes up for the share of the network's that is not trusted.
        lacking = (1 - projection.trust(features[:, :, 0]).square()).sqrt()
        return members + lacking[..., None, None] * self._scatter(projection.simple(features[:, :, 0]), z)

    def _scatter(self, raw: Tensor, z: Tensor) -> Tensor:
        """The head's own members less their level, for normal numbers `z` (batch, member)."""
        slopes = nn.functional.softplus(raw[..., 3:] + raw[..., 2:3])
        edges, z = constant((-np.inf, *_KNOTS[1:-1].tolist(), np.inf), raw)[:, None], z.to(raw.dtype)[:, None, None]
        ramps = z.clamp(edges[:-1], edges[1:]) - torch.zeros_like(z).clamp(edges[:-1], edges[1:])
        with full_precision(raw.device):
            return slopes @ ramps

    def _noise(self, seed: Tensor, stratified: bool) -> Tensor:
        """Normal numbers (batch, member): independent, as the fair CRPS assumes, or one from each equal share."""
        seed, count = noise.reseed(seed, _STREAM), self.members_wanted()
        if not stratified:
            return noise.normal(seed, (count,))
        within, shuffle = noise.uniform(seed, (2, count)).unbind(1)
        return torch.special.ndtri(((shuffle.argsort(-1) + within) / count).clamp(1e-7, 1 - 1e-7))

    def _climatology(self, target: Target) -> np.ndarray:
        """The scaled training quantiles at the knots, continued below the floor where they are 0."""
        apart = self._floored and len(target.wet_quantiles) > 0
        dry = target.zeros / target.count if apart else 0.0
        values = self.scaling.forward(torch.from_numpy(np.array(target.wet_quantiles if apart else target.quantiles)))
        levels = dry + (1 - dry) * (np.arange(len(values)) + 0.5) / len(values)
        z, x = torch.special.ndtri(torch.from_numpy(levels)).numpy(), values.numpy()
        slope = max((x[len(x) // 2] - (0 if dry else x[0])) / (z[len(z) // 2] - z[0]), 0.05)
        return np.where(z[0] > _KNOTS, (0 if dry else x[0]) + slope * (_KNOTS - z[0]), np.interp(_KNOTS, z, x))
