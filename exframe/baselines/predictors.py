"""The few numbers for each case on which `emos`, `analogs` and `kernel` work."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, Self

import torch
from torch import Tensor

from exframe.baselines.calendar import valid_seconds
from exframe.data.datamodule import Batch, DataModule
from exframe.data.description import Description
from exframe.errors import ExframeError
from exframe.model.linear import LinearModel, drawn_batches, member_moments
from exframe.model.rounded import resolution_of
from exframe.model.spaces import Scaling, choice, to_space

Kind = Literal["auto", "ensemble", "regression", "inputs"]

_FEW_INPUTS = 4


@dataclass(frozen=True)
class Cases:
    """Predictors `x` (case, lead, d), each case's training `site`, and targets `y` (case, lead).

    Each target has a valid `time` in seconds, and the `resolution` in which it is reported.
    """

    x: Tensor
    y: Tensor
    site: Tensor
    time: Tensor
    resolution: Tensor

    @classmethod
    def of(cls, batch: Batch, x: Tensor, description: Description) -> Self:
        """A batch's cases, with their predictors (batch, site, lead, d)."""
        y = batch["target"].double()
        step = torch.zeros_like(y) + resolution_of(description, batch)
        fields = x, y, batch["trained_as"], valid_seconds(batch, description.leads), step
        return cls(*(values.flatten(0, 1) for values in fields))

    @classmethod
    def joined(cls, pieces: Sequence["Cases"]) -> Self:
        """One after the other."""
        return cls(*map(torch.cat, zip(*(vars(piece).values() for piece in pieces), strict=True)))

    def taken(self, index: Tensor, x: Tensor) -> Self:
        """Some of the cases, with other predictors."""
        return type(self)(x, self.y[index], self.site[index], self.time[index], self.resolution[index])

    def known(self) -> Tensor:
        """Where there are both predictors and a target."""
        return self.y.isfinite() & self.x.isfinite().all(-1)


class Predictors:
    """Turns a batch into (batch, site, lead, d), with NaN where there is nothing to go by.

    - `ensemble`: the mean and standard deviation of the members in `space`.
    - `regression`: a ridge regression of the target in `space` on all inputs, and the latest observation if any.
    - `inputs`: the inputs themselves, flattened.
    - `auto`: the ensemble if there is one, the inputs if they are very few, and otherwise the regression.
    """

    def __init__(self, data: DataModule, kind: Kind, space: str) -> None:
        choice("predictors", kind, ("auto", "ensemble", "regression", "inputs"))
        self.data, self.space = data, space
        first = next(data.samples("train").batches(1))
        if kind == "auto":
            few = self._inputs(first).shape[-1] <= _FEW_INPUTS
            kind = "ensemble" if "raw_members" in first else "inputs" if few else "regression"
        if kind == "ensemble" and "raw_members" not in first:
            raise ExframeError(f"{type(data).__name__} has no ensemble of the target. Set predictors to regression.")
        self.kind = kind
        if kind == "regression":
            self.model = LinearModel(data.description, Scaling.of(data.description.target, space, centred=True))
            self.model.fit(*(self.model.draw(data, part) for part in ("train", "val")))

    def __call__(self, batch: Batch) -> Tensor:
        if self.kind == "ensemble":
            return torch.cat(member_moments(to_space(batch["raw_members"].cpu().double(), self.space), -1), -1)
        if self.kind == "inputs":
            return self._inputs(batch).unsqueeze(2).expand(*batch["target"].shape, -1)
        scaled, scaling = self.model(self.model.regressors(batch))[0].double(), self.model.scaling
        fitted = (scaled * scaling.scale + scaling.shift).unsqueeze(-1)
        if "latest" not in batch:
            return fitted
        latest = to_space(batch["latest"].cpu().double(), self.space)[..., None, None]
        return torch.cat([fitted, torch.where(latest.isnan(), fitted, latest)], -1)

    def cases(self, part: str, most: int) -> Cases:
        """The cases of a part, or a seeded draw of about `most` of them, counting a site and time as one."""
        batches = drawn_batches(self.data, part, most)
        return Cases.joined([Cases.of(batch, self(batch), self.data.description) for batch in batches])

    def _inputs(self, batch: Batch) -> Tensor:
        """All inputs as (batch, site, d). Members are averaged, and a missing value is the training mean."""
        flat = []
        for name, spec in self.data.description.inputs.items():
            values = batch[name].nanmean(2 + spec.dims.index("member")) if "member" in spec.dims else batch[name]
            flat.append(values.reshape(*values.shape[:2], -1))
        return torch.cat(flat, -1).cpu().double().nan_to_num()
