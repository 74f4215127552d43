"""The few numbers for each case on which `emos`, `analogs` and `kernel` work."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from exframe.data.datamodule import Batch, DataModule
from exframe.errors import ExframeError
from exframe.model.spaces import choice, to_space

Kind = Literal["auto", "ensemble", "regression", "inputs"]

_FEW_INPUTS = 4
_REGRESSION_CASES = 100_000
_PENALTIES = (1e-6, 1e-4, 1e-3, 1e-2, 1e-1, 1.0, 10.0)


@dataclass(frozen=True)
class Cases:
    """Predictors `x` (case, lead, d), targets `y` (case, lead), and each case's training `site`."""

    x: Tensor
    y: Tensor
    site: Tensor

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
            self.coefficients = self._regress()

    def __call__(self, batch: Batch) -> Tensor:
        if self.kind == "ensemble":
            members = to_space(batch["raw_members"].cpu().double(), self.space)
            mean = members.nanmean(-1, keepdim=True)
            degrees = (members.isfinite().sum(-1, keepdim=True) - 1).clamp_min(1)
            return torch.cat([mean, ((members - mean).square().nansum(-1, keepdim=True) / degrees).sqrt()], -1)
        if self.kind == "inputs":
            return self._inputs(batch).unsqueeze(2).expand(*batch["target"].shape, -1)
        fitted = (self._design(batch) @ self.coefficients).unsqueeze(-1)
        if "latest" not in batch:
            return fitted
        latest = to_space(batch["latest"].cpu().double(), self.space)[..., None, None]
        return torch.cat([fitted, torch.where(latest.isnan(), fitted, latest)], -1)

    def cases(self, part: str, most: int) -> Cases:
        """The cases of a part, or a seeded draw of about `most` of them, counting a site and time as one."""
        pieces = [
            [values.flatten(0, 1) for values in (self(batch), batch["target"].double(), batch["trained_as"])]
            for batch in self._batches(part, most)
        ]
        return Cases(*(torch.cat(column) for column in zip(*pieces, strict=True)))

    def _batches(self, part: str, most: int) -> Iterator[Batch]:
        samples = self.data.samples(part)
        sites = next(samples.batches(1))["site"].numel()
        chosen = np.sort(np.random.default_rng(0).permutation(len(samples))[: max(1, most // sites)])
        size = max(self.data.batch_size, 512 // sites)
        return (samples[chosen[start : start + size]] for start in range(0, len(chosen), size))

    def _inputs(self, batch: Batch) -> Tensor:
        """All inputs as (batch, site, d). Members are averaged, and a missing value is the training mean."""
        flat = []
        for name, spec in self.data.description.inputs.items():
            values = batch[name].nanmean(2 + spec.dims.index("member")) if "member" in spec.dims else batch[name]
            flat.append(values.reshape(*values.shape[:2], -1))
        return torch.cat(flat, -1).cpu().double().nan_to_num()

    def _design(self, batch: Batch) -> Tensor:
        return torch.nn.functional.pad(self._inputs(batch), (1, 0), value=1.0)

    def _products(self, part: str) -> tuple[Tensor, Tensor]:
        """X'X (lead, d, d) and X'y (lead, d), over the cases that have a target at each lead."""
        grams, moments = torch.zeros(()), torch.zeros(())
        for batch in self._batches(part, _REGRESSION_CASES):
            x, y = self._design(batch).flatten(0, 1), to_space(batch["target"].double(), self.space).flatten(0, 1)
            scored = y.isfinite().any(-1)
            x, y = x[scored], y[scored]
            grams = grams + x.T @ x - torch.stack([x[gaps].T @ x[gaps] for gaps in y.isnan().T])
            moments = moments + y.nan_to_num().T @ x
        return grams, moments

    def _regress(self) -> Tensor:
        """Coefficients (d, lead), with each lead's penalty chosen on the validation part."""
        (grams, moments), (val_grams, val_moments) = self._products("train"), self._products("val")
        ridge = torch.eye(grams.shape[-1], dtype=grams.dtype) * grams[:, :1, :1].clamp_min(1)
        ridge[:, 0, 0] = 1e-9
        fits = torch.stack([torch.linalg.solve(grams + penalty * ridge, moments) for penalty in _PENALTIES])
        errors = torch.einsum("pli,lij,plj->pl", fits, val_grams, fits) - 2 * (fits * val_moments).sum(-1)
        return fits[errors.argmin(0), torch.arange(len(grams))].T
