"""Training one model in a run folder, from its start or from where it was stopped."""

import logging
import signal
from pathlib import Path
from typing import Any

import torch
from lightning import Trainer, seed_everything
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from exframe import distributed
from exframe.config.experiment import Experiment
from exframe.data.datamodule import DataModule
from exframe.errors import ExframeError
from exframe.launcher import TERMINATED
from exframe.model.checkpoint import Checkpoint
from exframe.model.module import Forecaster
from exframe.model.stored import BEST, LAST, alike, read
from exframe.workflows import runs
from exframe.workflows.cutoffs import tune
from exframe.workflows.keeper import Keeper, WholeFiles, progress_of
from exframe.workflows.origin import origin_of, require_origin
from exframe.workflows.termination import Termination
from exframe.workflows.tracker import Tracker

log = logging.getLogger(__name__)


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
