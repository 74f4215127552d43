"""A ridge regression of the target on any data's inputs, shrunk towards persistence or the ensemble's mean."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor, nn

from exframe.data.datamodule import Batch, DataModule
from exframe.data.description import Description, Input
from exframe.model.head import case_weight
from exframe.model.projection import full_precision
from exframe.model.spaces import Scaling

# Axes whose entries are alike, or too many for a regression. It sees their mean.
_AVERAGED = ("member", "neighbour", "y", "x")
# Added to the members' spread, in standard deviations of the variable, before its logarithm is taken.
_LEAST_SPREAD = 0.1
_MOST_CASES, _MOST_VALUES = 100_000, 8_000_000
_PENALTIES = (1e-5, 1e-3, 1e-2, 1e-1, 1.0, 1e3)
# What a head's loss may read of a batch, for each site.
_KEPT = ("target", "threshold", "trained_as", "weight", "loss_weight", "resolution", "origin", "written")


class Regressors:
    """Turns a batch into (batch, site, width), without NaN.

    A series enters as its latest values and its differences from them, a neighbour as its difference from the site,
    and an ensemble as its mean and log spread. `levels` (width,) marks the latest values and the ensemble's means,
    which drift with the season and the climate.
    """

    def __init__(self, description: Description) -> None:
        self.inputs = description.inputs
        with torch.device("cpu"):
            empty = {name: torch.zeros(1, 1, *one.shape) for name, one in self.inputs.items()}
            parts = [(name, n, part) for name in self.inputs for n, part in enumerate(self.of(name, empty))]
            self.levels = torch.cat([torch.full(x.shape[2:], not n and self._drifts(name)) for name, n, x in parts])
        self.width = len(self.levels)

    def __call__(self, batch: Batch) -> Tensor:
        return torch.cat([part for name in self.inputs for part in self.of(name, batch)], -1).nan_to_num()

    def of(self, name: str, batch: Batch) -> list[Tensor]:
        """The regressors of one input, each (batch, site, some), its levels first. NaN marks absent ones."""
        one = self.inputs[name]
        if "member" in one.dims:
            mean, spread = (part.flatten(2) for part in member_moments(batch[name], 2 + one.dims.index("member")))
            return [mean, (spread + _LEAST_SPREAD).log()]
        if self.centre_of(name):
            return []
        mean = _averaged(batch[name], one)
        if one.dims[:1] != ("time",):
            return [mean.reshape(*mean.shape[:2], -1)]
        around = [_averaged(batch[other], self.inputs[other]) for other in self.inputs if self.centre_of(other) == name]
        latest = _latest(mean) if one.missing else mean[:, :, -1:]
        for others in around:
            latest = torch.where(latest.isnan(), others[:, :, -1:], latest)
        return [part.flatten(2) for part in (latest, mean[:, :, :-1] - latest, *(others - latest for others in around))]

    def centre_of(self, name: str) -> str | None:
        """The input that holds at the site the series which this one holds at the neighbours, if there is one."""
        one = self.inputs[name]
        alike = (key for key, own in self.inputs.items() if (own.dims, own.shape) == (one.dims[1:], one.shape[1:]))
        return next(alike, None) if one.dims[:2] == ("neighbour", "time") else None

    def _drifts(self, name: str) -> bool:
        return "member" in self.inputs[name].dims or self.inputs[name].dims[:1] == ("time",)


class LinearModel(nn.Module):
    """For each lead, the expected value of the target after `scaling`, and the expected size of that value's error."""

    location: Tensor
    error: Tensor

    def __init__(self, description: Description, scaling: Scaling) -> None:
        super().__init__()
        self.regressors, self.scaling = Regressors(description), scaling
        for name in ("location", "error"):
            # The first row is the intercept.
            self.register_buffer(name, torch.zeros(1 + self.regressors.width, len(description.leads)))

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """From regressors (..., width) to the expected value and the relative size of its error, each (..., lead)."""
        with full_precision(x.device):
            x = x.to(self.location)
            return x @ self.location[1:] + self.location[0], x @ self.error[1:] + self.error[0]

    def draw(self, data: DataModule, part: str) -> Batch:
        """A part's cases that have a target, or a seeded draw of them, as (case, 1, ...) with the regressors `x`."""
        most = min(_MOST_CASES, _MOST_VALUES // max(1, self.regressors.width))
        pieces = []
        for batch in drawn_batches(data, part, most):
            scored = batch["target"].isfinite().any(-1)
            kept: Batch = {key: values for key, values in batch.items() if key in _KEPT}
            kept |= {"x": self.regressors(batch), "prior": self._prior(batch)}
            pieces.append({key: values[scored][:, None] for key, values in kept.items()})
        return {key: torch.cat([piece[key] for piece in pieces]) for key in pieces[0]}

    def fit(self, train: Batch, val: Batch) -> None:
        """Fit on the training cases, with the penalties that suit the validation cases. Both come from `draw`."""
        x = [part["x"][:, 0] for part in (train, val)]
        y = [self.scaling.forward(part["target"][:, 0].double()) for part in (train, val)]
        ridge = _Ridge(x, [_weights(train), _weights(val)], self.regressors.levels)

        def errors(coefficients: Tensor) -> list[Tensor]:
            return [y[n] - x[n].double() @ coefficients[1:] - coefficients[0] for n in (0, 1)]

        # As coefficients, so that a forecast needs nothing but the inputs.
        prior = ridge.exact(train["prior"][:, 0])
        location = prior + ridge.tuned(errors(prior))
        sizes = [error.abs() for error in errors(location)]
        usual = sizes[0].nanmean(0).nan_to_num(1).clamp_min(1e-6)
        self.location.copy_(location)
        self.error.copy_(ridge.tuned([(size / usual).clamp_max(10) - 1 for size in sizes]))

    def _prior(self, batch: Batch) -> Tensor:
        """The forecast that needs no training, (batch, site, lead), or NaN."""
        if "raw_members" in batch:
            return self.scaling.forward(batch["raw_members"]).nanmean(-1)
        if "latest" in batch:
            return self.scaling.forward(batch["latest"]).unsqueeze(-1).expand_as(batch["target"])
        return torch.zeros_like(batch["target"])


class _Ridge:
    """Regressions on the cases `x` of the training and validation parts, with `weights` (case, lead)."""

    def __init__(self, x: list[Tensor], weights: list[Tensor], levels: Tensor) -> None:
        self.centre, spread = x[0].double().mean(0), x[0].double().std(0, correction=0)
        # A regressor that never varied in training gets no weight.
        self.factor = torch.where(spread > 1e-5, 1 / spread, 0)
        self.x = [nn.functional.pad((part - self.centre) * self.factor, (1, 0), value=1.0) for part in x]
        self.grams = [_grams(*pair) for pair in zip(self.x, weights, strict=True)]
        self.weights, self.levels = weights, levels

    def exact(self, y: Tensor) -> Tensor:
        """Coefficients (1 + width, lead) for training values `y` (case, lead) that the levels may give exactly."""
        grams, moments = _grams(self.x[0], y.isfinite().double()), y.double().nan_to_num().T @ self.x[0]
        return self._unscaled(self._solve(grams, moments, 1e-7, 1e-3))

    def tuned(self, y: list[Tensor]) -> Tensor:
        """Coefficients (1 + width, lead), with one penalty for the levels and one for the rest."""
        moments = [(y[n].nan_to_num() * self.weights[n]).T @ self.x[n] for n in (0, 1)]
        pairs = itertools.product(_PENALTIES[::-1], repeat=2)
        fits = torch.stack([self._solve(self.grams[0], moments[0], *pair) for pair in pairs])
        errors = torch.einsum("pli,lij,plj->pl", fits, self.grams[1], fits) - 2 * (fits * moments[1]).sum(-1)
        errors = (errors + (y[1].square() * self.weights[1]).nansum(0)).clamp_min(1e-12)
        return self._unscaled(fits[errors.log().sum(-1).argmin()])

    def _solve(self, grams: Tensor, moments: Tensor, on_levels: float, on_others: float) -> Tensor:
        penalty = nn.functional.pad(torch.where(self.levels, on_levels, on_others).double(), (1, 0), value=1e-9)
        return torch.linalg.solve(grams + penalty.diag() * grams[:, :1, :1].clamp_min(1), moments)

    def _unscaled(self, fit: Tensor) -> Tensor:
        slopes = fit[:, 1:] * self.factor
        return torch.cat([(fit[:, 0] - slopes @ self.centre)[None], slopes.T])


def drawn_batches(data: DataModule, part: str, most: int) -> Iterator[Batch]:
    """A part's batches, or a seeded draw of about `most` cases, counting a site and time as one."""
    samples = data.samples(part)
    sites = next(samples.batches(1))["site"].numel()
    chosen = np.sort(np.random.default_rng(0).permutation(len(samples))[: math.ceil(most / sites)])
    size = max(data.batch_size, 512 // sites)
    return (samples[chosen[start : start + size]] for start in range(0, len(chosen), size))


def member_moments(values: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    """The mean and standard deviation of the members that are present, or NaN, with the axis kept."""
    mean = values.nanmean(axis, keepdim=True)
    # Divided by n - 1, so that a larger ensemble than the one trained on has the same spread on average.
    degrees = (values.isfinite().sum(axis, keepdim=True) - 1).clamp_min(1)
    return mean, ((values - mean).square().nansum(axis, keepdim=True) / degrees).sqrt() + 0 * mean


def runs_over_leads(one: Input, leads: tuple[float, ...]) -> bool:
    """Whether an input's channels are each variable at each lead in turn."""
    names = zip(one.channels, itertools.cycle(leads))
    return bool(one.channels) and all(name.endswith(f" +{lead:g} h") for name, lead in names)


def _averaged(values: Tensor, one: Input) -> Tensor:
    axes = [2 + axis for axis, dim in enumerate(one.dims) if dim in _AVERAGED]
    if not axes:
        return values
    # The count is made without the slower boolean kernels.
    return values.nan_to_num().sum(axes) / (values * 0 + 1).nan_to_num().sum(axes)


def _latest(series: Tensor) -> Tensor:
    """The last value that is present of each series (batch, site, time, ...), with that axis kept."""
    steps = torch.arange(series.shape[2], device=series.device).view(-1, *[1] * (series.dim() - 3))
    return series.gather(2, torch.where(series.isnan(), 0, steps).amax(2, keepdim=True))


def _weights(cases: Batch) -> Tensor:
    """Each drawn case's weight at each lead, or 0 without a target."""
    return (case_weight(cases) * cases.get("loss_weight", 1))[:, 0].double()


def _grams(x: Tensor, weights: Tensor) -> Tensor:
    """X'WX (lead, width, width). Most weights are the same at all leads, so only the others are summed apart."""
    most = weights.amax(1)
    deficits = ((x[less > 0], less[less > 0]) for less in most - weights.T)
    return (x.T * most) @ x - torch.stack([(rows.T * less) @ rows for rows, less in deficits])
