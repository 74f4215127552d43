"""Ensemble model output statistics (Gneiting et al. 2005), with a logarithmic link for the scale."""

import logging
from typing import Any, Literal, Self

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from exframe.baselines.base import Baseline
from exframe.baselines.predictors import Cases, Predictors
from exframe.data.datamodule import Batch, DataModule
from exframe.data.description import Description
from exframe.data.rain import usual_space
from exframe.errors import ExframeError
from exframe.model.floored import Floored
from exframe.model.law import Law
from exframe.model.law_forecast import LawForecast
from exframe.model.location_scale import Logistic, Normal
from exframe.model.rounded import reported_interval
from exframe.model.spaces import SPACES, Scaling, choice, refuse_negative

_LAWS = {"normal": Normal, "logistic": Logistic}
_MOST_CASES = 120_000
# The usual size of a station's own bias, in standard deviations of the target.
_STATION_PRIOR = 0.25
log = logging.getLogger(__name__)


class EMOS(Baseline):
    """For each lead, a law with the location `a + b * mean` and the scale `exp(c + d * ln(spread + offset))`.

    The mean and spread are those of the transformed members. Without an ensemble, a ridge regression on all inputs
    stands in for both the mean and the log spread. Settings left at auto or null are chosen on validation CRPS.

    Args:
        law: normal or logistic. It is censored at 0 under a transform, or if 0 is the least value in training.
        transform: none, sqrt or log. With auto it is sqrt for rain and otherwise none.
        loss: Fit by likelihood (nll) or by CRPS.
        spread_offset: In standard deviations of the transformed target. With 0, an ensemble without any spread
            gets the smallest spread seen in training.
        local: Whether each station has its own `a`, shrunk towards the common one.
    """

    def __init__(
        self,
        law: Literal["auto", "normal", "logistic"] = "auto",
        transform: Literal["auto", "none", "sqrt", "log"] = "auto",
        loss: Literal["auto", "nll", "crps"] = "auto",
        spread_offset: float | None = None,
        local: bool | None = None,
    ) -> None:
        choice("law", law, ("auto", *_LAWS))
        choice("transform", transform, ("auto", *SPACES))
        choice("loss", loss, ("auto", "nll", "crps"))
        if spread_offset is not None and spread_offset < 0:
            raise ExframeError(f"emos has the spread_offset {spread_offset}. Give 0 or more, or leave it out.")
        self.law, self.transform, self.loss, self.spread_offset, self.local = law, transform, loss, spread_offset, local

    def fit(self, data: DataModule) -> None:
        description = data.description
        space = usual_space(description.target) if self.transform == "auto" else self.transform
        if space != "none":
            refuse_negative(f"emos with the transform {space}", description.target)
        self.description = description
        ensemble = "raw_members" in next(data.samples("train").batches(1))
        self.predictors = Predictors(data, "ensemble" if ensemble else "regression", space)
        train, val = (self.predictors.cases(part, _MOST_CASES // len(description.leads)) for part in ("train", "val"))

        def attempt(settings: dict[str, Any]) -> tuple[float, dict[str, Any], _Regression]:
            model = _Regression(description, space, ensemble, **settings).fit(train)
            return model.mean_crps(val), settings, model

        options = self._options(description, space, ensemble)
        best = attempt({key: values[0] for key, values in options.items()})
        # One setting at a time: they hardly interact.
        for key, values in options.items():
            best = min([best, *(attempt(best[1] | {key: value}) for value in values[1:])], key=lambda found: found[0])
        _, self.settings, self.model = best
        log.info("emos: transform %s, %s", space, ", ".join(f"{key} {value}" for key, value in self.settings.items()))

    def forecast(self, batch: Batch) -> LawForecast:
        raw = self.model.raw(self.predictors(batch), batch["trained_as"].cpu())
        return LawForecast(self.model.law, raw.to(batch["target"].device), self.model.scaling, self.description)

    def _options(self, description: Description, space: str, ensemble: bool) -> dict[str, list[Any]]:
        censored = space != "none" or description.target.minimum == 0
        open_choices: dict[str, list[Any]] = {
            "spread_offset": [0.1, 0.5, 0.0] if ensemble else [0.0],
            "law": ["logistic", "normal"] if censored else ["normal"],
            "loss": ["nll", "crps"],
            "local": [False, True] if len(description.sites) > 1 else [False],
        }
        given = {key: getattr(self, key) for key in open_choices}
        options = {key: open_choices[key] if value in (None, "auto") else [value] for key, value in given.items()}
        return options | {"censored": [censored]}


class _Regression:
    """One EMOS, of the transformed target scaled to unit spread."""

    def __init__(
        self,
        description: Description,
        space: str,
        ensemble: bool,
        *,
        law: str,
        censored: bool,
        loss: str,
        spread_offset: float,
        local: bool,
    ) -> None:
        self.scaling = Scaling.of(description.target, space, centred=not censored)
        self.family, self.censored, self.resolution = _LAWS[law], censored, description.target.resolution
        self.ensemble, self.loss, self.offset = ensemble, loss, spread_offset
        self.least_spread = 1.0
        self.sites = len(description.sites) * local
        # Rows a, b, c and d, then a row for each station.
        self.parameters = torch.zeros(4 + self.sites, len(description.leads), dtype=torch.float64)

    def fit(self, cases: Cases) -> Self:
        known = cases.known()
        if self.ensemble:
            spreads = cases.x[..., 1][known] / self.scaling.scale
            self.least_spread = float(spreads[spreads > 1e-9].min()) if (spreads > 1e-9).any() else 1.0
        errors = self.scaling.forward(cases.y) - self._covariates(cases.x)[0]
        self.parameters[0] = errors.nanmean(0).nan_to_num()
        self.parameters[1] = 1.0
        self.parameters[2] = ((errors - self.parameters[0]).abs().nanmean(0).nan_to_num(1) + 0.01).log()

        def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
            self.parameters = torch.tensor(point).view(self.parameters.shape).requires_grad_()
            penalty = 0.5 * (self._station_terms() / _STATION_PRIOR).square().sum()
            # The CRPS is about a third as steep as the likelihood.
            total = self._losses(cases, self.loss).sum() * (3 if self.loss == "crps" else 1) + penalty
            loss = total / known.sum() * known.shape[1]
            return loss.item(), torch.autograd.grad(loss, self.parameters)[0].numpy().ravel()

        with torch.enable_grad():
            options = {"maxfun": 200, "ftol": 1e-8}
            found = minimize(objective, self.parameters.numpy().ravel(), jac=True, method="L-BFGS-B", options=options)
        self.parameters = torch.tensor(found.x).view(self.parameters.shape)
        return self

    def mean_crps(self, cases: Cases) -> float:
        """In the transformed space."""
        return float(self._losses(cases, "crps").mean()) * self.scaling.scale

    def raw(self, x: Tensor, site: Tensor) -> Tensor:
        """The location and scale (..., lead, 2) for predictors (..., lead, d)."""
        (mean, log_spread), (a, b, c, d) = self._covariates(x), self.parameters[:4]
        location = a + b * mean
        if self.sites:
            location = location + self._station_terms()[site] * (site >= 0).unsqueeze(-1)
        return torch.stack([location, (c + d * log_spread).clamp(-10, 10).exp()], -1)

    def law(self, raw: Tensor) -> Law:
        """The law with these locations and scales."""
        law = self.family(raw[..., 0], raw[..., 1], validate_args=False)
        return Floored(law, 1.0, 0.0) if self.censored else law

    def _station_terms(self) -> Tensor:
        # Each sees a share of the cases only. The factor gives the optimiser steps of one size.
        return self.parameters[4:] * self.sites**0.5

    def _covariates(self, x: Tensor) -> tuple[Tensor, Tensor]:
        mean = (x[..., 0] - self.scaling.shift) / self.scaling.scale
        if not self.ensemble:
            return mean, mean.asinh()
        return mean, ((x[..., 1] / self.scaling.scale).clamp_min(self.least_spread) + self.offset).log()

    def _losses(self, cases: Cases, loss: str) -> Tensor:
        known = cases.known()
        law, y = self.law(self.raw(cases.x.nan_to_num(), cases.site)[known]), cases.y[known]
        y = y.clamp_min(0) if self.censored else y
        if loss == "crps":
            return law.crps(self.scaling.forward(y))
        if self.resolution:
            return -law.log_mass(*map(self.scaling.forward, reported_interval(y, self.resolution)))
        return -law.log_prob(self.scaling.forward(y))
