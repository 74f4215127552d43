"""Station observations as windows of each station and its neighbours."""

from .datamodule import Stations

__all__ = ["Stations"]
