"""Running a forecaster over samples, on every rank, into labelled arrays."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
import xarray as xr
from rich.console import Console
from rich.progress import track

from exframe import distributed
from exframe.config.sections import Scoring
from exframe.data.datamodule import Batch, DataModule, Samples
from exframe.model.forecast import DistributionalForecast, Forecast
from exframe.model.pool import pool

Forecasting = Callable[[Batch], Forecast]
# Takes what is wanted from one batch's forecast. Every tensor starts with the axes (batch, site).
Measure = Callable[[Forecast, Batch], dict[str, torch.Tensor]]

_LAST_DIM = {"probability": "event", "twcrps": "event", "power_mean": "event", "quantile": "level", "members": "member"}


def collect(
    forecasting: Forecasting,
    data: DataModule,
    samples: Samples,
    device: torch.device,
    measures: Sequence[Measure] = (),
) -> xr.Dataset:
    """The cases in the layout that verification takes: one for each sample and site, in order, on every rank."""
    pieces = []
    console = Console(stderr=True)
    quiet = distributed.rank() > 0 or not console.is_terminal
    with torch.no_grad():
        for batch in track(data.loader(samples), "Forecasting", console=console, transient=True, disable=quiet):
            if batch["index"][0] >= 0:
                pieces.append(_measure(forecasting, {key: value.to(device) for key, value in batch.items()}, measures))
    pieces = sorted((piece for share in distributed.gather(pieces) for piece in share), key=lambda p: p["index"][0])
    arrays = {name: np.concatenate([piece.pop(name) for piece in pieces]) for name in list(pieces[0])}
    return _label(arrays, samples)


def pooled(forecasters: Sequence[Forecasting]) -> Forecasting:
    """The forecaster that averages these."""
    return lambda batch: pool([forecasting(batch) for forecasting in forecasters])


def scores_of(scoring: Scoring) -> Measure:
    """Measures the scores that need the whole law."""

    def measure(forecast: Forecast, batch: Batch) -> dict[str, torch.Tensor]:
        found = summary_of(scoring.quantiles)(forecast, batch)
        if isinstance(forecast, DistributionalForecast):
            observed = batch["target"]
            for space in scoring.spaces:
                found["crps" if space == "none" else f"crps_{space}"] = forecast.crps(observed, space)
            found["twcrps"] = forecast.twcrps(observed, batch["threshold"])
            found["pit_low"], found["pit_high"] = forecast.pit(observed)
        return found

    return measure


def summary_of(levels: Sequence[float]) -> Measure:
    """Measures the mean and the quantiles, of a forecast that has them."""

    def measure(forecast: Forecast, batch: Batch) -> dict[str, torch.Tensor]:
        found = {} if (mean := forecast.mean()) is None else {"mean": mean}
        if levels and isinstance(forecast, DistributionalForecast):
            found["quantile"] = forecast.quantile(batch["target"].new_tensor(levels, dtype=torch.float64))
        return found

    return measure


def with_levels(cases: xr.Dataset, levels: Sequence[float]) -> xr.Dataset:
    """Label the quantiles, if there are any."""
    return cases.assign_coords(level=list(levels)) if "level" in cases.dims else cases


def _measure(forecasting: Forecasting, batch: Batch, measures: Sequence[Measure]) -> dict[str, np.ndarray]:
    forecast = forecasting(batch)
    found = {"probability": forecast.exceedance(batch["threshold"])}
    for measure in measures:
        found |= measure(forecast, batch)
    found = {name: values.float() for name, values in found.items()}
    if "issued" in batch:
        issued = batch["issued"]
        found = {name: v.where(issued if v.ndim == 3 else issued[..., None], torch.nan) for name, v in found.items()}
    found |= {
        "observed": batch["target"],
        "limit": batch["threshold"][:, :, 0],
        "site": batch["site"].int(),
        "index": batch["index"][:, None].expand_as(batch["site"]),
    }
    # Copied, so that no piece keeps a loader worker's shared memory open.
    return {name: values.flatten(0, 1).cpu().numpy().copy() for name, values in found.items()}


def _label(arrays: dict[str, np.ndarray], samples: Samples) -> xr.Dataset:
    description, sites = samples.description, samples.sites
    coords = {
        "time": ("case", samples.time[arrays.pop("index")]),
        "site_index": ("case", arrays.pop("site")),
        "lead": np.array(description.leads, dtype=np.float64),
        "threshold": ("event", description.events.fixed),
        "tail": ("event", description.events.tail),
        "station": ("site", list(sites.names)),
        "latitude": ("site", sites.latitude),
        "longitude": ("site", sites.longitude),
    }
    if sites.weight is not None:
        coords["weight"] = ("site", sites.weight)
    variables = {name: (_dims(name), values) for name, values in arrays.items()}
    target, events = description.target, description.events
    attrs = {"strict": events.strict, "wet_only": events.wet_only, "variable": target.name, "units": target.units}
    return xr.Dataset(variables, coords, attrs)


def _dims(name: str) -> tuple[str, ...]:
    if name == "limit":
        return ("case", "event")
    return ("case", "lead", _LAST_DIM[name]) if name in _LAST_DIM else ("case", "lead")
