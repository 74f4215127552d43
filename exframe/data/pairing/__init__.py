"""Bringing a forecast and an observation to the same place, valid time, period and unit, or refusing."""

from exframe.data.pairing.extract import Extract
from exframe.data.pairing.pair import pair
from exframe.data.pairing.pairs import Pairing
from exframe.data.pairing.places import Places, meet
from exframe.data.pairing.sources import Sources
from exframe.data.pairing.units import doubts_on_units

__all__ = ["Extract", "Pairing", "Places", "Sources", "doubts_on_units", "meet", "pair"]
