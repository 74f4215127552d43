"""The weather model's ensemble, as it is."""

from exframe.baselines.base import Baseline
from exframe.data.datamodule import Batch, DataModule
from exframe.errors import ExframeError
from exframe.model.ensemble import EnsembleForecast


class RawEnsemble(Baseline):
    """The share of the members that reach the threshold, and their empirical distribution.

    Args:
        rounded: Round the members as the observations are before counting them, so that a member with 0.03 mm is
            dry if gauges report tenths. Published scores of raw ensembles do not.
    """

    def __init__(self, rounded: bool = False) -> None:
        self.rounded = rounded

    def fit(self, data: DataModule) -> None:
        if "raw_members" not in next(data.samples("train").batches(1)):
            raise ExframeError(
                f"raw_ensemble needs an ensemble of the target, which {type(data).__name__} does not give. "
                "Remove it from compare.baselines."
            )
        self.description = data.description

    def forecast(self, batch: Batch) -> EnsembleForecast:
        return EnsembleForecast(batch["raw_members"], self.description, rounded=self.rounded, batch=batch)
