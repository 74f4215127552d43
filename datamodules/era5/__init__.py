"""Global reanalysis on the cube sphere, for forecasts of local heat (Collard et al. 2025)."""

from .module import ERA5

__all__ = ["ERA5"]
