"""Training one model into a run folder."""

import logging
import os
import signal
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from lightning import Trainer, seed_everything
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from exframe import distributed
from exframe.config.experiment import Experiment
from exframe.config.layers import Config, layers
from exframe.data.datamodule import DataModule
from exframe.errors import ExframeError
from exframe.launcher import TERMINATED
from exframe.model.checkpoint import Checkpoint
from exframe.model.module import Forecaster
from exframe.model.scorecard import SCORES
from exframe.model.stored import BEST, LAST, alike, read
from exframe.workflows import runs
from exframe.workflows.cutoffs import tune
from exframe.workflows.keeper import Keeper, WholeFiles, progress_of
from exframe.workflows.origin import origin_of, require_origin
from exframe.workflows.score import Contender, score
from exframe.workflows.termination import Termination
from exframe.workflows.tracker import Tracker

log = logging.getLogger(__name__)


def fit(
    config: Config = (),
    out: str | os.PathLike[str] | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    resume: bool = False,
    start_from: str | os.PathLike[str] | None = None,
) -> Path:
    """Train the config's model, and return its run folder.

    Args:
        config: A file, a preset's name, a dict, or a list of these in which later ones override.
        out: The run folder. By default a new one under `runs/`.
        overrides: Values by dotted key, as in `{"trainer.max_epochs": 5}`.
        resume: Go on from the run's last checkpoint, if it has one. `out` alone is then enough.
        start_from: A run or a checkpoint to fine-tune. Without a config, the run's own is used.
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
    model = experiment.model(data.description)
    base = runs.default_folder(config, runs.essentials(experiment.settings))
    folder = Path(out) if out else distributed.on_first(lambda: runs.numbered(base, resume))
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


def train(
    experiment: Experiment, data: DataModule, model: Forecaster, folder: Path, device: torch.device, tracker: Tracker
) -> Checkpoint:
    """Train in `folder`, from where an earlier attempt stopped, and return the best model, tuned and on `device`."""
    for part in ("train", "val"):
        data.samples(part)
    termination, origin = Termination(), distributed.on_first(lambda: origin_of(experiment, data, model))
    keeper = Keeper(folder, Checkpoint(model, experiment.settings["data"]), termination, origin)
    trainer = experiment.trainer(folder, [keeper], [tracker] if experiment.tracking.enabled else [], WholeFiles())
    with runs.locked(folder):
        started, finished = distributed.on_first(lambda: _open(folder, experiment, data, origin))
        if not finished:
            seed_everything(experiment.seed, workers=True, verbose=False)
            if started:
                # Lightning loads them later. Until then, a model without them would fit its start for nothing.
                model.keep_weights()
            _run(trainer, model, data, folder / LAST if started else None, termination)
        if not distributed.on_first((folder / BEST).exists):
            raise ExframeError("Nothing was trained. Raise trainer.max_epochs or trainer.limit_train_batches above 0.")
        best = Checkpoint.load(folder)
        if not alike(best.model.description.to_dict(), data.description.to_dict()):
            data.use(best.model.description)
        best.model.to(device)
        known = distributed.on_first(lambda: best.tuned)
        best.tuned = tune(best.model, data, experiment.scoring, device, known)
        if best.tuned is not known:
            distributed.on_first(lambda: best.save(folder / BEST))
    tracker.log_model(folder / BEST, best.validation)
    return best


def _run(trainer: Trainer, model: Forecaster, data: DataModule, last: Path | None, termination: Termination) -> None:
    try:
        with termination:
            trainer.fit(model, datamodule=data, ckpt_path=last, weights_only=True)
            if distributed.anyone([termination.requested], trainer.strategy.root_device)[0]:
                raise SystemExit(TERMINATED)
    except MisconfigurationException as error:
        raise ExframeError(f"trainer: {' '.join(str(error).split())}") from error
    except SystemExit as stop:
        if distributed.rank() == 0:
            log.warning("Stopped. The same command goes on from the last checkpoint; fit needs --resume.")
        # After Ctrl-C, Lightning exits with status 1.
        raise SystemExit(TERMINATED if stop.code == TERMINATED else 128 + signal.SIGINT) from None
    finally:
        data.trainer = None


def _require_empty(folder: Path) -> None:
    if runs.occupied(folder):
        raise ExframeError(f"{folder} is not empty. Choose another --out, or add --resume to go on with that run.")


def _open(folder: Path, experiment: Experiment, data: DataModule, origin: dict[str, Any]) -> tuple[bool, bool]:
    """Claim the folder. Returns whether its run has a checkpoint to resume from, and whether it has finished."""
    if runs.occupied(folder):
        runs.require_same(folder, experiment.settings)
    started = finished = (folder / LAST).exists()
    if started:
        last = read(folder / LAST)
        require_origin(folder, last, origin, data.description)
        progress, trainer = progress_of(last), experiment.settings["trainer"]
        limit, done = trainer["max_epochs"], progress["epochs"]
        if limit is not None and 0 <= limit < done:
            raise ExframeError(
                f"{folder} has trained {done} epochs. Raise trainer.max_epochs, or choose another --out."
            )
        finished = progress["stopped"] or done == limit or 0 <= trainer["max_steps"] <= last["global_step"]
    if started and not finished and (folder / "scores.csv").exists():
        log.warning(
            "The scores and the report in %s will be those of the earlier model. Run exframe test again.", folder
        )
    for leftover in folder.glob(".*.partial.*"):
        leftover.unlink()
    runs.write_config(folder, experiment.to_yaml())
    return started, finished
