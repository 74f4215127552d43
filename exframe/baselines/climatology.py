"""Climatology: what each site saw in training, whatever the day's weather."""

from itertools import pairwise

import numpy as np
import torch

from exframe.baselines.base import Baseline, training_cases
from exframe.data.datamodule import Batch, DataModule
from exframe.data.description import Description
from exframe.model.ensemble import EnsembleForecast
from exframe.model.forecast import Forecast

_LEVELS = (np.arange(100) + 0.5) / 100


class Climatology(Baseline):
    """Each site's event frequencies in training, with 100 of its quantiles as the distribution.

    A site without training data gets those of all sites together.
    """

    def fit(self, data: DataModule) -> None:
        self.description = description = data.description
        cases = training_cases(data, "target", "trained_as")
        site, values = cases["trained_as"].flatten().numpy(), cases["target"].flatten(0, 1).numpy()
        order = np.argsort(site, kind="stable")
        edges = np.searchsorted(site[order], np.arange(len(description.sites) + 1))
        by_site = (values[order[start:stop]] for start, stop in pairwise(edges))
        known = [series[np.isfinite(series)] for series in by_site]
        everywhere = description.target.quantiles
        # The last row serves the sites numbered -1, which training did not have.
        pools = [series if len(series) else everywhere for series in known] + [everywhere]
        quantiles = [np.quantile(pool, _LEVELS, method="inverted_cdf") for pool in pools]
        self.quantiles = torch.tensor(np.array(quantiles), dtype=torch.float32)
        events = description.events
        rates = np.vstack(
            [np.where(np.isnan(events.base_rates), events.base_rate, events.base_rates), events.base_rate]
        )
        # An event that a site never saw counts as half a case, or one in the test part makes the log score infinite.
        half = 0.5 / max(1.0, description.target.count / len(description.sites))
        self.rates = torch.tensor(np.where(rates == 0, half, np.where(rates == 1, 1 - half, rates)))

    def forecast(self, batch: Batch) -> Forecast:
        site, target = batch["trained_as"].cpu(), batch["target"]
        members, rates = (
            table[site].to(target.device).unsqueeze(-2).expand(*target.shape, -1)
            for table in (self.quantiles, self.rates)
        )
        return _Frequencies(members, self.description, rates)


class _Frequencies(EnsembleForecast):
    """A hundred members are too few for rare events, so the data's own events get their counted frequencies."""

    def __init__(self, members: torch.Tensor, description: Description, rates: torch.Tensor) -> None:
        super().__init__(members, description)
        self.rates = rates

    def exceedance(self, threshold: torch.Tensor) -> torch.Tensor:
        return self.rates.where(threshold.isfinite(), torch.nan)
