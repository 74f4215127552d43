"""Picking the most extreme of the scored cases, and forecasting it again in full for the report."""

from collections.abc import Mapping

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from exframe import distributed
from exframe.data.datamodule import Batch, Samples
from exframe.data.rain import usual_space
from exframe.model.ensemble import EnsembleForecast
from exframe.model.forecast import DistributionalForecast, event_probability, survival_of
from exframe.report.showcase import Showcase, SiteLaws
from exframe.verification.cases import side
from exframe.workflows.cases import Forecasting

_EDGES = 120
# Each edge is evaluated for all sites and leads of a sample, so they go a few at a time.
_AT_ONCE = 8


class Picker:
    """Sees the scored cases go by. `showcase` is the most extreme so far, of those valid on `day` if one is given."""

    def __init__(self, day: np.datetime64 | None) -> None:
        self.day = day
        self.showcase: Showcase | None = None
        # How extreme, then so that the earliest issue time and the first lead win a tie.
        self._best: tuple[float, int, int] = (-np.inf, 0, 0)
        self._shown = self._best

    def see(self, cases: xr.Dataset) -> None:
        """Take note of a piece's most extreme observation that has a forecast."""
        issued = cases["time"].values.astype("datetime64[s]")
        wanted = np.isfinite(cases["observed"].values) & np.isfinite(cases["probability"].values).any(-1)
        if self.day is not None:
            valid = issued[:, None] + (3600 * np.nan_to_num(cases["lead"].values)).round().astype("timedelta64[s]")
            wanted &= valid.astype("datetime64[D]") == self.day
        if wanted.any():
            extremity = np.where(wanted, side(cases) * cases["observed"].values, -np.inf)
            rows, leads = np.nonzero(extremity == extremity.max())
            lead, time = min(zip(leads, issued[rows].astype(np.int64), strict=True))
            self._best = max(self._best, (float(extremity.max()), -int(lead), -int(time)))

    def forecast(self, models: Mapping[str, Forecasting], samples: Samples, device: torch.device) -> None:
        """Once all ranks have seen a fold: make the showcase, if that fold holds the most extreme case yet."""
        self._best = max(distributed.gather(self._best))
        if self._best > self._shown and distributed.rank() == 0:
            index = np.flatnonzero(samples.time.astype(np.int64) == -self._best[2])
            with torch.no_grad():
                batch = {key: values.to(device) for key, values in samples[index].items()}
                self.showcase = _showcase(models, samples, batch, -self._best[1], index[0])
        self._shown = self._best


def _showcase(models: Mapping[str, Forecasting], samples: Samples, batch: Batch, lead: int, first: int) -> Showcase:
    def by_site(values: Tensor) -> np.ndarray:
        return values[:, :, min(lead, values.shape[2] - 1)].flatten(0, 1).float().cpu().numpy()

    description, sites, events = samples.description, samples.sites, samples.description.events
    forecasts = {name: forecasting(dict(batch)) for name, forecasting in models.items()}
    observed, limits, sign = by_site(batch["target"]), by_site(batch["threshold"]), -1 if events.below else 1
    issued = by_site(batch["issued"]) > 0 if "issued" in batch else np.ones(len(observed), dtype=bool)
    extremity = np.where(issued, sign * observed, np.nan)
    chosen = list(dict.fromkeys([int(np.nanargmax(extremity)), int(np.nanargmin(extremity))]))
    own = np.nan_to_num(sign * limits[chosen[0]], nan=np.inf)
    reached = events.happened(observed[chosen[0]], limits[chosen[0]])
    event = int(np.where(reached, own, -np.inf).argmax() if reached.any() else own.argmin())
    chances = {name: by_site(event_probability(one, batch["threshold"], events)) for name, one in forecasts.items()}

    whole = {name: one for name, one in forecasts.items() if isinstance(one, DistributionalForecast)}
    smooth = [name for name, one in whole.items() if not isinstance(one, EnsembleForecast)]
    dry, levels = usual_space(description.target) != "none", batch["target"].new_tensor([0.001, 0.999])
    ends = np.array([by_site(one.quantile(levels)) for one in whole.values()]).reshape(-1, len(observed), 2)
    laws = []
    for site in chosen:
        if dry:
            least = max(description.target.resolution / 2, np.nanmax(observed) / 10_000, 1e-9)
            edges = np.geomspace(least, 3 * np.nanmax([*observed, limits[site, event], 10 * least]), _EDGES)
        else:
            values = np.array([observed[site], *(np.nanmedian(ends[:, site], 0) if whole else ())])
            margin = 0.15 * np.ptp(values) or 1.0
            edges = np.linspace(values.min() - margin, values.max() + margin, _EDGES)
        parts = batch["target"].new_tensor(edges).split(_AT_ONCE)
        survival = {name: np.hstack([by_site(survival_of(one, x))[site] for x in parts]) for name, one in whole.items()}
        laws.append(SiteLaws(site, edges, survival, smooth, dry))

    place, hours = batch["site"].flatten().cpu().numpy(), float(np.nan_to_num(description.leads[lead]))
    return Showcase(
        valid=samples.time[first] + np.timedelta64(round(3600 * hours), "s"),
        hours=hours,
        event=event,
        names=[sites.names[site] for site in place],
        latitude=sites.latitude[place],
        longitude=sites.longitude[place],
        observed=observed,
        limit=limits[:, event],
        probability={name: np.where(issued, chance[:, event], np.nan) for name, chance in chances.items()},
        laws=laws,
    )
