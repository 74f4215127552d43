"""The units of weather variables: their spellings, and the `units` setting that labels or converts them."""

import re
from dataclasses import dataclass

import numpy as np

from exframe.errors import ExframeError


@dataclass(frozen=True)
class Unit:
    """A value `x` in this unit is `scale * x + offset` in the SI unit of its `kind`."""

    kind: str
    scale: float
    offset: float = 0.0


_SPELLINGS = {
    "m/s ms-1 mps meterspersecond metrespersecond": Unit("speed", 1),
    "cm/s cms-1": Unit("speed", 0.01),
    "km/h kmh kmh-1 kph km/hr": Unit("speed", 1 / 3.6),
    "kt kts kn knot knots": Unit("speed", 1852 / 3600),
    "mph mi/h": Unit("speed", 0.44704),
    "k kelvin degk": Unit("temperature", 1),
    "c degc celsius degcelsius": Unit("temperature", 1, 273.15),
    "f degf fahrenheit degfahrenheit": Unit("temperature", 5 / 9, 459.67 * 5 / 9),
    "m meter meters metre metres": Unit("length", 1),
    "cm": Unit("length", 0.01),
    "mm kgm-2 kg/m2 l/m2": Unit("length", 0.001),
    "in inch inches": Unit("length", 0.0254),
    "ft feet": Unit("length", 0.3048),
    "km": Unit("length", 1000),
    "pa": Unit("pressure", 1),
    "hpa mb mbar millibar": Unit("pressure", 100),
    "kpa": Unit("pressure", 1000),
    "inhg": Unit("pressure", 3386.389),
    "% percent": Unit("share", 0.01),
    "fraction": Unit("share", 1),
}
_UNITS = {spelling: unit for spellings, unit in _SPELLINGS.items() for spelling in spellings.split()}


def parse_unit(text: str) -> Unit | None:
    """A unit such as `m s-1`, `°C` or `0.1 mm`, or None if it is not known here."""
    factor, name = re.fullmatch(r"\s*(\d+\.?\d*(?:e-?\d+)?\s)?(.*)", text, re.S).groups()  # type: ignore[union-attr]
    name = re.sub(r"degrees?|°", "deg", re.sub(r"[\s_*^]", "", name.lower()))
    unit = _UNITS.get(name)
    return unit and Unit(unit.kind, unit.scale * float(factor or 1), unit.offset)


def same_unit(first: str, second: str) -> bool:
    """Whether two texts name one unit."""
    return (parse_unit(first) or first.strip().lower()) == (parse_unit(second) or second.strip().lower())


def convert(values: np.ndarray, setting: str, stated: str, name: str) -> tuple[np.ndarray, str]:
    """Apply one variable's `units` setting, `UNIT` or `FROM -> TO`, and return the values with their unit.

    `stated` is the unit that the file itself gives, or "". The setting may not contradict it.
    """
    source, arrow, goal = (part.strip() for part in setting.partition("->"))
    if arrow and stated and same_unit(stated, goal):
        return values, goal
    if source and parse_unit(stated) and parse_unit(source) and not same_unit(stated, source):
        raise ExframeError(
            f"units says that {name} is in {source}, but the file says {stated}. "
            f"To convert it, write '{stated} -> {goal or source}'."
        )
    if not arrow:
        return values, source or stated
    old, new = parse_unit(source or stated), parse_unit(goal)
    if not old or not new or old.kind != new.kind:
        raise ExframeError(
            f"units: cannot convert {name} by '{setting}'. Give two units of one kind, as in 'mph -> m/s', "
            "'degF -> degC', 'inch -> mm' or '0.1 hPa -> hPa'."
        )
    # Rounding takes off the last bits, so that 32 degF is 0 degC and not a little more.
    return np.round(values * (old.scale / new.scale) + (old.offset - new.offset) / new.scale, 12), goal
