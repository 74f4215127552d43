"""A backbone and a head, joined and sized for a dataset."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, Self

import numpy as np
import torch
from lightning import LightningModule
from torch import nn

from exframe import plugins
from exframe.data.datamodule import Batch, DataModule, Samples
from exframe.data.description import Description
from exframe.data.inheritance import event_names
from exframe.model import shapes
from exframe.model.auto_head import auto_head
from exframe.model.backbone import Backbone
from exframe.model.forecast import Forecast
from exframe.model.head import Head
from exframe.model.noise import reseed
from exframe.model.projection import Projection
from exframe.model.scorecard import Scorecard
from exframe.model.start import Start
from exframe.model.transfer import Trained, is_built


class Assembly(LightningModule):
    """The layers of a `Forecaster`, which is all that its callbacks need to know. Trained parts keep their weights."""

    description: Description
    head: Head
    start: str

    def __init__(self, backbone: Backbone, head: Head | None, freeze_backbone: bool) -> None:
        super().__init__()
        self.backbone, self.freeze_backbone = backbone, freeze_backbone
        if head is not None:
            self.head = head
        self.seed = 0
        self.simple: Start | None = None
        self.built = False
        # The parts whose weights come from training or from a file, and which `fit_start` leaves alone.
        self.kept: set[str] = set()
        # The datamodule's `class_path` and `init_args`.
        self.data_settings: dict[str, Any] = {}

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
        self.keep_weights()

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

    def check_shapes(self, samples: Samples) -> None:
        """Try the parts on a few samples, so that a wrong shape is named before it can broadcast."""
        batch, like = samples[np.arange(min(len(samples), 2))], next(self.parameters())
        batch = {name: x.to(like.device, like.dtype if x.is_floating_point() else None) for name, x in batch.items()}
        with self.evaluating():
            shapes.check_outputs(self.head, *self.features(batch))

    def keep_weights(self) -> None:
        """Count all weights as trained, so that `fit_start` leaves them alone."""
        self.kept = {"backbone", "head", "simple"}

    def parts(self) -> dict[str, Any]:
        """The `class_path` and `init_args` of the backbone, and of the head once there is one."""
        return {kind: plugins.record(kind, getattr(self, kind)) for kind in ("backbone", "head") if hasattr(self, kind)}

    def load_state_dict(self, *arguments: Any, **keywords: Any) -> Any:
        """Take on weights, which `fit_start` then leaves alone."""
        self.keep_weights()
        return super().load_state_dict(*arguments, **keywords)

    def _build(self, description: Description, seed: int, keep: bool) -> Self:
        if not hasattr(self, "head"):
            self.head = plugins.create("head", auto_head(description.target))
            self.hparams.update(self.parts())
        built: list[Any] = [part if keep and is_built(part) else None for part in (self.backbone, self.head)]
        trained = self._trained(*built)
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
        if self.simple and self.kept >= trained.keys() >= {"head", "simple"} and not self.simple.trained:
            # That run kept its start, in which the network had no say. Its random weights get none now either.
            for projection in (part for part in self.head.modules() if isinstance(part, Projection)):
                for weight in projection.parameters():
                    nn.init.zeros_(weight)


def description_of(parts: Iterable[nn.Module]) -> Description | None:
    """What the first of these parts that has been built was built for."""
    return next((vars(part)["description"] for part in parts if "description" in vars(part)), None)


def start_of(part: nn.Module | None) -> Any:
    """The `start` that a built part had. A backbone that its owner built may have either."""
    if getattr(part, "built_with", None):
        return "linear"
    return "none" if hasattr(part, "built_with") or isinstance(part, Head) else "auto"
