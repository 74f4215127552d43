"""Forecasting from new files with a checkpoint alone."""

import atexit
import dataclasses
import logging
import os
import shutil
import tempfile
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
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
from exframe.model.stored import alike
from exframe.report.outlook import FAN_LEVELS
from exframe.verification.contingency import WARNING_SCORE
from exframe.verification.evaluation import check_levels
from exframe.workflows import runs
from exframe.workflows.cases import Forecasting, collect, pooled, stream, summary_of, with_levels
from exframe.workflows.cutoffs import tuned_measures
from exframe.workflows.forecast_file import by_time_and_station, described, joined, whole_times
from exframe.workflows.forecast_report import LatestSamples, warnings_heard, write_report
from exframe.workflows.forecast_writer import appending, check_destination
from exframe.workflows.trained import reopen

log = logging.getLogger(__name__)

# Forecasts with more values than this go through a file, a piece at a time.
_IN_MEMORY = 10_000_000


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
    report: str | os.PathLike[str] | None = None,
) -> xr.Dataset:
    """Forecast for every issue time that the input files allow.

    A very large result is read lazily from `out`, or from a temporary file that lasts until Python exits.

    Args:
        run: A run folder or a checkpoint. Several, trained on the same data, are averaged.
        input: Files in the layout of the training data, or a DataFrame or Dataset.
        out: A `.nc` or `.csv` file to write.
        thresholds: Thresholds in the data's units, instead of those trained with.
        quantiles: Levels at which to give the quantiles too.
        score: The score whose cut-off, tuned on validation data, turns the probability into the warning.
        overrides: Values by dotted key, under `data` and `trainer`.
        allow: Installed but unregistered classes that the checkpoint may import.
        report: An `.html` page to write for the forecaster on duty, of the latest issue time.
    """
    check_levels(quantiles, "--quantiles")
    files = find(input, "--input")
    for path, flag, suffixes in ((out, "--out", (".nc", ".csv")), (report, "--report", (".html", ".htm"))):
        if path:
            check_destination(Path(path), flag, suffixes, files)
    first, *others = checkpoints = [Checkpoint.load(_operational(path), allow) for path in find(run, "RUN")]
    if not all(alike(first.model.description.to_dict(), best.model.description.to_dict()) for best in others):
        raise ExframeError("These runs differ in their training data or its settings. Predict with each alone.")
    data, device, _ = reopen(first, overrides)
    models = [best.model.to(device) for best in checkpoints]
    forecasting = pooled(models) if others else models[0]
    tuned = {} if others else first.tuned
    with warnings_heard() as notes:
        samples = data.read(files)
    cutoffs = _cutoffs(tuned, score, samples)
    batch = {key: value.to(device) for key, value in next(samples.batches(1)).items()}
    with torch.no_grad():
        whole_law = isinstance(forecasting(batch), DistributionalForecast)
    head = type(first.model.head).__name__
    if quantiles and not whole_law:
        raise ExframeError(f"{head} gives no distribution, so no quantiles. Drop --quantiles, or use another head.")
    measures = [] if thresholds else tuned_measures(tuned)
    if thresholds:
        forecasting, cutoffs = _other_thresholds(forecasting, samples, cutoffs, thresholds, None if whole_law else head)
    source = f"exframe, {type(first.model.backbone).__name__} with {head}"

    def arranged(cases: xr.Dataset, levels: Sequence[float], every_site: bool) -> xr.Dataset:
        forecasts = by_time_and_station(with_levels(cases, levels), samples, cutoffs, score, every_site)
        return described(data.arrange(forecasts), samples.description, source)

    pieces = stream(forecasting, data, samples, device, [summary_of(quantiles), *measures])
    values = len(samples) * batch["target"].numel() * (2 * cutoffs.shape[1] + len(quantiles) + 1)
    if values > _IN_MEMORY and (samples.time[1:] >= samples.time[:-1]).all():
        forecasts = _through_file((arranged(cases, quantiles, True) for cases in whole_times(pieces)), out)
    else:
        forecasts = arranged(joined(pieces), quantiles, False)
        _write([forecasts], [Path(out)] if out else [])
    if out and distributed.rank() == 0:
        issued = np.datetime_as_string(forecasts["time"].values[[0, -1]], unit="m")
        log.info("Wrote %s: %d issue time(s), %s to %s UTC", out, forecasts.sizes["time"], *issued)
    if report:
        cases = collect(forecasting, data, LatestSamples(samples), device, [summary_of(FAN_LEVELS)])
        distributed.on_first(lambda: write_report(Path(report), arranged(cases, FAN_LEVELS, True), samples, notes))
    return forecasts


def _operational(run: Path) -> Path:
    """The run itself, or the refit of a cross-validation."""
    if not runs.has_folds(run):
        return run
    refits = sorted(run.glob("refit-*"))
    if len(refits) != 1:
        remedy = f"Name one of {some(refits)}." if refits else "Repeat its command with --refit."
        raise ExframeError(f"{run} holds a cross-validation, with {len(refits) or 'no'} refitted models. {remedy}")
    return refits[0]


def _write(pieces: Iterable[xr.Dataset], paths: Sequence[Path]) -> None:
    """Every rank goes through the pieces, and the first writes them."""
    with ExitStack() as files:
        writers = [files.enter_context(appending(path)) for path in paths if distributed.rank() == 0]

        def add(piece: xr.Dataset) -> None:
            for writer in writers:
                writer(piece)

        for piece in pieces:
            distributed.on_first(partial(add, piece))
        distributed.on_first(files.close)


def _through_file(pieces: Iterable[xr.Dataset], out: str | os.PathLike[str] | None) -> xr.Dataset:
    paths = [Path(out)] if out else []
    if not out or Path(out).suffix.lower() != ".nc":
        scratch = tempfile.mkdtemp(prefix="exframe-")
        atexit.register(shutil.rmtree, scratch, ignore_errors=True)
        paths.append(Path(scratch, "forecasts.nc"))
    _write(pieces, paths)
    return distributed.on_first(lambda: xr.open_dataset(paths[-1], decode_timedelta=False, cache=False))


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
    rate = np.where(known, trained.base_rate[position], np.nan)
    events = Events(values, unknown, values[None], unknown[None], rate, trained.strict, below=trained.below)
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
