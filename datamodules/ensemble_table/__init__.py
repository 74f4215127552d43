"""The user's own ensemble forecasts and observations."""

from .datamodule import EnsembleTable

__all__ = ["EnsembleTable"]
