"""Scoring forecasters side by side on a part of the data, and writing their report."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, cast

import pandas as pd
import torch
import xarray as xr
from rich.console import Console

from exframe import distributed
from exframe.config.sections import Scoring
from exframe.data.datamodule import DataModule
from exframe.report import write_report
from exframe.verification.case_store import CasePiece
from exframe.verification.evaluation import Evaluation, evaluate_pieces
from exframe.workflows import runs
from exframe.workflows.cases import Forecasting, own_cases, scores_of, with_levels
from exframe.workflows.cutoffs import tuned_measures
from exframe.workflows.importance import Importance
from exframe.workflows.showcase import Picker
from exframe.workflows.tracker import Tracker

log = logging.getLogger(__name__)


@dataclass
class Contender:
    """A row of the table: one forecaster for each seed, what was tuned for each, and the runs they came from.

    The verdict says where no network beats a `baseline`. `left_out` has the reason, by index, for each event on which
    the contender is not to be scored.
    """

    name: str
    forecasters: Sequence[Forecasting]
    tuned: Sequence[dict[str, Any]]
    folders: Sequence[Path] = field(default_factory=list)
    baseline: bool = False
    left_out: dict[int, str] = field(default_factory=dict)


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
    places = {part: folder if part == parts[0] else folder / part for part in parts}
    results = [_score([(data, contenders)], part, scoring, place, device, tracker) for part, place in places.items()]
    return results[0]


def score_folds(
    folds: Iterable[tuple[DataModule, Sequence[Contender]]],
    scoring: Scoring,
    folder: Path,
    device: torch.device,
    tracker: Tracker,
    notes: Sequence[str] = (),
) -> Evaluation:
    """Score the test parts of all folds together, each as its own contenders forecast it. `notes` join the result's."""
    return _score(folds, "test", scoring, folder, device, tracker, notes)


def _score(
    folds: Iterable[tuple[DataModule, Sequence[Contender]]],
    part: str,
    scoring: Scoring,
    folder: Path,
    device: torch.device,
    tracker: Tracker,
    notes: Sequence[str] = (),
) -> Evaluation:
    data_notes, curves = list[str](), list[dict[str, pd.DataFrame]]()
    importance, picker = Importance(), Picker(scoring.case_day())

    def pieces() -> Iterator[CasePiece]:
        for data, contenders in folds:
            if distributed.rank() == 0:
                log.info("Scoring the %s part", part)
                data_notes.extend([*data.notes(), *data.description.events.notes()])
                curves.append(_curves(contenders))
            for piece in _pieces(contenders, data, part, scoring, device):
                if scoring.case:
                    picker.see(cast(xr.Dataset, piece.forecasts[contenders[0].name][0]))
                yield piece
            if scoring.case:
                picker.forecast({one.name: one.forecasters[0] for one in contenders}, data.samples(part), device)
            for one in contenders:
                if scoring.importance and not one.baseline:
                    distributed.on_first(partial(importance.add, one.name, one.forecasters, data, part, device))

    options = {key: getattr(scoring, key) for key in ("by_station", "resamples", "block_days", "betas", "cost_loss")}
    evaluation = evaluate_pieces(pieces(), gather=distributed.gather, **options)
    evaluation.notes[:0] = notes
    if scoring.importance:
        evaluation.importance = distributed.gather(importance.table(scoring.resamples))[0]

    def publish() -> None:
        evaluation.write(folder)
        by_fold = {f"{name}, fold {fold}": log for fold, logs in enumerate(curves, 1) for name, log in logs.items()}
        title, logs = f"{evaluation.layout.attrs['variable']}: {part} part", by_fold if curves[1:] else curves[0]
        if scoring.case and not picker.showcase:
            evaluation.notes.append(f"No scored case is valid on {scoring.case}, the day of scoring.case.")
        write_report(
            folder / "report.html", evaluation, title=title, curves=logs, notes=data_notes, case=picker.showcase
        )
        tracker.log_scores(part, evaluation.scores, folder)
        log.info("Wrote %s and %s", folder / "scores.csv", folder / "report.html")
        for note in evaluation.notes:
            log.info(note)
        console = Console()
        console.print(evaluation.table())
        console.print(evaluation.verdict, markup=False, highlight=False)

    distributed.on_first(publish)
    return evaluation


def _pieces(
    contenders: Sequence[Contender], data: DataModule, part: str, scoring: Scoring, device: torch.device
) -> Iterator[CasePiece]:
    """This rank's cases. Each batch is cut once, for all contenders."""
    samples = data.samples(part)
    entries = [(one, *run) for one in contenders for run in zip(one.forecasters, one.tuned, strict=True)]
    scores = scores_of(scoring, samples.description.events)
    sources = [(forecasting, [scores, *tuned_measures(tuned)]) for _, forecasting, tuned in entries]
    cutoffs = {contender.name: [tuned["cutoffs"] for tuned in contender.tuned] for contender in contenders}
    # A day drawn at random is also forecast from the day before, which is no second day of weather.
    valid_days = data.split.shares is not None or (part == "val" and bool(data.split.val_fraction))
    for found in own_cases(sources, data, samples, device):
        forecasts: dict[str, list[Any]] = {contender.name: [] for contender in contenders}
        for cases, (contender, _, tuned) in zip(found, entries, strict=True):
            cases.attrs |= {"baseline": contender.baseline, "valid_days": valid_days}
            cases.attrs["left_out"] = cases.attrs.get("left_out", {}) | contender.left_out
            if "power_mean" in tuned:
                cases.attrs["power_mean"] = tuned["power_mean"]
            forecasts[contender.name].append(with_levels(cases, scoring.quantiles))
        yield CasePiece(forecasts, cutoffs)


def _curves(contenders: Sequence[Contender]) -> dict[str, pd.DataFrame]:
    curves = {}
    for contender in contenders:
        for folder in contender.folders:
            name = contender.name if len(contender.folders) == 1 else f"{contender.name} {folder.name}"
            if (folder / runs.LOG).exists() and (folder / runs.LOG).stat().st_size > 1:
                curves[name] = pd.read_csv(folder / runs.LOG)
    return curves
