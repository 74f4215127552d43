"""The units of weather variables: their spellings, converting between them, and the `units` setting."""

import functools
import re
from dataclasses import dataclass

import numpy as np

from exframe.errors import ExframeError


@dataclass(frozen=True)
class Unit:
    """A value `x` in this unit is `scale * x + offset` in the SI unit of its `kind`.

    Water counts as a depth: a kilogram on a square metre is a length, and a rate of rain a speed.
    """

    kind: str
    scale: float
    offset: float = 0.0


# What services write, which UDUNITS would refuse or misread: to it, C is a coulomb and mb a millibarn.
_SPELLINGS = {
    "m/s ms-1 mps m/sec meterspersecond metrespersecond meterpersecond metrepersecond meterpersekund": Unit("speed", 1),
    "cm/s cms-1": Unit("speed", 0.01),
    "km/h kmh kmh-1 kph km/hr": Unit("speed", 1 / 3.6),
    "kt kts kn knot knots knoten": Unit("speed", 1852 / 3600),
    "mph mi/h mp/h": Unit("speed", 0.44704),
    "k kelvin degk degkelvin kelvinscale": Unit("temperature", 1),
    "c degc celsius degcelsius celsiusscale gradcelsius graderc grader ℃": Unit("temperature", 1, 273.15),
    "f degf fahrenheit degfahrenheit fahrenheitscale": Unit("temperature", 5 / 9, 459.67 * 5 / 9),
    "m meter meters metre metres mofwaterequivalent gpm": Unit("length", 1),
    "cm": Unit("length", 0.01),
    "mm kgm-2 kg/m2 l/m2 millimeter millimeters millimetre millimetres": Unit("length", 0.001),
    "in inch inches": Unit("length", 0.0254),
    "ft feet": Unit("length", 0.3048),
    "km": Unit("length", 1000),
    "pa": Unit("pressure", 1),
    "hpa mb mbar millibar millibars": Unit("pressure", 100),
    "kpa": Unit("pressure", 1000),
    "inhg": Unit("pressure", 3386.389),
    "m2s-2 m2/s2": Unit("geopotential", 1),
    "pas-1 pa/s": Unit("pressure change", 1),
    "s-1 1/s": Unit("frequency", 1),
    "kgkg-1 kg/kg m3m-3 m3/m3": Unit("ratio", 1),
    "gkg-1 g/kg": Unit("ratio", 0.001),
    "% percent": Unit("share", 0.01),
    "fraction (0-1) 0-1 proportion": Unit("share", 1),
}
_UNITS = {spelling: unit for spellings, unit in _SPELLINGS.items() for spelling in spellings.split()}
_BASES = {
    "m": Unit("length", 1),
    "kg m-2": Unit("length", 0.001),
    "m s-1": Unit("speed", 1),
    "kg m-2 s-1": Unit("speed", 0.001),
    "Pa": Unit("pressure", 1),
}
# Others mean too many things, as in temp_in or t_850_hpa. After a number, a unit is rather a threshold's.
_SUFFIX = r"(?<!\d)_(deg_?[cfk]|celsius|fahrenheit|kelvin|km/?h|kph|mph|kts?|knots|mps|m/s|mm|inch|inches)$"


@functools.cache
def parse_unit(text: str) -> Unit | None:
    """A unit such as `m s-1`, `°C`, `0.1 mm` or `kg m-2 s-1`, or None if it is not known here."""
    factor, written = re.fullmatch(r"\s*(\d+\.?\d*(?:e-?\d+)?\s)?(.*)", text, re.S).groups()  # type: ignore[union-attr]
    name = re.sub(r"degrees?|[°º]", "deg", re.sub(r"[\s_*^]", "", written.lower()).replace("²", "2"))
    unit = _UNITS.get(name) or _compound(written)
    return unit and Unit(unit.kind, unit.scale * float(factor or 1), unit.offset)


def unit_at_end(name: str) -> str:
    """The unit with which a name such as `gust_kmh` ends, or ""."""
    return found[1] if (found := re.search(_SUFFIX, name, re.I)) else ""


def same_unit(first: str, second: str) -> bool:
    """Whether two texts name one unit."""
    one, other = parse_unit(first), parse_unit(second)
    if one and other:
        return one.kind == other.kind and np.allclose((one.scale, one.offset), (other.scale, other.offset), 1e-9, 0)
    return re.sub(r"[\s*^]", "", first.lower()) == re.sub(r"[\s*^]", "", second.lower())


def change(values: np.ndarray, old: Unit, new: Unit) -> np.ndarray:
    """Values in another unit of the same kind, in double precision. 273.15 K is exactly 0 °C in any precision."""
    values = np.asarray(values)
    factor = old.scale / new.scale
    changed = values.astype(np.float64) * factor + (old.offset - new.offset) / new.scale
    return snap(changed, uncertainty(values) * factor + 4 * np.spacing(abs(old.offset - new.offset) / new.scale))


def uncertainty(values: np.ndarray) -> np.ndarray:
    """How far storing may have moved each value. Doubles that hold a single's digits count as singles."""
    with np.errstate(over="ignore", invalid="ignore"):
        single = np.abs(values).astype(np.float32)
        was_single = values.dtype.kind == "f" and (single == np.abs(values))
        return np.where(was_single, np.spacing(single) * 0.501, 4 * np.spacing(np.abs(values).astype(np.float64)))


def snap(values: np.ndarray, error: np.ndarray | float) -> np.ndarray:
    """Move each value onto a short decimal, if one lies within its `error`.

    Arithmetic on stored numbers then neither breaks a tie with a threshold nor makes one that the file rules out.
    """
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        scale = 10.0 ** np.clip(np.floor(-np.log10(2 * np.asarray(error, dtype=np.float64))), 0, 15)
        rounded = np.round(values * scale) / scale
        return np.where(np.abs(rounded - values) <= error, rounded + 0.0, values)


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
    return change(values, old, new), goal


def _compound(text: str) -> Unit | None:
    """By UDUNITS, for anything written with a product, a power or a quotient, or spelt out."""
    if len(text) > 60 or not re.search(r"[a-z].*(/|-\d| per )|met(er|re)|pascal", text, re.I):
        return None
    import cf_units

    # 'mm/3h' is an amount in three hours, which UDUNITS reads as a third of a millimetre times an hour.
    text = re.sub(r"/\s*(\d+)\s*([a-z]+)$", r"/(\1 \2)", text.strip().replace("**", ""))
    try:
        with cf_units.suppress_errors():
            unit = cf_units.Unit(text)
            base = next(base for base in _BASES if unit.is_convertible(base))
            return Unit(_BASES[base].kind, _BASES[base].scale * float(unit.convert(1.0, base)))
    except (ValueError, StopIteration):
        return None
