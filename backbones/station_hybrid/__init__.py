"""The hybrid network of Baggio and Muzy (2026, section 3.3)."""

from .backbone import StationHybrid

__all__ = ["StationHybrid"]
