"""Climatology: what each site saw in training at this season and hour, whatever the day's weather."""

import itertools
import logging

import numpy as np
import torch
from torch import Tensor

from exframe.baselines.base import Baseline, drawn_cases
from exframe.baselines.calendar import DAY, YEAR, valid_seconds
from exframe.data.datamodule import Batch, DataModule
from exframe.data.description import Description
from exframe.events import exceeds
from exframe.model.ensemble import EnsembleForecast
from exframe.model.forecast import Forecast

_LEVELS = (np.arange(100) + 0.5) / 100
# The year and the day are each cut into this many bins. A reach counts the bins pooled on either side.
_BINS = 24
_ALL, _SEASON_REACHES, _HOUR_REACH = _BINS // 2, (3, 1), 1
# With fewer values in its bins, a site's whole climate stands in.
_FEWEST = 20
# The share by which a finer climatology must lower the validation CRPS.
_MARGIN = 0.002
# The weights tried for the bins' event frequency, beside the site's.
_SHARES = (0.25, 0.5, 0.75, 0.95)
_TRAINING_CASES, _VALIDATION_CASES = 20_000_000, 30_000
log = logging.getLogger(__name__)


class Climatology(Baseline):
    """Each site's event frequencies in training, with 100 of its quantiles as the distribution.

    A site without training data gets those of all sites together.

    Args:
        season: Use only the weeks around the same time of year. By default, if that lowers the validation CRPS.
        hour: Use only the three hours around the same time of day. By default likewise.
    """

    def __init__(self, season: bool | None = None, hour: bool | None = None) -> None:
        self.season, self.hour = season, hour

    def fit(self, data: DataModule) -> None:
        self.description = description = data.description
        record = _Record(drawn_cases(data, "train", _TRAINING_CASES, "target", "trained_as", "time"), description)
        val = drawn_cases(data, "val", _VALIDATION_CASES, "target", "trained_as", "time", "threshold")
        seasons = [_ALL] * (not self.season) + list(_SEASON_REACHES) * (self.season is not False)
        hours = [_ALL] * (not self.hour) + [_HOUR_REACH] * (self.hour is not False)
        self.usual, least = torch.from_numpy(record.usual_rates), np.inf
        for reaches in itertools.product(seasons, hours):
            tables = record.tables(*reaches)
            members = self._looked_up(tables[0], val)
            crps = float(EnsembleForecast(members, description).crps(val["target"]).nanmean())
            if not crps >= least * (1 - _MARGIN):
                least, self.reaches, (self.quantiles, self.rates) = crps, reaches, tables
        happened = exceeds(val["target"].unsqueeze(-1), val["threshold"], description.events.strict).float()
        happened = happened.where(val["target"].isfinite().unsqueeze(-1) & val["threshold"].isfinite(), torch.nan)
        errors = torch.stack([(self._chances(val, share) - happened).square().nanmean((0, 1, 2)) for share in _SHARES])
        self.share = _SHARES[int((errors / errors[0]).nansum(-1).argmin())]
        cycles = [name for name, reach in zip(("season", "hour"), self.reaches, strict=True) if reach < _ALL]
        log.info("climatology: by %s", " and ".join(["site", *cycles]))

    def forecast(self, batch: Batch) -> Forecast:
        members, rates = self._looked_up(self.quantiles, batch), self._chances(batch, self.share)
        return _Frequencies(members.to(batch["target"].device), rates, self.description, batch)

    def _chances(self, batch: Batch, share: float) -> Tensor:
        usual = self.usual[batch["trained_as"].cpu()].unsqueeze(2)
        return usual + share * (self._looked_up(self.rates, batch) - usual)

    def _looked_up(self, table: Tensor, batch: Batch) -> Tensor:
        """From a table (season, hour, site, ...) to (batch, site, lead, ...)."""
        season, hour = _bins(valid_seconds(batch, self.description.leads).numpy())
        return table[season % table.shape[0], hour % table.shape[1], batch["trained_as"].cpu().unsqueeze(-1)]


class _Record:
    """The training values as (site, time). Tables have a last row of sites for those numbered -1."""

    def __init__(self, cases: Batch, description: Description) -> None:
        known, self.events = cases["target"].isfinite(), description.events
        seconds, column = np.unique(valid_seconds(cases, description.leads)[known], return_inverse=True)
        self.values = np.full((len(description.sites) + 1, len(seconds)), np.nan, dtype=np.float32)
        self.values[cases["trained_as"].unsqueeze(-1).expand_as(known)[known], column] = cases["target"][known]
        self.values, self.bins = self.values[:-1], _bins(seconds)
        everywhere = np.quantile(description.target.quantiles, _LEVELS, method="inverted_cdf")
        self.usual_quantiles = np.vstack([_filled(_quantiles(self.values, 1), everywhere), everywhere])
        rates = np.vstack([_filled(self.events.base_rates, self.events.base_rate), self.events.base_rate])
        # An event that a site never saw counts as half a case, or one in the test part makes the log score infinite.
        half = 0.5 / max(1.0, description.target.count / len(description.sites))
        self.usual_rates = np.where(rates == 0, half, np.where(rates == 1, 1 - half, rates))

    def tables(self, *reaches: int) -> tuple[Tensor, Tensor]:
        """Quantiles and event frequencies, each (season, hour, site, ...), for the reaches of season and hour."""
        shape = [1 if reach == _ALL else _BINS for reach in reaches]
        quantiles, rates = (np.tile(usual, (*shape, 1, 1)) for usual in (self.usual_quantiles, self.usual_rates))
        for cell in np.ndindex(*shape) if max(shape) > 1 else ():
            apart = [np.abs((bins - at + _ALL) % _BINS - _ALL) for bins, at in zip(self.bins, cell, strict=True)]
            values = self.values[:, (apart[0] <= reaches[0]) & (apart[1] <= reaches[1])]
            count = np.isfinite(values).sum(1)
            if (enough := np.flatnonzero(count >= _FEWEST)).size:
                own = _quantiles(values[enough], _FEWEST)
                hits = exceeds(values[enough, :, None], self.events.values[enough, None], self.events.strict).sum(1)
                quantiles[cell][enough], quantiles[cell][-1] = own, _quantiles(own.reshape(1, -1), 1)[0]
                rates[cell][enough], rates[cell][-1] = hits / count[enough, None], hits.sum(0) / count[enough].sum()
        return torch.tensor(quantiles, dtype=torch.float32), torch.from_numpy(rates)


class _Frequencies(EnsembleForecast):
    """A hundred members are too few for rare events, so the data's own events get their counted frequencies."""

    def __init__(self, members: Tensor, rates: Tensor, description: Description, batch: Batch) -> None:
        super().__init__(members, description, batch=batch)
        self.rates = rates.to(members.device)

    def exceedance(self, threshold: Tensor) -> Tensor:
        return self.rates.where(threshold.isfinite(), torch.nan)

    def non_exceedance(self, threshold: Tensor) -> Tensor:
        return 1 - self.exceedance(threshold)


def _bins(seconds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return seconds % YEAR * _BINS // YEAR, seconds % DAY * _BINS // DAY


def _quantiles(values: np.ndarray, fewest: int) -> np.ndarray:
    """Each row's quantiles at the levels, or NaN if it has fewer values than `fewest`."""
    count = np.isfinite(values).sum(1, keepdims=True)
    return np.where(count >= fewest, np.take_along_axis(np.sort(values), (_LEVELS * count).astype(int), 1), np.nan)


def _filled(values: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(values), otherwise, values)
