"""Running a forecaster over samples, on every rank, into labelled arrays that come in pieces."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
import xarray as xr
from rich.console import Console
from rich.progress import track

from exframe import distributed
from exframe.config.sections import Scoring
from exframe.data.datamodule import Batch, DataModule, Samples
from exframe.data.thresholds import Events
from exframe.model.ensemble import EnsembleForecast
from exframe.model.forecast import DistributionalForecast, Forecast, event_probability
from exframe.model.pool import pool

Forecasting = Callable[[Batch], Forecast]
# Takes what is wanted from one batch's forecast. Every tensor starts with the axes (batch, site).
Measure = Callable[[Forecast, Batch], dict[str, torch.Tensor]]

# A forecaster, and what to take from its forecasts besides the events' probabilities.
Source = tuple[Forecasting, Sequence[Measure]]
_Arrays = dict[str, np.ndarray]

# A piece holds about this many cases times leads, or one batch if that has more.
_PIECE = 250_000
_DIMS = {
    **dict.fromkeys(("probability", "twcrps", "power_mean"), ("case", "lead", "event")),
    "quantile": ("case", "lead", "level"),
    "members": ("case", "lead", "member"),
    "tuning_members": ("case", "member"),
    "limit": ("case", "event"),
}


def own_cases(
    sources: Sequence[Source], data: DataModule, samples: Samples, device: torch.device
) -> Iterator[list[xr.Dataset]]:
    """This rank's cases in the layout that verification takes, piece by piece, from each source.

    There is a case for each sample and site. Every rank gets as many pieces, some perhaps empty.
    """
    sites = _sites(samples)
    for piece in _pieces(sources, data, samples, device):
        yield [_label(batches, samples, sites, attrs) for batches, attrs in piece]


def stream(
    forecasting: Forecasting, data: DataModule, samples: Samples, device: torch.device, measures: Sequence[Measure] = ()
) -> Iterator[xr.Dataset]:
    """The cases of all ranks, piece by piece in the samples' order. Every rank gets them, and must take them all."""
    sites = _sites(samples)
    for ((batches, attrs),) in _pieces([(forecasting, measures)], data, samples, device):
        batches = [batch for share in distributed.gather(batches) for batch in share]
        yield _label(sorted(batches, key=lambda batch: batch["index"][:1].tolist()), samples, sites, attrs)


def collect(
    forecasting: Forecasting, data: DataModule, samples: Samples, device: torch.device, measures: Sequence[Measure] = ()
) -> xr.Dataset:
    """All of `stream` in one piece."""
    pieces = list(stream(forecasting, data, samples, device, measures))
    return xr.concat(pieces, "case", data_vars="minimal", coords="minimal", compat="override", join="override")


def pooled(forecasters: Sequence[Forecasting]) -> Forecasting:
    """The forecaster that averages these."""
    return lambda batch: pool([forecasting(batch) for forecasting in forecasters])


def scores_of(scoring: Scoring, events: Events) -> Measure:
    """Measures the scores that need the whole law."""

    def measure(forecast: Forecast, batch: Batch) -> dict[str, torch.Tensor]:
        found = summary_of(scoring.quantiles)(forecast, batch)
        if isinstance(forecast, DistributionalForecast):
            observed = batch["target"]
            for space in scoring.spaces:
                found["crps" if space == "none" else f"crps_{space}"] = forecast.crps(observed, space)
            found["twcrps"] = (forecast.twcrps_below if events.below else forecast.twcrps)(observed, batch["threshold"])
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


def _pieces(
    sources: Sequence[Source], data: DataModule, samples: Samples, device: torch.device
) -> Iterator[list[tuple[list[_Arrays], dict[str, Any]]]]:
    """For each source, what was measured of some batches, and the attributes of its forecasts."""
    console, loader, events = Console(stderr=True), data.loader(samples), samples.description.events
    quiet = distributed.rank() > 0 or not console.is_terminal
    piece: list[tuple[list[_Arrays], dict[str, Any]]] = [([], {}) for _ in sources]
    for step, cut in enumerate(track(loader, "Forecasting", console=console, transient=True, disable=quiet), 1):
        batch = {key: value.to(device) for key, value in cut.items()}
        for (forecasting, measures), (batches, attrs) in zip(sources, piece, strict=True):
            with torch.no_grad():
                forecast = forecasting(dict(batch))
                found = _measure(forecast, batch, measures, events)
            # A filler leaves no case, but shows the variables to a rank that has no other batch.
            batches.append({name: values[:0] for name, values in found.items()} if cut["index"][0] < 0 else found)
            attrs |= _attributes(forecast, events)
        steps = max(1, _PIECE // (data.batch_size * cut["target"][0].numel()))
        if step % steps == 0 or step == len(loader):
            yield piece
            piece = [([], {}) for _ in sources]


def _measure(forecast: Forecast, batch: Batch, measures: Sequence[Measure], events: Events) -> _Arrays:
    found = {"probability": event_probability(forecast, batch["threshold"], events)}
    for measure in measures:
        found |= measure(forecast, batch)
    found = {name: values.float() for name, values in found.items()}
    if (issued := batch.get("issued")) is not None:
        for name, values in found.items():
            if "lead" in _dims(name):
                found[name] = values.where(issued if values.ndim == 3 else issued[..., None], torch.nan)
    found |= {
        "observed": batch["target"],
        "limit": batch["threshold"][:, :, 0],
        "site": batch["site"].int(),
        "index": batch["index"][:, None].expand_as(batch["site"]),
    }
    # Copied, so that no piece keeps a loader worker's shared memory open.
    return {name: values.flatten(0, 1).cpu().numpy().copy() for name, values in found.items()}


def _attributes(forecast: Forecast, events: Events) -> dict[str, Any]:
    if not isinstance(forecast, DistributionalForecast):
        return {
            "left_out": dict.fromkeys(np.flatnonzero(events.unseen).tolist(), "the training part has no case of it")
        }
    if isinstance(forecast, EnsembleForecast) and forecast.weights is None:
        return {"members": forecast.members.shape[-1]}
    return {}


def _sites(samples: Samples) -> dict[str, Any]:
    sites = samples.sites
    table = {"station": sites.names, "latitude": sites.latitude, "longitude": sites.longitude, "weight": sites.weight}
    return {name: ("site", np.asarray(values)) for name, values in table.items() if values is not None}


def _label(batches: Sequence[_Arrays], samples: Samples, sites: dict[str, Any], attrs: dict[str, Any]) -> xr.Dataset:
    arrays = {name: np.concatenate([batch.pop(name) for batch in batches]) for name in list(batches[0])}
    target, events = samples.description.target, samples.description.events
    coords = {
        "time": ("case", samples.time[arrays.pop("index")]),
        "site_index": ("case", arrays.pop("site")),
        "lead": np.array(samples.description.leads, dtype=np.float64),
        "threshold": ("event", events.fixed),
        "tail": ("event", events.tail),
        "name": ("event", [events.name(index) for index in range(len(events))]),
    }
    variables = {name: (_dims(name), values) for name, values in arrays.items()}
    described = {**events.rule, "wet_only": events.wet_only, "variable": target.name, "units": target.units}
    return xr.Dataset(variables, coords | sites, described | attrs)


def _dims(name: str) -> tuple[str, ...]:
    return _DIMS.get(name, ("case", "lead"))
