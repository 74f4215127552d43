"""Météo-France's MeteoNet archive: ground stations, AROME and ARPEGE."""

from .datamodule import MeteoNet

__all__ = ["MeteoNet"]
