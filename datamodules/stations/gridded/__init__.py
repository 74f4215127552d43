"""A weather model's gridded forecasts as inputs: a patch of cells around each station, for each lead."""

from .forecasts import GriddedForecasts

__all__ = ["GriddedForecasts"]
