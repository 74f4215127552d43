"""Scoring trained models on the test part, and writing their report."""

import logging
import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from rich.console import Console

from exframe import distributed
from exframe.config.experiment import own_sections
from exframe.config.sections import Scoring
from exframe.data.datamodule import DataModule
from exframe.model.checkpoint import Checkpoint
from exframe.report import write_report
from exframe.verification.evaluation import Evaluation, evaluate
from exframe.verification.power_mean import PowerMean
from exframe.workflows import runs
from exframe.workflows.cases import Forecasting, collect, scores_of, with_levels
from exframe.workflows.cutoffs import tune, tuned_measures
from exframe.workflows.tracker import Tracker
from exframe.workflows.trained import reopen

log = logging.getLogger(__name__)


@dataclass
class Contender:
    """A row of the table: one forecaster for each seed, what was tuned for each, and the runs they came from."""

    name: str
    forecasters: Sequence[Forecasting]
    tuned: Sequence[dict[str, Any]]
    folders: Sequence[Path] = field(default_factory=list)


def test(
    run: str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    allow: Collection[str] = (),
) -> Evaluation:
    """Score a run's best checkpoint on the test part. Writes `scores.csv` and `report.html`.

    The result has the DataFrames `scores` and `differences`, the `verdict` and the `notes`.

    Args:
        run: A run folder or a checkpoint.
        out: Where to write. By default the run folder.
        overrides: Values by dotted key, under `data`, `scoring`, `wandb` and `trainer`.
        allow: Installed but unregistered classes that the checkpoint may import.
    """
    best = Checkpoint.load(run, allow)
    folder = Path(run) if Path(run).is_dir() else Path(run).parent
    in_run = Path(run).is_dir() and (folder / runs.CONFIG).exists()
    stored = runs.stored_config(folder) if in_run else {}
    data, device, settings = reopen(best, overrides, {key: stored.get(key, {}) for key in ("scoring", "wandb")})
    scoring, tracking = own_sections(settings, "scoring", "wandb")
    model = best.model.to(device)
    tuned = tune(model, data, scoring, device, best.tuned)
    contender = Contender(type(model.head).__name__, [model], [tuned], [folder] if in_run else [])
    with Tracker(tracking, {**stored, **settings}, Path(out or folder), f"{folder.name}-test") as tracker:
        return score([contender], data, scoring, Path(out or folder), device, tracker, data.test_sets())


def score(
    contenders: Sequence[Contender],
    data: DataModule,
    scoring: Scoring,
    folder: Path,
    device: torch.device,
    tracker: Tracker,
    parts: Sequence[str],
) -> Evaluation:
    """Score on each part, and return the first one's result. The others' files go in folders of their own."""
    results = []
    for part in parts:
        if distributed.rank() == 0:
            log.info("Scoring the %s part", part)
        cases = {contender.name: _cases(contender, data, part, scoring, device) for contender in contenders}
        place = folder if part == parts[0] else folder / part
        results.append(distributed.on_first(partial(_publish, contenders, cases, data, part, scoring, place, tracker)))
    return results[0]


def _cases(contender: Contender, data: DataModule, part: str, scoring: Scoring, device: torch.device) -> list[Any]:
    found = []
    for forecasting, tuned in zip(contender.forecasters, contender.tuned, strict=True):
        cases = collect(forecasting, data, data.samples(part), device, [scores_of(scoring), *tuned_measures(tuned)])
        if distributed.rank() == 0:
            found.append(with_levels(cases, scoring.quantiles))
            if "power_mean" in tuned:
                found[-1] = PowerMean.from_dict(tuned["power_mean"]).add_to(found[-1])
    return found


def _publish(
    contenders: Sequence[Contender],
    cases: dict[str, list[Any]],
    data: DataModule,
    part: str,
    scoring: Scoring,
    folder: Path,
    tracker: Tracker,
) -> Evaluation:
    cutoffs = {contender.name: [tuned["cutoffs"] for tuned in contender.tuned] for contender in contenders}
    options = ("by_station", "resamples", "block_days", "betas", "cost_loss")
    evaluation = evaluate(cases, cutoffs, **{key: getattr(scoring, key) for key in options})
    evaluation.write(folder)
    title = f"{data.description.target.name}: {part} part"
    write_report(folder / "report.html", evaluation, title=title, curves=_curves(contenders), notes=data.notes())
    tracker.log_scores(part, evaluation.scores, folder)
    log.info("Wrote %s and %s", folder / "scores.csv", folder / "report.html")
    for note in evaluation.notes:
        log.info(note)
    console = Console()
    console.print(evaluation.table())
    console.print(evaluation.verdict, markup=False, highlight=False)
    # The cases are large, and would be sent to every rank.
    return replace(evaluation, forecasts={}) if distributed.size() > 1 else evaluation


def _curves(contenders: Sequence[Contender]) -> dict[str, pd.DataFrame]:
    curves = {}
    for contender in contenders:
        for folder in contender.folders:
            name = contender.name if len(contender.folders) == 1 else f"{contender.name} {folder.name}"
            if (folder / runs.LOG).exists() and (folder / runs.LOG).stat().st_size > 1:
                curves[name] = pd.read_csv(folder / runs.LOG)
    return curves
