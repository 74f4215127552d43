"""The callbacks that a Forecaster brings to any Trainer."""

from lightning import Callback, Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint, StochasticWeightAveraging, WeightAveraging

from exframe.data.batches import overfits
from exframe.model.best_weights import BestWeights
from exframe.model.loss_watch import LossWatch
from exframe.model.overhead import without_empty_hooks
from exframe.model.weight_average import Averaging


@without_empty_hooks
class Patience(EarlyStopping):
    """The model's `patience`, told apart from a user's own early stopping."""

    def __init__(self, patience: int) -> None:
        super().__init__(
            "val_loss", patience=patience, strict=False, check_finite=False, check_on_train_epoch_end=False
        )


def default_callbacks(trainer: Trainer, patience: int | None, averaging: float) -> list[Callback]:
    """New callbacks for a run of the Trainer. A user's own early stopping or averaging takes the place of ours."""
    theirs: list[Callback] = trainer.callbacks  # type: ignore[attr-defined]
    theirs[:] = [found for found in theirs if not isinstance(found, Patience | Averaging | LossWatch | BestWeights)]
    if trainer.state.fn != "fit":
        return []
    to_the_end = overfits(trainer) or _any(theirs, StochasticWeightAveraging)
    ours: list[Callback] = [LossWatch()]
    if averaging and not to_the_end and not _any(theirs, WeightAveraging):
        ours.append(Averaging(averaging))
    if patience and not to_the_end and not _any(theirs, EarlyStopping):
        ours.append(Patience(patience))
    saver = None
    if trainer.enable_validation and not overfits(trainer):
        saver = next(filter(_is_default_checkpoint, trainer.checkpoint_callbacks), None)
    if isinstance(saver, ModelCheckpoint):
        # It would keep the last epoch, which is `patience` epochs past the best.
        saver.monitor = "val_loss"
        return [*ours, BestWeights(saver)]
    return [*ours, BestWeights()]


def _any(callbacks: list[Callback], kind: type) -> bool:
    return any(isinstance(found, kind) for found in callbacks)


def _is_default_checkpoint(found: Callback) -> bool:
    if type(found) is not ModelCheckpoint:
        return False
    chosen = (found.monitor, found.dirpath, found.filename, found.save_last)
    return not any(chosen) and (found.save_top_k, found.every_n_epochs, found.mode) == (1, 1, "min")
