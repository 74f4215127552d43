"""The baseline contract."""

from abc import ABC, abstractmethod

import torch

from exframe.data.datamodule import Batch, DataModule
from exframe.model.forecast import Forecast
from exframe.model.linear import drawn_batches
from exframe.settings import Configurable


class Baseline(Configurable, ABC):
    """A reference forecast that `compare` scores beside the networks, on the same batches."""

    @abstractmethod
    def fit(self, data: DataModule) -> None:
        """Learn from the training and validation parts, or refuse data that lacks what the baseline needs."""

    @abstractmethod
    def forecast(self, batch: Batch) -> Forecast:
        """The forecast for every case (batch, site, lead)."""

    def __call__(self, batch: Batch) -> Forecast:
        return self.forecast(batch)


def drawn_cases(data: DataModule, part: str, most: int, *keys: str) -> Batch:
    """Some entries of a part's batches, joined. Beyond `most` cases over all leads, a seeded draw of the samples."""
    batches = drawn_batches(data, part, most // len(data.description.leads))
    pieces = [[batch[key].clone() for key in keys] for batch in batches]
    return {key: torch.cat(values) for key, values in zip(keys, zip(*pieces, strict=True), strict=True)}
