"""The baseline contract."""

from abc import ABC, abstractmethod

import numpy as np
import torch

from exframe.data.datamodule import Batch, DataModule
from exframe.model.forecast import Forecast
from exframe.settings import Configurable

_MOST_CASES = 20_000_000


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


def training_cases(data: DataModule, *keys: str) -> Batch:
    """Some entries of the training batches, joined. Beyond 20 million cases, a seeded draw of the samples."""
    samples = data.samples("train")
    most = max(1, _MOST_CASES // next(samples.batches(1))["target"].numel())
    chosen = np.sort(np.random.default_rng(0).permutation(len(samples))[:most])
    pieces: dict[str, list[torch.Tensor]] = {key: [] for key in keys}
    for start in range(0, len(chosen), data.batch_size):
        batch = samples[chosen[start : start + data.batch_size]]
        for key in keys:
            pieces[key].append(batch[key].clone())
    return {key: torch.cat(values) for key, values in pieces.items()}
