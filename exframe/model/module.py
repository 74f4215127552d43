"""The LightningModule that joins a backbone and a head."""

import math
from collections.abc import Callable, Iterable
from typing import Any, Self

import numpy as np
import torch
from lightning import LightningModule
from torch import nn

from exframe import distributed
from exframe.data.datamodule import Batch
from exframe.data.description import Description
from exframe.errors import ExframeError
from exframe.events import exceeds
from exframe.metrics import BrierScore, BrierSkillScore, LogScore
from exframe.model.allocator import reuse_freed_memory
from exframe.model.backbone import Backbone
from exframe.model.forecast import Forecast
from exframe.model.head import Head, case_weight
from exframe.model.noise import reseed
from exframe.settings import Configurable

# Unlike the losses, these mean the same for every head.
SCORES = {"val_brier": BrierScore, "val_bss": BrierSkillScore, "val_log_score": LogScore}


class Forecaster(Configurable, LightningModule):
    """A backbone and a head. Call `build` with the data's description before use.

    Args:
        backbone: A short name such as StationHybrid, or `class_path` with `init_args`.
        head: A short name such as MRiceHead, or `class_path` with `init_args`.
        learning_rate: Of AdamW, unless the config has its own `optimizer`.
        weight_decay: Of AdamW, on weight matrices but not on biases.
        patience: Validations without a lower loss before training stops; null never stops early.
        averaging: Validate and keep the weights averaged over about this share of the latest steps; 0 for none.
    """

    description: Description

    def __init__(
        self,
        backbone: Backbone,
        head: Head,
        learning_rate: float = 1e-3,
        weight_decay: float = 0.01,
        patience: int | None = 5,
        averaging: float = 0.2,
    ) -> None:
        super().__init__()
        if learning_rate <= 0 or weight_decay < 0:
            raise ExframeError("model.learning_rate must be above 0, and model.weight_decay at least 0.")
        if not 0 <= averaging <= 1 or (patience is not None and patience < 1):
            raise ExframeError("model.averaging must lie between 0 and 1, and model.patience be at least 1 or null.")
        self.backbone, self.head = backbone, head
        self.learning_rate, self.weight_decay = learning_rate, weight_decay
        self.patience, self.averaging = patience, averaging
        self.seed = 0
        # A config's own `optimizer` and `lr_scheduler`, as a function of the parameters.
        self.optimization: Callable[[Iterable[nn.Parameter]], Any] | None = None

    def __setattr__(self, name: str, value: Any) -> None:
        # Lightning sets this around every hook, dozens of times a step, and nn.Module's checks are slow.
        if name == "_current_fx_name":
            self.__dict__[name] = value
        else:
            super().__setattr__(name, value)

    def build(self, description: Description, seed: int = 0) -> Self:
        """Size and initialise the layers. `seed` also fixes the order of samples, dropout and noise."""
        self.description, self.seed = description, seed
        torch.manual_seed(seed)
        self.head.build(self.backbone.build(description), description)
        events = range(len(description.events))
        self.scores = nn.ModuleDict({name: nn.ModuleList(kind() for _ in events) for name, kind in SCORES.items()})
        return self

    def forward(self, batch: Batch) -> Forecast:
        """The forecast for a batch."""
        return self.head.forecast(*self.features(batch))

    def features(self, batch: Batch) -> tuple[torch.Tensor, Batch]:
        """The backbone's features, and the batch with the seeds for this run and epoch."""
        members = self.head.members_wanted()
        if members:
            epoch = self.current_epoch if self.training else -1
            batch = {**batch, "seed": reseed(reseed(batch["seed"], self.seed), epoch)}
        if members and self.backbone.generative:
            return self.backbone.members(batch, members), batch
        return self.backbone(batch), batch

    def on_train_start(self) -> None:
        if self.device.type == "cpu":
            reuse_freed_memory()

    def on_train_epoch_start(self) -> None:
        self._train_sums = np.zeros(2)
        # Dropout then depends on the epoch and not on what came before, so a resumed run repeats an unbroken one.
        streams = reseed(reseed(torch.tensor(self.seed), self.current_epoch), self.global_rank)
        torch.manual_seed(int(streams))

    def training_step(self, batch: Batch, batch_idx: int) -> torch.Tensor:
        loss = self.head.loss(*self.features(batch))
        weight = case_weight(batch).sum().item()
        loss_sum, weight_sum = loss.item() * weight, weight
        if distributed.size() > 1:
            loss_sum, weight_sum = distributed.total(torch.tensor([loss_sum, weight], device=self.device)).tolist()
            # DDP averages over ranks. This makes it the mean over cases, however unevenly the ranks hold them.
            loss = loss * (weight * distributed.size() / (weight_sum or 1))
        self._require_finite("loss", loss_sum)
        self._train_sums += (loss_sum, weight_sum)
        if self.logger and (self.global_step + 1) % self.trainer.log_every_n_steps == 0:  # type: ignore[attr-defined]
            self.log("train_loss_step", loss_sum / (weight_sum or 1), batch_size=1)
        return loss

    def on_validation_epoch_start(self) -> None:
        self._val_sums = torch.zeros(2, dtype=torch.float64, device=self.device)

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        features, batch = self.features(batch)
        weight = case_weight(batch)
        self._val_sums += torch.stack([self.head.loss(features, batch) * weight.sum(), weight.sum()])
        probability = self.head.forecast(features, batch).exceedance(batch["threshold"])
        event = exceeds(batch["target"].unsqueeze(-1), batch["threshold"], self.description.events.strict)
        for metrics in self.scores.values():
            for index, metric in enumerate(metrics):  # type: ignore[arg-type, var-annotated]
                metric.update(probability[..., index], event[..., index], weight)

    def on_validation_epoch_end(self) -> None:
        loss_sum, weight_sum = distributed.total(self._val_sums)
        self._require_finite("validation loss", loss_sum.item())
        logged = {"val_loss": loss_sum / weight_sum}
        for name, metrics in self.scores.items():
            logged[name] = torch.stack([metric.compute() for metric in metrics]).nanmean()  # type: ignore[attr-defined]
            for metric in metrics:  # type: ignore[attr-defined]
                metric.reset()
        if not self.trainer.sanity_checking and hasattr(self, "_train_sums"):
            logged["train_loss"] = self._train_sums[0] / self._train_sums[1]
        for name, value in logged.items():
            self.log(name, float(value), prog_bar=name in ("val_loss", "val_bss"))

    def configure_optimizers(self) -> Any:
        if self.optimization:
            return self.optimization(self.parameters())
        groups: list[dict[str, Any]] = [
            {"params": [p for p in self.parameters() if p.ndim > 1], "weight_decay": self.weight_decay},
            {"params": [p for p in self.parameters() if p.ndim <= 1], "weight_decay": 0.0},
        ]
        # Lightning cannot clip gradients for a fused optimizer under mixed precision.
        fused = not (self.trainer.gradient_clip_val and "mixed" in str(self.trainer.precision))
        return torch.optim.AdamW(groups, self.learning_rate, fused=fused)

    def _require_finite(self, name: str, loss: float) -> None:
        if not math.isfinite(loss):
            raise ExframeError(
                f"The {name} of {type(self.head).__name__} is {loss:g} at step {self.global_step}, in epoch "
                f"{self.current_epoch + 1}; the best checkpoint so far is kept. Lower model.learning_rate, "
                "or look for wild values with exframe inspect."
            )
