"""The LightningModule: what a Trainer does with a backbone and a head, and what it saves of them."""

import os
from collections.abc import Callable, Collection
from importlib.metadata import version
from pathlib import Path
from typing import Any, Literal, Self

import torch
from lightning import Callback
from lightning.pytorch.plugins import Precision
from torch import nn

from exframe import distributed, hardware, plugins
from exframe.data.allocator import reuse_freed_memory
from exframe.data.datamodule import Batch, DataModule
from exframe.data.description import Description
from exframe.errors import ExframeError
from exframe.model import overhead, stored
from exframe.model.assembly import Assembly, start_of
from exframe.model.backbone import Backbone
from exframe.model.best_weights import BestWeights
from exframe.model.bookmark import Bookmark
from exframe.model.callbacks import default_callbacks
from exframe.model.defaults import DEFAULTS, GRADIENT_CLIP, SETTINGS, checked, with_defaults
from exframe.model.forecast import event_probability
from exframe.model.head import Head, case_weight
from exframe.model.noise import reseed
from exframe.model.schedule import Schedule, Shape
from exframe.model.scorecard import Scorecard
from exframe.model.transfer import is_built
from exframe.settings import Configurable

Auto = Literal["auto"]


class Forecaster(Configurable, Assembly):
    """A backbone and a head. It sizes itself from the Trainer's datamodule. Trained parts keep their weights.

    Args:
        backbone: A short name such as StationHybrid, or `class_path` with `init_args`.
        head: A short name such as MRiceHead, or `class_path` with `init_args`. By default it follows from the target.
        learning_rate: The highest of the schedule. Each `auto` is the backbone's default.
        weight_decay: Of AdamW, on weight matrices but not on biases.
        patience: Validations without a lower loss before training stops; null never stops early.
        averaging: Validate and keep the weights averaged over about this share of the latest steps; 0 for none.
        schedule: How the learning rate changes over the steps that the Trainer allows.
        start: `linear` starts from a linear model, and learns what that misses. `none` starts from the climatology.
        freeze_backbone: Train the head alone.
    """

    former_defaults = {"schedule": "constant", "start": "none"}
    learning_rate: float
    weight_decay: float
    patience: int | None
    averaging: float
    schedule: Shape

    def __init__(
        self,
        backbone: Backbone,
        head: Head | None = None,
        learning_rate: float | Auto = "auto",
        weight_decay: float | Auto = "auto",
        patience: int | Auto | None = "auto",
        averaging: float | Auto = "auto",
        schedule: Shape | Auto = "auto",
        start: Literal["linear", "none"] | Auto = "auto",
        freeze_backbone: bool = False,
    ) -> None:
        super().__init__(backbone, head, freeze_backbone)
        if start == "auto" and is_built(part := head if is_built(head) else backbone):
            start = start_of(part)
        given = dict(zip(DEFAULTS, (learning_rate, weight_decay, patience, averaging, schedule, start), strict=True))
        settings = checked(with_defaults(backbone, given))
        vars(self).update(settings)
        self.save_hyperparameters(self.parts() | settings | {"freeze_backbone": freeze_backbone})
        # A config's own `optimizer` and `lr_scheduler`, in the place of `configure_optimizers`.
        self.optimization: Callable[[Forecaster], Any] | None = None
        self._bookmark: Bookmark | None = None

    def __setattr__(self, name: str, value: Any) -> None:
        # Lightning notes the name of every hook here, dozens of times a step, and nn.Module's checks are slow.
        if name in self.__dict__ and (value is None or type(value) in (str, tuple)):
            self.__dict__[name] = value
        else:
            super().__setattr__(name, value)

    def configure_callbacks(self) -> list[Callback]:
        # Here and not in `setup`, because callbacks copy or freeze the layers in their own, which comes first.
        trainer = self.trainer
        hardware.refuse(trainer.strategy.root_device.type, trainer.precision)
        data = trainer.datamodule  # type: ignore[attr-defined]
        if not self.built and (not isinstance(data, DataModule) or self._in_worker()):
            raise ExframeError(
                "The Forecaster has no layers yet. Give the Trainer an exframe datamodule, or, with bare loaders or "
                "a strategy that spawns or forks, call model.build(data.description) first."
            )
        if isinstance(data, DataModule):
            self._meet(data)
        return default_callbacks(trainer, self.patience, self.averaging)

    def configure_optimizers(self) -> Any:
        if self.optimization:
            return self.optimization(self)
        return self.scheduled(self.default_optimizer())

    def default_optimizer(self) -> torch.optim.Optimizer:
        """AdamW on the weights that are not frozen."""
        weights = [weight for weight in self.parameters() if weight.requires_grad]
        groups: list[dict[str, Any]] = [
            {"params": [p for p in weights if p.ndim > 1], "weight_decay": self.weight_decay},
            {"params": [p for p in weights if p.ndim <= 1], "weight_decay": 0.0},
        ]
        if self._plain_cpu():
            return overhead.AdamW(groups, self.learning_rate, fused=True)
        # Lightning cannot clip gradients for a fused optimizer under mixed precision.
        clipped = self.trainer.gradient_clip_val != 0 and "mixed" in str(self.trainer.precision)
        return torch.optim.AdamW(groups, self.learning_rate, fused=self.device.type in ("cpu", "cuda") and not clipped)

    def scheduled(self, optimizer: torch.optim.Optimizer) -> Any:
        """An optimizer with the model's schedule, as `configure_optimizers` returns them."""
        if self.schedule == "constant":
            return optimizer
        steps = self.trainer.estimated_stepping_batches
        schedule = Schedule(optimizer, self.schedule, steps if steps >= 0 else float("inf"))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def configure_gradient_clipping(
        self, optimizer: Any, gradient_clip_val: float | None = None, gradient_clip_algorithm: str | None = None
    ) -> None:
        limit = GRADIENT_CLIP if gradient_clip_val is None else gradient_clip_val
        if self._plain_cpu() and limit > 0 and gradient_clip_algorithm in (None, "norm"):
            overhead.clip_on_cpu(optimizer, limit)
        else:
            self.clip_gradients(optimizer, limit, gradient_clip_algorithm)

    def on_fit_start(self) -> None:
        if isinstance(wrapper := self.trainer.strategy.model, nn.parallel.DistributedDataParallel):
            # Only batch statistics change in training, and other buffers would be sent at every step for nothing.
            wrapper.broadcast_buffers &= any(getattr(part, "track_running_stats", False) for part in self.modules())

    def on_train_start(self) -> None:
        if self.device.type == "cpu":
            reuse_freed_memory()
        self.keep_weights()
        if self.freeze_backbone:
            self.backbone.eval()
        if self._bookmark:
            self._bookmark.open(self.trainer, self.device)
        self._bookmark = None

    def on_train_epoch_start(self) -> None:
        # Dropout then depends on the epoch and not on what came before, so a resumed run repeats an unbroken one.
        streams = reseed(reseed(torch.tensor(self.seed), self.current_epoch), self.global_rank)
        torch.manual_seed(int(streams))

    @overhead.with_known_signature
    def training_step(self, batch: Batch, batch_idx: int) -> torch.Tensor:
        loss = self.head.loss(*self.features(batch))
        weight = case_weight(batch).sum()
        step = torch.stack([loss.detach(), weight])
        if distributed.size() > 1:
            step[0] *= weight
            whole = distributed.total(step)[1].clamp_min(1e-12)
            step[0] /= whole
            # DDP averages over ranks. This makes it the mean over cases, however unevenly the ranks hold them.
            loss = distributed.reaching(loss * (weight * distributed.size() / whole), self.parameters())
        # The mean loss and the weight of the cases on all ranks, and the batch.
        self.last_step = step, batch
        if self.logger and (self.global_step + 1) % self.trainer.log_every_n_steps == 0:  # type: ignore[attr-defined]
            self.log("train_loss_step", step[0], batch_size=1)
        return loss

    def on_validation_epoch_start(self) -> None:
        self.card = Scorecard(self.description, self.device)

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        self.assess(batch, self.card)

    def on_validation_epoch_end(self) -> None:
        for name, value in self.card.overall("val").items():
            self.log(name, value, prog_bar=name in ("val_loss", "val_bss"))

    def on_test_epoch_start(self) -> None:
        self.card = Scorecard(self.description, self.device)

    def test_step(self, batch: Batch, batch_idx: int) -> None:
        self.assess(batch, self.card, crps=True)

    def on_test_epoch_end(self) -> None:
        self.log_dict(self.card.overall("test") | self.card.by_lead("test"))

    def predict_step(self, batch: Batch, batch_idx: int = 0) -> Batch:
        """The `probability` (batch, site, lead, event), any `mean`, and the batch's `threshold`, `site` and `index`."""
        forecast = self(batch)
        probability = event_probability(forecast, batch["threshold"], self.description.events)
        found = {"probability": probability, "mean": forecast.mean()}
        kept = {name: values.float() for name, values in found.items() if values is not None}
        if "issued" in batch:
            issued = batch["issued"]
            kept = {name: x.where(issued if x.ndim == 3 else issued[..., None], torch.nan) for name, x in kept.items()}
        kept |= {name: batch[name] for name in ("threshold", "site", "index")}
        return {name: values[batch["index"] >= 0] for name, values in kept.items()}

    def contents(self) -> dict[str, Any]:
        """What a checkpoint holds besides the weights, so that it forecasts alone."""
        return {
            "format": stored.FORMAT,
            "exframe": version("exframe"),
            "data": self.data_settings,
            **self.parts(),
            "settings": {name: getattr(self, name) for name in SETTINGS},
            "seed": self.seed,
            "description": stored.freeze(self.description.to_dict()),
            "tuned": {},
            "validation": {},
        }

    @classmethod
    def from_contents(
        cls, contents: dict[str, Any], path: Path, allow: Collection[str] = (), strict: bool = True, **given: Any
    ) -> Self:
        """The model of a checkpoint that was read from `path`. `given` arguments replace the stored ones."""
        try:
            for kind in ("backbone", "head"):
                if kind not in given:
                    stored.check_import(kind, contents[kind]["class_path"], path, allow)
                    given[kind] = plugins.revive(kind, contents[kind])
            if contents["data"]:
                stored.check_import("datamodule", contents["data"]["class_path"], path, allow)
            model = cls(**(Forecaster.former_defaults | contents["settings"] | given))
            with torch.random.fork_rng(devices=[]):
                model.build(Description.from_dict(stored.thaw(contents["description"])), contents["seed"])
            model.load_state_dict(contents["state_dict"], strict)
        except (KeyError, TypeError, AttributeError, IndexError, RuntimeError) as error:
            reason = " ".join(f"{type(error).__name__}: {error}".split())[:200]
            raise ExframeError(
                f"{path} does not fit the classes it names ({reason}). Restore them as they were, or train again."
            ) from error
        model.data_settings = contents["data"]
        return model

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: str | os.PathLike[str],
        map_location: str | torch.device | None = None,
        strict: bool | None = None,
        weights_only: bool | None = None,
        allow: Collection[str] = (),
        **arguments: Any,
    ) -> Self:
        """The model of a run folder, its `model.ckpt`, or a checkpoint that Lightning saved, on the CPU by default.

        Only tensors and plain values are ever read. `allow` names installed classes that the file may import.
        """
        path = Path(checkpoint_path) / stored.BEST if Path(checkpoint_path).is_dir() else Path(checkpoint_path)
        model = cls.from_contents(stored.read(path), path, allow, strict is not False, **arguments)
        return model.to(map_location or "cpu")

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(self.contents())
        Bookmark.write(checkpoint, self.device)
        best = BestWeights.of(self.trainer)
        if best and best.validated and best.latest.get("step") == self.global_step:
            # Lightning's `WeightAveraging` keeps the weights that train on under the same name.
            checkpoint.setdefault("current_model_state", checkpoint["state_dict"])
            checkpoint.update(state_dict=best.validated, validation=best.latest)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        found = stored.thaw(checkpoint.get("description"))
        if found and not stored.alike(Description.from_dict(found).to_dict(), self.description.to_dict()):
            self._build(Description.from_dict(found), self.seed, keep=False)
            if isinstance(data, DataModule):
                data.use(self.description, checkpoint["data"])
        self.seed = checkpoint.get("seed", self.seed)
        if self.trainer.state.fn == "fit":
            self._bookmark = Bookmark.read(checkpoint)
            if "averaging_state" not in checkpoint:
                checkpoint["state_dict"] = checkpoint.get("current_model_state", checkpoint["state_dict"])

    def _meet(self, data: DataModule) -> None:
        """Bring the model and the Trainer's data to one description."""
        fitting = self.trainer.state.fn == "fit"
        if fitting or not self.built:
            self.prepare(data)
        else:
            data.use(self.description, self.data_settings)
        if fitting:
            self.train()
            self.check_shapes(data.samples("train"))
            self.fit_start(data)

    def _plain_cpu(self) -> bool:
        """Whether the weights are on the CPU, and no plug-in scales or shards their gradients."""
        return self.device.type == "cpu" and type(self.trainer.precision_plugin) is Precision

    def _in_worker(self) -> bool:
        """Whether the Trainer copied this model to a process, from which only the weights would come back."""
        launcher = self.trainer.strategy.launcher
        # Only the launcher that runs the whole program again knows the cluster.
        return launcher is not None and not hasattr(launcher, "cluster_environment")
