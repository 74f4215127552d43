"""The simple model from which every network starts, and on which it falls back beyond the training range."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from exframe.data.datamodule import Batch, DataModule
from exframe.data.description import Description
from exframe.data.rain import usual_space
from exframe.model.backbone import Backbone
from exframe.model.head import Head
from exframe.model.linear import LinearModel, drawn_batches
from exframe.model.projection import Projection
from exframe.model.spaces import Scaling

# The distance beyond the training range, in standard deviations of the target, at which the network counts 1 / e.
_FADE = 0.5
# The values on which the head's part is fitted, and the least for a lead.
_HEAD_VALUES, _LEAD_VALUES = 12_000, 1_500
# In that fit a validation case counts as this many training cases, up to half of the whole weight.
_VALIDATION_CASE = 3
_BACKBONE_CASES = 4096


class Start(nn.Module):
    """A `LinearModel`, whose forecast the head turns into a law or a probability. It builds the backbone and head.

    The head's features are the backbone's times `trust`, then `trust`, then the linear model's terms for each lead.
    Trust is 0 until training begins, and then 1, except where the linear forecast leaves the range that it had in
    training. A head's `Projection` keeps its weights on the terms fixed, so that without trust it is the simple model.

    Args:
        features: The number of the backbone's features, if it is built already.
    """

    fitted: Tensor
    trained: Tensor
    ends: Tensor

    def __init__(self, description: Description, backbone: Backbone, head: Head, features: int | None = None) -> None:
        super().__init__()
        target, leads = description.target, len(description.leads)
        space = getattr(head, "transform", None)
        space = space if space in ("sqrt", "log") else usual_space(target)
        ignored = backbone.ignored(description)
        inputs = {name: one for name, one in description.inputs.items() if name not in ignored}
        self.linear = LinearModel(replace(description, inputs=inputs), Scaling.of(target, space, centred=True))
        # Where 0 lies, for a law whose parameters follow the logarithm of an amount.
        scaling = self.linear.scaling
        self.floor = -scaling.shift / scaling.scale if target.minimum >= 0 and scaling.shift > 0 else None
        self.features = backbone.build(description) if features is None else features
        terms = 2 if self.floor is None else 3
        head.build(self.features + 1 + leads * terms, description)
        for projection in _projections(head):
            projection.anchor(self.features, backbone.lead_features, terms)
        self.register_buffer("fitted", torch.tensor(False))
        self.register_buffer("trained", torch.ones(()))
        # The least and greatest expected value and error of training.
        self.register_buffer("ends", torch.zeros(2, 2, leads))

    def prepare(self, batch: Batch) -> Batch:
        """The batch with the linear model's terms, `start` (batch, site, lead, term)."""
        return {**batch, "start": self._terms(self.linear.regressors(batch))}

    def join(self, features: Tensor, batch: Batch) -> Tensor:
        """The head's features, from the backbone's and a prepared batch."""
        terms = batch["start"]
        if self.training:
            self.trained.fill_(1)
            trust = torch.ones_like(terms[..., 0, :1])
        else:
            beyond = (terms[..., 0] - terms[..., 0].clamp(*self.ends[0])).abs().amax(-1, keepdim=True)
            trust = (-(beyond / _FADE).square()).exp() * self.trained
        added = torch.cat([trust, terms.flatten(-2)], -1)
        if features.dim() == 4:
            trust, added = trust.unsqueeze(2), added.unsqueeze(2).expand(*features.shape[:3], -1)
        return torch.cat([features.to(added.dtype) if self.training else features * trust, added], -1)

    def fit(self, data: DataModule, backbone: Backbone, head: Head) -> None:
        """Fit the simple model, on the training and validation parts."""
        with torch.inference_mode(False), torch.no_grad():
            train, val = (self.linear.draw(data, part) for part in ("train", "val"))
            self.linear.fit(train, val)
            self.ends.copy_(self._ends(train))
            batches = list(drawn_batches(data, "train", _BACKBONE_CASES))
            drawn = {key: torch.cat([batch[key] for batch in batches]).to(self.ends.device) for key in batches[0]}
            backbone.adapt(self.prepare(drawn))
            self._fit_head(head, train, val)
            self.fitted.fill_(True)

    def fit_head(self, data: DataModule, head: Head) -> None:
        """Fit only the head's part, for a new head on a trained backbone."""
        with torch.inference_mode(False), torch.no_grad():
            self._fit_head(head, *(self.linear.draw(data, part) for part in ("train", "val")))

    def widen(self, data: DataModule) -> None:
        """Trust the network over the range of further training data too, as fine-tuning needs."""
        with torch.inference_mode(False), torch.no_grad():
            least, most = self._ends(self.linear.draw(data, "train"))[0]
            self.ends[0] = torch.stack([self.ends[0, 0].minimum(least), self.ends[0, 1].maximum(most)])

    def _ends(self, cases: Batch) -> Tensor:
        found = self.linear(cases["x"][:, 0])
        return torch.stack([torch.stack(values.aminmax(dim=0)) for values in found])

    def _terms(self, x: Tensor) -> Tensor:
        location, error = self.linear(x)
        terms = [location, error.clamp(*self.ends[1])]
        if self.floor is not None:
            amount = nn.functional.softplus(1 - location / self.floor, beta=10)
            terms.append((amount + 0.1).log())
        return torch.stack(terms, -1)

    def _fit_head(self, head: Head, train: Batch, val: Batch) -> None:
        """On the validation cases too, so that the law is as wide as errors out of sample are."""
        count = max(_LEAD_VALUES, _HEAD_VALUES // self.ends.shape[-1]) // 2
        share = min(1.0, _VALIDATION_CASE * len(val["x"]) / len(train["x"]))
        pieces = [self._thinned(train, count, 1.0), self._thinned(val, count, share)]
        batch = {key: torch.cat([piece[key] for piece in pieces]).to(self.ends.device) for key in pieces[0]}
        batch["seed"] = torch.arange(len(batch["target"]), device=self.ends.device)
        features = nn.functional.pad(batch["start"].flatten(-2), (self.features + 1, 0))
        training = head.training
        head.train().fit_start(features, batch)
        head.train(training)
        self.trained.zero_()

    def _thinned(self, cases: Batch, count: int, total: float) -> Batch:
        """About `count` cases, of this `total` weight. Extreme ones are kept more often, and weigh less."""
        terms = self._terms(cases["x"]).cpu()
        observed = self.linear.scaling.forward(cases["target"]).nan_to_num()
        interest = 1 + torch.maximum(terms[..., 0].abs(), observed.abs()).square().mean((1, 2))
        chance = (interest * count / interest.sum()).clamp_max(1) if count < len(terms) else torch.ones(len(terms))
        kept = torch.from_numpy(np.random.default_rng(0).random(len(terms))) < chance
        batch = {key: values[kept] for key, values in {**cases, "start": terms}.items()}
        weight = batch.get("weight", 1) / chance[kept, None]
        return batch | {"weight": weight * total / weight.sum()}


def _projections(head: Head) -> list[Projection]:
    return [module for module in head.modules() if isinstance(module, Projection)]
