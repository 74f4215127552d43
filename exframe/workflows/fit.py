"""Training one model into a run folder."""

import logging
import os
import signal
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import seed_everything
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException

from exframe import distributed
from exframe.config.experiment import Experiment
from exframe.config.layers import Config, layers
from exframe.data.datamodule import DataModule
from exframe.errors import ExframeError
from exframe.model.checkpoint import BEST, LAST, Checkpoint, freeze, read
from exframe.model.module import SCORES, Forecaster
from exframe.model.weight_average import Averaging
from exframe.workflows import runs
from exframe.workflows.cutoffs import tune
from exframe.workflows.keeper import Keeper, WholeFiles
from exframe.workflows.test import Contender, score
from exframe.workflows.tracker import Tracker

log = logging.getLogger(__name__)


def fit(
    config: Config = (),
    out: str | os.PathLike[str] | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    resume: bool = False,
) -> Path:
    """Train the config's model, and return its run folder.

    Args:
        config: A file, a preset's name, a dict, or a list of these in which later ones override.
        out: The run folder. By default a new one under `runs/`.
        overrides: Values by dotted key, as in `{"trainer.max_epochs": 5}`.
        resume: Go on from the run's last checkpoint, if it has one. `out` alone is then enough.
    """
    if resume and out and not layers(config):
        config = [runs.former_defaults(runs.stored_config(Path(out))), Path(out) / runs.CONFIG]
    experiment = Experiment(config, overrides)
    device = distributed.launch(experiment.settings["trainer"])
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
    distributed.on_first(lambda: log.info("Kept %s (%s). Next: exframe test %s", folder / BEST, scores, folder))
    return folder


def train(
    experiment: Experiment, data: DataModule, model: Forecaster, folder: Path, device: torch.device, tracker: Tracker
) -> Checkpoint:
    """Train in `folder`, from where an earlier attempt stopped, and return the best model, tuned and on `device`."""
    for part in ("train", "val"):
        data.samples(part)
    averaging = Averaging(model.averaging)
    keeper = Keeper(folder, Checkpoint(model, experiment.settings["data"]), averaging)
    trainer = experiment.trainer(
        folder, [averaging, keeper], [tracker] if experiment.tracking.enabled else [], WholeFiles()
    )
    started, finished = distributed.on_first(lambda: _open(folder, experiment, data))
    if not finished:
        seed_everything(experiment.seed, workers=True, verbose=False)
        try:
            trainer.fit(model, datamodule=data, ckpt_path=folder / LAST if started else None, weights_only=True)
        except MisconfigurationException as error:
            raise ExframeError(f"trainer: {' '.join(str(error).split())}") from error
        except SystemExit as stop:
            # Lightning would exit with status 0 after SIGTERM, and a scheduler would take the run for done.
            log.warning("Stopped. The same command goes on from the last whole epoch; fit needs --resume.")
            raise SystemExit(128 + (signal.SIGTERM if isinstance(stop, SIGTERMException) else signal.SIGINT)) from None
        finally:
            data.trainer = None
    if not distributed.on_first((folder / BEST).exists):
        raise ExframeError("Nothing was trained. Raise trainer.max_epochs or trainer.limit_train_batches above 0.")
    best = Checkpoint.load(folder)
    best.model.to(device)
    known = distributed.on_first(lambda: best.tuned)
    best.tuned = tune(best.model, data, experiment.scoring, device, known)
    if best.tuned is not known:
        distributed.on_first(lambda: best.save(folder / BEST))
    tracker.log_model(folder / BEST, best.validation)
    return best


def _require_empty(folder: Path) -> None:
    if runs.occupied(folder):
        raise ExframeError(f"{folder} is not empty. Choose another --out, or add --resume to go on with that run.")


def _open(folder: Path, experiment: Experiment, data: DataModule) -> tuple[bool, bool]:
    """Claim the folder. Returns whether its run has a checkpoint to resume from, and whether it has finished."""
    if runs.occupied(folder):
        runs.require_same(folder, experiment.settings)
    started = finished = (folder / LAST).exists()
    if started:
        last = read(folder / LAST)
        now = freeze(data.description.to_dict())
        # What a variable is follows from the data, and older runs did not record it.
        last["description"]["target"]["variable"] = now["target"]["variable"]
        if not runs.alike(last["description"], now):
            raise ExframeError(f"The training data has changed since {folder} was trained. Choose another --out.")
        limit, done = experiment.settings["trainer"]["max_epochs"], last["epoch"] + 1
        if limit is not None and 0 <= limit < done:
            raise ExframeError(
                f"{folder} has trained {done} epochs. Raise trainer.max_epochs, or choose another --out."
            )
        finished = last["callbacks"][Keeper.__qualname__]["stopped"] or done == limit
    if started and not finished and (folder / "scores.csv").exists():
        log.warning(
            "The scores and the report in %s will be those of the earlier model. Run exframe test again.", folder
        )
    for leftover in folder.glob(".*.partial.*"):
        leftover.unlink()
    runs.write_config(folder, experiment.to_yaml())
    return started, finished
