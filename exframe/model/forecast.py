"""The forecast contract. A forecast covers cases of shape (batch, site, lead), in the data's own units."""

from abc import ABC, abstractmethod

import torch


class Forecast(ABC):
    """The chance of each event."""

    @abstractmethod
    def exceedance(self, threshold: torch.Tensor) -> torch.Tensor:
        """The chance that the reported value reaches each threshold, by the data's event rule and resolution.

        `threshold` broadcasts to (batch, site, lead, K), the shape of the result. It is NaN where the threshold is,
        or where the forecast cannot tell.
        """

    def mean(self) -> torch.Tensor | None:
        """The expected value, (batch, site, lead): infinite if the law has none, and None if it is not known."""
        return None


class DistributionalForecast(Forecast):
    """A whole distribution for each case."""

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

    @abstractmethod
    def pit(self, observed: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """The chances of a report below the observed one, and of one not above it. The PIT lies between the two."""
