"""The baseline contract."""

from abc import ABC, abstractmethod

from exframe.data.datamodule import Batch, DataModule
from exframe.model.forecast import Forecast
from exframe.settings import Configurable


class Baseline(Configurable, ABC):
    """A reference forecast that `compare` scores beside the networks, on the same batches."""

    @abstractmethod
    def fit(self, data: DataModule) -> None:
        """Learn from the training and validation parts, or refuse data that lacks what the baseline needs."""

    @abstractmethod
    def forecast(self, batch: Batch) -> Forecast:
        """The forecast for every case (batch, site, lead)."""
