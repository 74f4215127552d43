"""The head contract."""

from abc import ABC, abstractmethod

import torch
from torch import nn

from exframe.data.datamodule import Batch
from exframe.data.description import Description
from exframe.model.forecast import Forecast
from exframe.model.head_start import fit_to_terms
from exframe.settings import Configurable


class Head(Configurable, nn.Module, ABC):
    """Turns features into a forecast for each lead, and gives the loss. It knows no dataset.

    The constructor takes settings only. Layers are made in `build`, once the data is known.
    Features have the shape (batch, site, F), or (batch, site, member, F) if the head asks for members and the
    backbone is generative.
    """

    description: Description

    def build(self, features: int, description: Description) -> None:
        """Make the layers, and refuse a target that the head cannot describe. Subclasses call this first."""
        self.description = description

    @abstractmethod
    def case_loss(self, features: torch.Tensor, batch: Batch) -> torch.Tensor:
        """The loss of each case, (batch, site, lead). Here `batch["target"]` has no missing value."""

    @abstractmethod
    def forecast(self, features: torch.Tensor, batch: Batch) -> Forecast:
        """The forecast for every case (batch, site, lead)."""

    def members_wanted(self) -> int:
        """How many members to ask of a generative backbone now; 0 runs it without noise."""
        return 0

    def specialists(self, events: int) -> list[dict[str, int]]:
        """If `compare` should train one model for each event, the `init_args` that make each of them."""
        return []

    def fit_start(self, features: torch.Tensor, batch: Batch) -> None:
        """Fit the head to the simple model's terms, the only `features` that are not 0."""
        fit_to_terms(self, lambda: self.loss(features, batch), len(features))

    def loss(self, features: torch.Tensor, batch: Batch) -> torch.Tensor:
        """The weighted mean of `case_loss` over the cases that have a target; 0, with a gradient, if none has."""
        weight = case_weight(batch)
        # Masked before the formula: a NaN masked after it would still reach the gradient.
        quantiles = self.description.target.quantiles
        target = torch.where(weight > 0, batch["target"], float(quantiles[len(quantiles) // 2]))
        losses = self.case_loss(features, {**batch, "target": target})
        # Not in the denominator, or a batch of one issue time would cancel it.
        losses = losses * batch["loss_weight"] if "loss_weight" in batch else losses
        return (losses * weight).sum() / weight.sum().clamp_min(1e-12)


def case_weight(batch: Batch) -> torch.Tensor:
    """Each case's weight, (batch, site, lead): its site's, or 0 where the target is missing."""
    # As `isfinite`, in half as many operations.
    present = (batch["target"].abs() < torch.inf).float()
    return present * batch["weight"].unsqueeze(-1) if "weight" in batch else present
