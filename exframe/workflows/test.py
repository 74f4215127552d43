"""Scoring a finished run on the test part."""

import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from exframe.config.experiment import own_sections
from exframe.model.checkpoint import Checkpoint
from exframe.verification.evaluation import Evaluation
from exframe.workflows import runs
from exframe.workflows.cutoffs import tune
from exframe.workflows.folds import rescore
from exframe.workflows.score import Contender, score
from exframe.workflows.tracker import Tracker
from exframe.workflows.trained import reopen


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
        run: A run folder or a checkpoint. The folds of a cross-validation are scored together.
        out: Where to write. By default the run folder.
        overrides: Values by dotted key, under `data`, `scoring`, `wandb` and `trainer`.
        allow: Installed but unregistered classes that the checkpoint may import.
    """
    if runs.has_folds(Path(run)):
        return rescore(Path(run), Path(out or run), overrides)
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
