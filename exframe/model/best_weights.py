"""Remembering the weights that validated best, and leaving the model with them."""

import math
from itertools import islice
from pathlib import Path
from typing import Any, Self

import torch
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint, StochasticWeightAveraging

from exframe.data.batches import overfits
from exframe.model.assembly import Assembly
from exframe.model.faults import Weights, refuse_loss
from exframe.model.overhead import without_empty_hooks
from exframe.model.scorecard import Scorecard


@without_empty_hooks
class BestWeights(Callback):
    """Copies the weights while they are validated, so it is right under any callback that swaps in an average.

    The weights before the first step compete too, and so do those after the last. `scores` are those of `weights`,
    `latest` those of `validated`, and `start` those before training. Each also has the `epoch` and the `step`.
    If `saver` has not seen the best weights, they are saved in its folder and become its `best_model_path`.
    """

    def __init__(self, saver: ModelCheckpoint | None = None) -> None:
        self.saver = saver
        self.weights: Weights = {}
        self.validated: Weights = {}
        self.scores: dict[str, float] = {}
        self.latest: dict[str, float] = {}
        self.start: dict[str, float] = {}

    @classmethod
    def of(cls, trainer: Trainer) -> Self | None:
        """The one among a Trainer's callbacks."""
        return next((found for found in trainer.callbacks if isinstance(found, cls)), None)  # type: ignore[attr-defined]

    def on_train_start(self, trainer: Trainer, model: Any) -> None:
        if not self.scores and not trainer.ckpt_path:
            self.weights = _copy(model)
            if not overfits(trainer) and self._validate(trainer, model, trainer.current_epoch):
                self._keep()
                self.start = self.latest

    def on_validation_batch_start(self, trainer: Trainer, model: Any, batch: Any, batch_idx: int, *_: Any) -> None:
        if batch_idx == 0 and _is_trial(trainer):
            self.validated = _copy(model)

    def on_validation_end(self, trainer: Trainer, model: Any) -> None:
        if _is_trial(trainer):
            self._read(model.card, model, trainer.current_epoch + 1)
            if overfits(trainer) or self._beats(self.scores):
                self._keep()

    def on_train_end(self, trainer: Trainer, model: Any) -> None:
        final = _copy(model)
        if not _same(final, self.validated) and not self._validate(trainer, model, trainer.current_epoch):
            self.weights = final
        else:
            # Whoever asks for this average wants it, and not an epoch that went into it.
            asked = any(isinstance(c, StochasticWeightAveraging) for c in trainer.callbacks)  # type: ignore[attr-defined]
            if self._beats(self.start if asked else self.scores):
                self._keep()
        if self.weights:
            model.load_state_dict(self.weights)
        self.validated = {}
        if (saver := self.saver) and saver.best_model_score is not None and self.scores:
            loss = torch.tensor(self.scores["val_loss"])
            if not torch.isclose(loss, saver.best_model_score.cpu().float(), rtol=1e-6):
                path = Path(saver.best_model_path)
                saver.best_model_path, saver.best_model_score = str(path.with_stem(f"{path.stem}-kept")), loss
                trainer.save_checkpoint(saver.best_model_path, weights_only=True)

    def state_dict(self) -> dict[str, Any]:
        return {"weights": self.weights, "scores": self.scores, "start": self.start}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        vars(self).update(state_dict)

    def _beats(self, scores: dict[str, float]) -> bool:
        return self.latest["val_loss"] < scores.get("val_loss", math.inf)

    def _keep(self) -> None:
        self.weights, self.scores = self.validated, self.latest

    def _read(self, card: Scorecard, model: Assembly, epoch: int) -> None:
        self.latest = {"epoch": epoch, "step": model.global_step, **card.overall("val")}
        if not card.loss[0].isfinite():
            suspects = [card.suspect] if card.suspect else []
            refuse_loss("validation loss", float(card.loss[0]), model.global_step, model, suspects, self.weights)

    def _validate(self, trainer: Trainer, model: Assembly, epoch: int) -> bool:
        """Validate the weights as they are, unseen by callbacks and loggers. False if the Trainer never validates."""
        data = trainer.datamodule  # type: ignore[attr-defined]
        if not trainer.enable_validation or (trainer.val_dataloaders is None and data is None):
            return False
        loader = data.val_dataloader() if trainer.val_dataloaders is None else trainer.val_dataloaders
        limit = trainer.limit_val_batches
        card, hooks = Scorecard(model.description, model.device), data or model
        with model.evaluating(), trainer.precision_plugin.forward_context():
            for batch in islice(loader, limit if isinstance(limit, int) else int(limit * len(loader))):
                ready = hooks.on_before_batch_transfer(trainer.precision_plugin.convert_input(batch), 0)
                model.assess(trainer.strategy.batch_to_device(ready), card)
        self.validated = _copy(model)
        self._read(card, model, epoch)
        return True


def _is_trial(trainer: Trainer) -> bool:
    return trainer.state.fn == "fit" and not trainer.sanity_checking


def _copy(model: torch.nn.Module) -> Weights:
    found = model.state_dict().items()
    return {name: x.to("cpu", copy=True) if isinstance(x, torch.Tensor) else x for name, x in found}


def _same(first: Weights, second: Weights) -> bool:
    tensors = (name for name, value in first.items() if isinstance(value, torch.Tensor))
    return first.keys() == second.keys() and all(torch.equal(first[name], second[name]) for name in tensors)
