"""The `fit` command: one model in a run folder, or one in each fold."""

import logging
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from exframe import distributed
from exframe.config.experiment import Experiment
from exframe.config.layers import Config, layers
from exframe.errors import ExframeError
from exframe.model.scorecard import SCORES
from exframe.model.stored import BEST
from exframe.workflows import runs
from exframe.workflows.folds import CrossValidation, check_refit
from exframe.workflows.score import Contender, score
from exframe.workflows.tracker import Tracker
from exframe.workflows.train import train

log = logging.getLogger(__name__)


def fit(
    config: Config = (),
    out: str | os.PathLike[str] | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    resume: bool = False,
    start_from: str | os.PathLike[str] | None = None,
    refit: bool = False,
) -> Path:
    """Train the config's model, and return its run folder.

    With `split: {folds: N}`, it trains the model in each fold, and writes the scores of all folds together.

    Args:
        config: A file, a preset's name, a dict, or a list of these in which later ones override.
        out: The run folder. By default a new one under `runs/`.
        overrides: Values by dotted key, as in `{"trainer.max_epochs": 5}`.
        resume: Go on from the run's last checkpoint, if it has one. `out` alone is then enough.
        start_from: A run or a checkpoint to fine-tune. Without a config, the run's own is used.
        refit: After folds, train the model on all days too, with the cut-offs from the folds.
    """
    if not layers(config) and (earlier := start_from or (resume and out)):
        runs.stored_config(Path(earlier))
        config = Path(earlier) / runs.CONFIG
    experiment = Experiment(config, {**(overrides or {}), **({"start_from": start_from} if start_from else {})})
    if resume and out:
        experiment = runs.as_begun(experiment, Path(out))
    device = experiment.launch()
    if out and not resume:
        distributed.on_first(lambda: _require_empty(Path(out)))
    data = experiment.datamodule()
    check_refit(refit, data)
    model = experiment.model(data.description)
    base = runs.default_folder(config, runs.essentials(experiment.settings))
    folder = Path(out) if out else distributed.on_first(lambda: runs.numbered(base, resume))
    if data.split.crossed:
        CrossValidation.of_model(experiment, device).run(folder, refit)
        return folder
    with Tracker(experiment.tracking, experiment.settings, folder, folder.name) as tracker:
        best = train(experiment, data, model, folder, device, tracker)
        if experiment.tracking.enabled:
            contender = Contender(type(model.head).__name__, [best.model], [best.tuned], [folder])
            score([contender], data, experiment.scoring, folder / "validation", device, tracker, ("val",))
    scores = ", ".join(f"{name} {best.validation[name]:.4g}" for name in SCORES if name in best.validation)
    if best.validation.get("epoch") == 0:
        scores = f"as it started, since no epoch validated better: {scores}"
    distributed.on_first(lambda: log.info("Kept %s (%s). Next: exframe test %s", folder / BEST, scores, folder))
    return folder


def _require_empty(folder: Path) -> None:
    if runs.occupied(folder):
        raise ExframeError(f"{folder} is not empty. Choose another --out, or add --resume to go on with that run.")
