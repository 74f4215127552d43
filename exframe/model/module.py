"""The LightningModule that joins a backbone and a head."""

import os
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any, Literal, Self, get_args

import torch
from lightning import Callback, LightningModule
from torch import nn

from exframe import distributed, hardware, plugins
from exframe.data.datamodule import Batch, DataModule
from exframe.data.description import Description
from exframe.data.inheritance import event_names
from exframe.errors import ExframeError, suggest
from exframe.model import shapes, stored
from exframe.model.allocator import reuse_freed_memory
from exframe.model.auto_head import auto_head
from exframe.model.backbone import Backbone
from exframe.model.best_weights import BestWeights
from exframe.model.bookmark import Bookmark
from exframe.model.callbacks import default_callbacks
from exframe.model.forecast import Forecast, event_probability
from exframe.model.head import Head, case_weight
from exframe.model.noise import reseed
from exframe.model.schedule import Schedule, Shape
from exframe.model.scorecard import SCORES as SCORES
from exframe.model.scorecard import Scorecard
from exframe.model.start import Start
from exframe.model.transfer import Trained, is_built
from exframe.settings import Configurable

Auto = Literal["auto"]

# A backbone's `training_defaults` come before these.
DEFAULTS: dict[str, Any] = {
    "learning_rate": 0.003,
    "weight_decay": 0.01,
    "patience": 10,
    "averaging": 0.2,
    "schedule": "one-cycle",
    "start": "linear",
}
SETTINGS = (*DEFAULTS, "freeze_backbone")
GRADIENT_CLIP = 1.0
_PARTS = ("backbone", "head", "simple")


class Forecaster(Configurable, LightningModule):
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
    description: Description
    head: Head
    learning_rate: float
    weight_decay: float
    patience: int | None
    averaging: float
    schedule: Shape
    start: str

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
        super().__init__()
        if start == "auto" and is_built(part := head if is_built(head) else backbone):
            start = start_of(part)
        given = dict(zip(DEFAULTS, (learning_rate, weight_decay, patience, averaging, schedule, start), strict=True))
        settings = with_defaults(backbone, given) | {"freeze_backbone": freeze_backbone}
        vars(self).update(settings)
        if min(self.learning_rate, self.weight_decay) < 0:
            raise ExframeError("model.learning_rate and model.weight_decay must be 0 or above 0.")
        if not 0 <= self.averaging <= 1 or (self.patience is not None and self.patience < 1):
            raise ExframeError("model.averaging must lie between 0 and 1, and model.patience be at least 1 or null.")
        for name, choices in (("schedule", get_args(Shape)), ("start", ("linear", "none"))):
            if settings[name] not in choices:
                raise ExframeError(f"There is no model.{name} '{settings[name]}'. {suggest(settings[name], choices)}")
        self.backbone, self.freeze_backbone = backbone, freeze_backbone
        if head is not None:
            self.head = head
        self.save_hyperparameters(self._parts() | settings)
        self.seed = 0
        self.simple: Start | None = None
        self.built = False
        # The parts whose weights come from training or from a file, and which `fit_start` leaves alone.
        self.kept: set[str] = set()
        # The datamodule's `class_path` and `init_args`.
        self.data_settings: dict[str, Any] = {}
        # A config's own `optimizer` and `lr_scheduler`, in the place of `configure_optimizers`.
        self.optimization: Callable[[Forecaster], Any] | None = None
        self._bookmark: Bookmark | None = None

    def __setattr__(self, name: str, value: Any) -> None:
        # Lightning notes the name of every hook here, dozens of times a step, and nn.Module's checks are slow.
        if name in self.__dict__ and (value is None or type(value) in (str, tuple)):
            self.__dict__[name] = value
        else:
            super().__setattr__(name, value)

    def build(self, description: Description, seed: int = 0) -> Self:
        """Size and initialise the layers. `seed` also fixes the order of samples, dropout and noise."""
        return self._build(description, seed, keep=not self.built)

    def prepare(self, data: DataModule, seed: int | None = None) -> Self:
        """Build for training on `data`. Trained parts keep their weights, and the data takes on their scaling."""
        data.continue_from(description_of(self.children()))
        if not self.built or data.description is not self.description:
            seed = self.seed if self.built else int(os.environ.get("PL_GLOBAL_SEED", 0)) if seed is None else seed
            self._build(data.description, seed, keep=True)
        self.data_settings = plugins.record("datamodule", data)
        return self

    def take_over(self, backbone: Backbone | None = None, head: Head | None = None) -> None:
        """Copy the weights of trained parts. A head of another class, or for other events, is left out."""
        if head and (type(head), head.init_args) != (type(self.head), self.head.init_args):
            head = None
        if head and event_names(head.description) != event_names(self.description):
            head = None
        self._restore(self._trained(backbone, head))

    def fit_start(self, data: DataModule) -> None:
        """Fit the simple model from which training starts, as far as no trained part has brought it along."""
        if self.simple and "simple" in self.kept and self.simple.fitted:
            self.simple.widen(data)
        if self.simple and self.kept == {"backbone", "simple"}:
            self.simple.fit_head(data, self.head)
        elif self.simple and not self.kept >= {"backbone", "head"}:
            trained = {name: Trained.of(getattr(self, name)) for name in self.kept}
            self.simple.fit(data, self.backbone, self.head)
            self._restore(trained)
        self.kept = set(_PARTS)

    def forward(self, batch: Batch) -> Forecast:
        """The forecast for a batch."""
        return self.head.forecast(*self.features(batch))

    def features(self, batch: Batch) -> tuple[torch.Tensor, Batch]:
        """The head's features, and the batch with the seeds for this run and epoch."""
        members = self.head.members_wanted()
        if members:
            epoch = self.current_epoch if self.training else -1
            batch = {**batch, "seed": reseed(reseed(batch["seed"], self.seed), epoch)}
        members *= self.backbone.generative
        simple = self.simple
        batch = simple.prepare(batch) if simple else batch
        features = self.backbone.members(batch, members) if members else self.backbone(batch)
        shapes.check_features(self.backbone, features, batch, members, self.width)
        return simple.join(features, batch) if simple else features, batch

    def assess(self, batch: Batch, card: Scorecard, crps: bool = False) -> None:
        """Add a batch's loss and scores to a card."""
        features, batch = self.features(batch)
        card.add(batch, self.head.loss(features, batch), self.head.forecast(features, batch), crps)

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        """A block without dropout and gradients, after which each module has its own mode again."""
        modes = [(module, module.training) for module in self.modules()]
        try:
            with torch.no_grad():
                self.eval()
                yield
        finally:
            for module, mode in modes:
                module.training = mode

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
        self.clip_gradients(optimizer, limit, gradient_clip_algorithm)

    def on_fit_start(self) -> None:
        if isinstance(wrapper := self.trainer.strategy.model, nn.parallel.DistributedDataParallel):
            # Only batch statistics change in training, and other buffers would be sent at every step for nothing.
            wrapper.broadcast_buffers &= any(getattr(part, "track_running_stats", False) for part in self.modules())

    def on_train_start(self) -> None:
        if self.device.type == "cpu":
            reuse_freed_memory()
        self.kept = set(_PARTS)
        if self.freeze_backbone:
            self.backbone.eval()
        if self._bookmark:
            self._bookmark.open(self.trainer, self.device)
        self._bookmark = None

    def on_train_epoch_start(self) -> None:
        # Dropout then depends on the epoch and not on what came before, so a resumed run repeats an unbroken one.
        streams = reseed(reseed(torch.tensor(self.seed), self.current_epoch), self.global_rank)
        torch.manual_seed(int(streams))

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
            **self._parts(),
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

    def load_state_dict(self, *arguments: Any, **keywords: Any) -> Any:
        """Take on weights, which `fit_start` then leaves alone."""
        self.kept = set(_PARTS)
        return super().load_state_dict(*arguments, **keywords)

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

    def _build(self, description: Description, seed: int, keep: bool) -> Self:
        if not hasattr(self, "head"):
            self.head = plugins.create("head", auto_head(description.target))
            self.hparams.update(self._parts())
        trained = self._trained(*(part if keep and is_built(part) else None for part in (self.backbone, self.head)))
        kept = self.kept if self.built else set(trained)
        self.description, self.seed = description, seed
        torch.manual_seed(seed)
        self.width = shapes.check_width(self.backbone, self.backbone.build(description))
        if self.start == "linear":
            self.simple = Start(description, self.backbone, self.head, self.width)
        else:
            self.head.build(self.width, description)
        for part in (self.backbone, self.head):
            # Outside the tree of modules. A part that is handed to another Forecaster brings these along.
            vars(part).update(description=description, built_with=self.simple)
        self.kept = set()
        self._restore(trained)
        self.kept &= kept
        if self.freeze_backbone:
            self.backbone.requires_grad_(False)
        self.built = True
        return self

    def _trained(self, backbone: Backbone | None, head: Head | None) -> dict[str, Trained]:
        parts = {"backbone": backbone, "head": head, "simple": getattr(head or backbone, "built_with", None)}
        return {name: Trained.of(part) for name, part in parts.items() if part is not None}

    def _restore(self, trained: dict[str, Trained]) -> None:
        for name, earlier in trained.items():
            # Under a head with another transform, the linear model is another.
            if name != "simple" or (self.simple and earlier.scaling == self.simple.linear.scaling):
                earlier.restore(getattr(self, name), self.description)
                self.kept.add(name)

    def _meet(self, data: DataModule) -> None:
        """Bring the model and the Trainer's data to one description."""
        fitting = self.trainer.state.fn == "fit"
        if fitting or not self.built:
            self.prepare(data)
        else:
            data.use(self.description, self.data_settings)
        if fitting:
            self.train()
            shapes.check_head(self, data.samples("train"))
            self.fit_start(data)

    def _parts(self) -> dict[str, Any]:
        return {kind: plugins.record(kind, getattr(self, kind)) for kind in ("backbone", "head") if hasattr(self, kind)}

    def _in_worker(self) -> bool:
        """Whether the Trainer copied this model to a process, from which only the weights would come back."""
        launcher = self.trainer.strategy.launcher
        # Only the launcher that runs the whole program again knows the cluster.
        return launcher is not None and not hasattr(launcher, "cluster_environment")


def description_of(parts: Iterable[nn.Module]) -> Description | None:
    """What the first of these parts that has been built was built for."""
    return next((vars(part)["description"] for part in parts if "description" in vars(part)), None)


def start_of(part: nn.Module | None) -> Any:
    """The `start` that a built part had. A backbone that its owner built may have either."""
    if getattr(part, "built_with", None):
        return "linear"
    return "none" if hasattr(part, "built_with") or isinstance(part, Head) else "auto"


def with_defaults(backbone: Backbone | type[Backbone], given: dict[str, Any]) -> dict[str, Any]:
    """Training settings, with the backbone's default for each that is `auto` or absent."""
    return DEFAULTS | backbone.training_defaults | {name: value for name, value in given.items() if value != "auto"}
