"""The EUPPBench station data."""

from .datamodule import EUPPBench

__all__ = ["EUPPBench"]
