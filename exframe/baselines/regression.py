"""A law whose location and log scale are linear in a forecast's mean and log spread, as `emos` and `trees` use it."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from exframe.baselines.calendar import WAVES, waves
from exframe.baselines.predictors import Cases
from exframe.data.datamodule import Batch
from exframe.data.description import Description
from exframe.model.floored import Floored
from exframe.model.law import Law
from exframe.model.law_forecast import LawForecast
from exframe.model.location_scale import Logistic, Normal
from exframe.model.rounded import reported_interval
from exframe.model.spaces import Scaling

LAWS = {"normal": Normal, "logistic": Logistic}
# The usual size of a station's own bias, and of a term of the calendar, in standard deviations of the target.
_PRIOR = 0.25


@dataclass(frozen=True)
class Form:
    """What a `Regression` consists of. The fields are explained with `EMOS`."""

    law: str = "normal"
    loss: str = "nll"
    spread_offset: float = 0.0
    local: bool = False
    season: bool = False
    hour: bool = False


class Regression:
    """For each lead, a law of the transformed target, scaled to unit spread.

    The predictors are a mean and, if `spread`, its spread. Otherwise the mean stands in for the log spread too.
    """

    def __init__(self, description: Description, space: str, spread: bool, form: Form) -> None:
        self.description, self.spread, self.form = description, spread, form
        self.censored = space != "none" or description.target.minimum == 0
        self.scaling = Scaling.of(description.target, space, centred=not self.censored)
        self.least_spread = 1.0
        self.sites = len(description.sites) * form.local
        self.waves = torch.tensor([form.season] * WAVES + [form.hour] * WAVES)
        # Rows a, b, c and d, then those of the waves in the location and in the scale, then one for each station.
        self.rows = [4, 2 * int(self.waves.sum()), self.sites]
        self.parameters = torch.zeros(sum(self.rows), len(description.leads), dtype=torch.float64)

    def fit(self, cases: Cases) -> Self:
        """Minimise the form's loss."""
        known = cases.known()
        if self.spread:
            spreads = cases.x[..., 1][known] / self.scaling.scale
            self.least_spread = float(spreads[spreads > 1e-9].min()) if (spreads > 1e-9).any() else 1.0
        errors = self.scaling.forward(cases.y) - self._covariates(cases.x)[0]
        self.parameters[0] = errors.nanmean(0).nan_to_num()
        self.parameters[1] = 1.0
        size = (errors - self.parameters[0]).abs().nanmean(0).nan_to_num(1) + 0.01
        self.parameters[2] = size.log()
        # The optimiser moves the location in units of the error. A station's term sees a share of the cases only.
        of_location = [True, True, False, False] + [True, False] * (self.rows[1] // 2) + [True] * self.sites
        steps = torch.where(torch.tensor(of_location)[:, None], size, 1.0)
        steps[len(steps) - self.sites :] *= self.sites**0.5
        terms = self._terms(cases.x, cases.time)

        def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
            free = torch.tensor(point).view(steps.shape).requires_grad_()
            self.parameters = free * steps
            losses = self._losses(cases, terms, self.form.loss)
            # The CRPS is about a third as steep as the likelihood.
            total = losses.sum() * (3 if self.form.loss == "crps" else 1)
            loss = (total + 0.5 * (self.parameters[4:] / _PRIOR).square().sum()) / known.sum() * known.shape[1]
            return loss.item(), torch.autograd.grad(loss, free)[0].numpy().ravel()

        with torch.enable_grad():
            first, options = (self.parameters / steps).numpy().ravel(), {"maxfun": 100, "ftol": 1e-7}
            found = minimize(objective, first, jac=True, method="L-BFGS-B", options=options)
        self.parameters = torch.tensor(found.x).view(steps.shape) * steps
        return self

    def mean_crps(self, cases: Cases) -> float:
        """In the transformed space."""
        return float(self._losses(cases, self._terms(cases.x, cases.time), "crps").mean()) * self.scaling.scale

    def forecast(self, x: Tensor, seconds: Tensor, batch: Batch) -> LawForecast:
        """For the predictors (batch, site, lead, d) and valid times of a batch."""
        raw = self._raw(self._terms(x, seconds), batch["trained_as"].cpu()).where(x[..., :1].isfinite(), torch.nan)
        return LawForecast(self._law, raw.to(batch["target"].device), self.scaling, self.description, batch)

    def _covariates(self, x: Tensor) -> tuple[Tensor, Tensor]:
        mean = (x[..., 0] - self.scaling.shift) / self.scaling.scale
        if not self.spread:
            return mean, mean.asinh()
        return mean, ((x[..., 1] / self.scaling.scale).clamp_min(self.least_spread) + self.form.spread_offset).log()

    def _terms(self, x: Tensor, seconds: Tensor) -> tuple[Tensor, ...]:
        return *self._covariates(x.nan_to_num()), waves(seconds)[..., self.waves]

    def _raw(self, terms: tuple[Tensor, ...], site: Tensor) -> Tensor:
        """The location and scale (..., lead, 2)."""
        (mean, log_spread, cycles), ((a, b, c, d), by_wave, by_site) = terms, self.parameters.split(self.rows)
        location, log_scale = a + b * mean, c + d * log_spread
        if len(by_wave):
            added = torch.einsum("...lw,wpl->p...l", cycles, by_wave.unflatten(0, (-1, 2)))
            location, log_scale = location + added[0], log_scale + added[1]
        if self.sites:
            location = location + by_site[site] * (site >= 0).unsqueeze(-1)
        return torch.stack([location, log_scale.clamp(-10, 10).exp()], -1)

    def _law(self, raw: Tensor) -> Law:
        law = LAWS[self.form.law](raw[..., 0], raw[..., 1], validate_args=False)
        return Floored(law, 1.0, 0.0) if self.censored else law

    def _losses(self, cases: Cases, terms: tuple[Tensor, ...], loss: str) -> Tensor:
        known = cases.known()
        law, y, step = self._law(self._raw(terms, cases.site)[known]), cases.y[known], cases.resolution[known]
        y = y.clamp_min(0) if self.censored else y
        if loss == "crps":
            return law.crps(self.scaling.forward(y))
        if step.any():
            return -law.log_mass(*map(self.scaling.forward, reported_interval(y, step.where(step > 0, step.max()))))
        return -law.log_prob(self.scaling.forward(y))
