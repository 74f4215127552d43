"""The direct method: a probability for each event, fitted by binary cross-entropy."""

import numpy as np
import torch
from torch import Tensor, nn

from exframe.data.datamodule import Batch
from exframe.data.description import Description
from exframe.errors import ExframeError
from exframe.events import TOLERANCE, exceeds
from exframe.model.forecast import Forecast
from exframe.model.head import Head
from exframe.model.projection import Projection
from exframe.model.rounded import event_edge, never_rising, short_of_certain
from exframe.model.spaces import Scaling
from exframe.model.tensors import constant

# A sharp forecast loses several logits for each spread of the target that its threshold is higher.
_SLOPE_UNIT = 4.0


class BCEHead(Head):
    """Forecasts the events it was trained on, and no others (Baggio and Muzy 2026, method 1).

    Each logit falls linearly with the site's threshold, by a slope that the features set.

    Args:
        event: Forecast only this event, counted from 0 with fixed thresholds before tails. By default, all.
        shared: Let `compare` train one model for all events, instead of one for each.
    """

    def __init__(self, event: int | None = None, shared: bool = False) -> None:
        super().__init__()
        if shared and event is not None:
            raise ExframeError("BCEHead cannot be both shared and for one event. Remove shared or event.")
        self.event, self.shared = event, shared

    def specialists(self, events: int) -> list[dict[str, int]]:
        return [] if self.shared or self.event is not None else [{"event": index} for index in range(events)]

    def build(self, features: int, description: Description) -> None:
        super().build(features, description)
        events = description.events
        if self.event is not None and not 0 <= self.event < len(events):
            raise ExframeError(f"BCEHead's event is {self.event}. Give a number from 0 to {len(events) - 1}.")
        self._chosen = slice(None) if self.event is None else slice(self.event, self.event + 1)
        events.require_seen("BCEHead", self._chosen)
        self._usual = tuple(np.nanmean(events.values, axis=0)[self._chosen].tolist())
        self._seen = tuple(np.where(events.unseen, np.nan, 1.0)[self._chosen].tolist())
        self._spread = Scaling.of(description.target, "none", centred=description.target.negatives > 0).scale
        rate = np.clip(events.base_rate[self._chosen], 1e-9, 1 - 1e-9)
        start = np.concatenate([np.log(rate / (1 - rate)), np.full(len(rate), -3.0)])
        self.projection = Projection(features, len(description.leads), torch.from_numpy(start))

    def case_loss(self, features: Tensor, batch: Batch) -> Tensor:
        threshold = batch["threshold"][..., self._chosen]
        logits, known = self._logits(features, threshold), (threshold * constant(self._seen, threshold)).isfinite()
        happened = exceeds(batch["target"].unsqueeze(-1), threshold, self.description.events.strict)
        losses = nn.functional.binary_cross_entropy_with_logits(logits, happened.to(logits.dtype), reduction="none")
        return (losses * known).sum(-1) / known.sum(-1).clamp_min(1)

    def forecast(self, features: Tensor, batch: Batch) -> Forecast:
        threshold = batch["threshold"]
        chosen = short_of_certain(self._logits(features, threshold[..., self._chosen]).detach().sigmoid())
        probability = chosen.new_full((*chosen.shape[:-1], threshold.shape[-1]), torch.nan)
        probability[..., self._chosen] = chosen
        return EventForecast(probability.masked_fill(threshold.isnan(), torch.nan), threshold, self.description)

    def _logits(self, features: Tensor, threshold: Tensor) -> Tensor:
        level, slope = self.projection(features).chunk(2, -1)
        offset = ((threshold - constant(self._usual, level)) / self._spread).nan_to_num()
        return level - _SLOPE_UNIT * nn.functional.softplus(slope) * offset


class EventForecast(Forecast):
    """Probabilities (batch, site, lead, K) at the thresholds (batch, site, 1, K), made never to rise with them."""

    def __init__(self, probability: Tensor, threshold: Tensor, description: Description) -> None:
        self.description = description
        self.edges = event_edge(threshold, description)
        self.probability = never_rising(probability, self.edges)

    def exceedance(self, threshold: Tensor) -> Tensor:
        asked = event_edge(threshold.to(self.edges.device), self.description)
        same = (asked[..., None] - self.edges[..., None, :]).abs() <= TOLERANCE * self.edges[..., None, :].abs()
        known = self.probability.nan_to_num(-1)[..., None, :]
        found = torch.where(same, known, -1).amax(-1)
        found = found.masked_fill(found < 0, torch.nan)
        if same.shape[-2] == same.shape[-1]:
            # Where two events share a threshold at a site, a model of one of them does not answer for the other.
            return torch.where(same.diagonal(dim1=-2, dim2=-1), self.probability, found)
        return found
