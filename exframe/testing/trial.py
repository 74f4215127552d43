"""One head, built for one climate."""

import copy

import torch
from torch import Tensor

from exframe.data.datamodule import Batch
from exframe.model.distribution_head import DistributionHead
from exframe.model.forecast import DistributionalForecast, Forecast
from exframe.model.head import Head
from exframe.testing.climates import batch_of, climate

FEATURES = 4
_CASES = 6


class Trial:
    """A fresh head like `template`, and a few cases whose features move it well away from climatology."""

    def __init__(self, template: Head, name: str) -> None:
        self.template, self.label, self.description = template, name, climate(name)
        torch.default_generator.manual_seed(0)
        self.head = self.fresh()
        self.features = 5 * torch.randn(_CASES, 1, FEATURES)
        self.batch = self.batch_of(self.usual(torch.linspace(0.05, 0.99, _CASES)))

    def fresh(self) -> Head:
        """Another head with the same settings, built."""
        head = type(self.template)(**self.template.init_args)
        head.build(FEATURES, self.description)
        return head.eval()

    def copy(self) -> Head:
        """A copy of the built head."""
        return copy.deepcopy(self.head)

    def usual(self, levels: Tensor) -> Tensor:
        """The climate's own quantiles."""
        quantiles = torch.tensor(self.description.target.quantiles, dtype=torch.float32)
        return quantiles[(levels * len(quantiles)).long()]

    def batch_of(self, target: Tensor) -> Batch:
        """A batch of this climate."""
        return batch_of(self.description, target)

    def forecast(self) -> Forecast:
        """The forecast of the trial's cases, in float64."""
        with torch.no_grad():
            return self.copy().double().forecast(self.features.double(), self.batch)

    def is_unrounded(self) -> bool:
        """Whether reports are the forecast's own values: they are not rounded, or it forecasts counts of steps."""
        counts = isinstance(self.head, DistributionHead) and self.head._extent.support == "counts"
        return counts or not self.description.target.resolution

    def has_point_mass(self) -> bool:
        """Whether the forecast gives exactly 0 a chance."""
        forecast = self.forecast()
        if not isinstance(forecast, DistributionalForecast):
            return False
        low, high = forecast.pit(torch.zeros_like(self.batch["target"]))
        return bool((high - low > 0.01).any())
