"""The backbone contract."""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import nn

from exframe.data.datamodule import Batch
from exframe.data.description import Description, Input
from exframe.errors import ExframeError, some
from exframe.settings import Configurable


class Backbone(Configurable, nn.Module, ABC):
    """Turns a batch into features for each site. It knows no distribution and no threshold.

    The constructor takes settings only. Layers are made in `build`, once the data is known.
    """

    generative = False
    # Values of the config's `model` section, such as `learning_rate`, for when the config does not set them.
    training_defaults: dict[str, Any] = {}
    # If the features end with a block of this size for each lead, a head reads all those blocks with the same weights.
    lead_features = 0

    @abstractmethod
    def build(self, description: Description) -> int:
        """Make the layers, and return the number of features F."""

    @abstractmethod
    def forward(self, batch: Batch) -> torch.Tensor:
        """Features of shape (batch, site, F), without noise."""

    def ignored(self, description: Description) -> list[str]:
        """The inputs that a setting leaves out. The linear model from which training starts then lacks them too."""
        return []

    def adapt(self, batch: Batch) -> None:
        """Set buffers, such as scales, from a draw of the training samples. It is called once, before training."""

    def members(self, batch: Batch, count: int) -> torch.Tensor:
        """Features of shape (batch, site, count, F), with noise from `batch["seed"]`. Only if `generative`."""
        raise NotImplementedError(f"{type(self).__name__} is generative, so it needs a members method.")

    def require(self, description: Description, name: str) -> Input:
        """The description of an input that this backbone cannot do without."""
        if name not in description.inputs:
            raise ExframeError(
                f"{type(self).__name__} needs the input '{name}', but this data has {some(description.inputs)}. "
                "Set model.backbone to another, such as MLP, which takes any data."
            )
        return description.inputs[name]


class SiteEmbedding(nn.Embedding):
    """Numbers learned for each training site. Row 0 stands for any other, so the index is `trained_as + 1`."""

    def __init__(self, sites: int, size: int, std: float = 0.1) -> None:
        super().__init__(sites + 1, size)
        nn.init.normal_(self.weight, std=std)

    def forward(self, row: torch.Tensor) -> torch.Tensor:
        # CUDA's kernel for the gradient refuses rows of no size.
        return super().forward(row) if self.embedding_dim else self.weight[:1].expand(*row.shape, 0)


def masked(values: torch.Tensor, dim: int = -1) -> torch.Tensor:
    """Values with 0 for NaN, followed along `dim` by flags that are 1 where they were missing."""
    return torch.cat([values.nan_to_num(), values.isnan().to(values.dtype)], dim)
