"""The forecast contract. A forecast covers cases of shape (batch, site, lead), in the data's own units."""

from abc import ABC, abstractmethod
from typing import Any

import torch

from exframe.data.thresholds import Events
from exframe.model.rounded import short_of_certain
from exframe.model.tensors import constant


class Forecast(ABC):
    """What a head returns: the chance of each event, for cases of shape (batch, site, lead).

    A subclass writes `exceedance`. Thresholds and all results are in the data's own units.
    """

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        # A subclass with its own exceedance must not inherit the lower tail of another.
        if "exceedance" in vars(cls) and "non_exceedance" not in vars(cls):
            cls.non_exceedance = Forecast.non_exceedance  # type: ignore[method-assign]

    @abstractmethod
    def exceedance(self, threshold: torch.Tensor) -> torch.Tensor:
        """The chance that the reported value reaches each threshold, by the data's event rule and resolution.

        `threshold` broadcasts to (batch, site, lead, K), the shape of the result. It is NaN where the threshold is,
        or where the forecast cannot tell.
        """

    def non_exceedance(self, threshold: torch.Tensor) -> torch.Tensor:
        """One less `exceedance`. Override it where a small chance would lose its digits so."""
        above = self.exceedance(threshold)
        # Rounding must not make the event certain.
        return torch.where((above > 0) & (above < 1), short_of_certain(1 - above), 1 - above)

    def mean(self) -> torch.Tensor | None:
        """The expected value, (batch, site, lead): infinite if the law has none, and None if it is not known."""
        return None


class DistributionalForecast(Forecast):
    """A forecast with a whole distribution for each case, so that it also gives quantiles, samples and the CRPS."""

    @abstractmethod
    def quantile(self, levels: torch.Tensor) -> torch.Tensor:
        """The quantiles at `levels` (Q,), of shape (batch, site, lead, Q)."""

    @abstractmethod
    def sample(self, count: int) -> torch.Tensor:
        """Random draws, of shape (batch, site, lead, count)."""

    @abstractmethod
    def crps(self, observed: torch.Tensor, space: str = "none") -> torch.Tensor:
        """The CRPS of each case, in the data's units or after the transform `sqrt` or `log`. It may be infinite."""

    @abstractmethod
    def twcrps(self, observed: torch.Tensor, threshold: torch.Tensor) -> torch.Tensor:
        """The CRPS integral from each threshold upwards, in the data's units, (batch, site, lead, K)."""

    def twcrps_below(self, observed: torch.Tensor, threshold: torch.Tensor) -> torch.Tensor:
        """The CRPS integral up to each threshold, in the data's units, (batch, site, lead, K)."""
        return (self.crps(observed)[..., None] - self.twcrps(observed, threshold)).clamp_min(0)

    @abstractmethod
    def pit(self, observed: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """The chances of a report below the observed one, and of one not above it. The PIT lies between the two."""


def survival_of(forecast: Forecast, values: torch.Tensor) -> torch.Tensor:
    """P(Y > value) before rounding. For a plug-in's own forecast, its exceedance has to do."""
    return getattr(forecast, "survival", forecast.exceedance)(values)


def event_probability(forecast: Forecast, threshold: torch.Tensor, events: Events) -> torch.Tensor:
    """The chance of the events as the user set them. Only a distribution answers for one that training never saw."""
    found = forecast.non_exceedance(threshold) if events.below else forecast.exceedance(threshold)
    if isinstance(forecast, DistributionalForecast) or not events.unseen.any():
        return found
    return found.masked_fill(constant(tuple(events.unseen.tolist()), found) > 0, torch.nan)
