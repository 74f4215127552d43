"""Forecasting from new files with a checkpoint alone."""

import dataclasses
import logging
import os
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
import xarray as xr

from exframe import distributed
from exframe.data.datamodule import Batch, Samples
from exframe.data.thresholds import Events, Thresholds
from exframe.errors import ExframeError, some, suggest
from exframe.files import Source, find
from exframe.model.checkpoint import Checkpoint
from exframe.model.forecast import DistributionalForecast, Forecast
from exframe.verification.contingency import WARNING_SCORE
from exframe.verification.evaluation import check_levels
from exframe.workflows import runs
from exframe.workflows.cases import Forecasting, collect, pooled, summary_of, with_levels
from exframe.workflows.cutoffs import tuned_measures
from exframe.workflows.forecast_file import by_time_and_station, check_destination, write_forecasts
from exframe.workflows.trained import reopen

log = logging.getLogger(__name__)


def predict(
    run: Source,
    input: Source,
    out: str | os.PathLike[str] | None = None,
    *,
    thresholds: Sequence[float] | None = None,
    quantiles: Sequence[float] = (),
    score: str = WARNING_SCORE,
    overrides: Mapping[str, Any] | None = None,
    allow: Collection[str] = (),
) -> xr.Dataset:
    """Forecast for every issue time that the input files allow.

    Args:
        run: A run folder or a checkpoint. Several, trained on the same data, are averaged.
        input: Files in the layout of the training data.
        out: A `.nc` or `.csv` file to write.
        thresholds: Thresholds in the data's units, instead of those trained with.
        quantiles: Levels at which to give the quantiles too.
        score: The score whose cut-off, tuned on validation data, turns the probability into the warning.
        overrides: Values by dotted key, under `data` and `trainer`.
        allow: Installed but unregistered classes that the checkpoint may import.
    """
    check_levels(quantiles, "--quantiles")
    files = find(input, "--input")
    if out:
        check_destination(Path(out), files)
    first, *others = checkpoints = [Checkpoint.load(path, allow) for path in find(run, "RUN")]
    if not all(runs.alike(first.model.description.to_dict(), best.model.description.to_dict()) for best in others):
        raise ExframeError("These runs differ in their training data or its settings. Predict with each alone.")
    data, device, _ = reopen(first, overrides)
    models = [best.model.to(device) for best in checkpoints]
    forecasting = pooled(models) if others else models[0]
    tuned = {} if others else first.tuned
    samples = data.read(files)
    cutoffs = _cutoffs(tuned, score, samples)
    batch = {key: value.to(device) for key, value in next(samples.batches(1)).items()}
    with torch.no_grad():
        whole_law = isinstance(forecasting(batch), DistributionalForecast)
    head = type(first.model.head).__name__
    if quantiles and not whole_law:
        raise ExframeError(f"{head} gives no distribution, so no quantiles. Drop --quantiles, or use another head.")
    measures = [summary_of(quantiles), *([] if thresholds else tuned_measures(tuned))]
    if thresholds:
        forecasting, cutoffs = _other_thresholds(forecasting, samples, cutoffs, thresholds, None if whole_law else head)
    cases = with_levels(collect(forecasting, data, samples, device, measures), quantiles)
    forecasts = data.arrange(by_time_and_station(cases, cutoffs, score))
    forecasts.attrs["source"] = f"exframe, {type(first.model.backbone).__name__} with {head}"
    if out:
        distributed.on_first(lambda: write_forecasts(forecasts, Path(out)))
    return forecasts


def _cutoffs(tuned: dict[str, Any], score: str, samples: Samples) -> np.ndarray:
    if not tuned:
        log.warning("The warning is left empty: only a single, finished run has tuned cut-offs.")
        return np.full((len(samples.description.leads), len(samples.description.events)), np.nan)
    if score not in tuned["cutoffs"]:
        raise ExframeError(f"No cut-off was tuned for --score {score}. {suggest(score, tuned['cutoffs'])}")
    cutoffs = tuned["cutoffs"][score]
    if untuned := [samples.description.events.label(k) for k, column in enumerate(cutoffs.T) if np.isnan(column).any()]:
        log.warning("The warning is left empty for %s where validation had no event to tune on.", some(untuned))
    return cutoffs


def _other_thresholds(
    forecasting: Forecasting, samples: Samples, cutoffs: np.ndarray, asked: Sequence[float], direct_head: str | None
) -> tuple[Forecasting, np.ndarray]:
    """Give the samples other thresholds. One that was trained with keeps its cut-off."""
    trained = samples.description.events
    values = Thresholds({"values": list(asked)}).values
    matches = np.isclose(values[:, None], trained.fixed, rtol=1e-9, atol=0)
    known, position = matches.any(1), matches.argmax(1)
    if direct_head and not known.all():
        labels = some(map(trained.label, range(len(trained))))
        raise ExframeError(
            f"{direct_head} knows only the thresholds it was trained for: {labels}. "
            "Drop --thresholds, or use a distributional head."
        )
    if not known.all():
        log.warning("The warning is left empty for %s: no cut-off was tuned there.", some(values[~known]))
    original, unknown = samples.thresholds, np.full(len(values), np.nan)
    events = Events(values, unknown, values[None], unknown[None], unknown, trained.strict)
    samples.description = dataclasses.replace(samples.description, events=events)
    samples.thresholds = torch.tensor(values, dtype=torch.float32).expand(len(original), -1)

    def as_trained(batch: Batch) -> Forecast:
        # A head may read the thresholds, and must see those that it was trained with.
        limits = original.to(batch["site"].device)[batch["site"]].unsqueeze(-2)
        forecast = forecasting({**batch, "threshold": limits})
        return _Chosen(forecast.exceedance(limits)[..., position]) if direct_head else forecast

    return as_trained, np.where(known, cutoffs[:, position], np.nan)


@dataclasses.dataclass
class _Chosen(Forecast):
    probability: torch.Tensor

    def exceedance(self, threshold: torch.Tensor) -> torch.Tensor:
        return self.probability
