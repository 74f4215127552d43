"""The variables of Collard et al.'s Table 1: their names in each archive, and their units."""

import re
from dataclasses import dataclass, field

from exframe.errors import ExframeError

TEMPERATURE, MASK, INSOLATION = "2m_temperature", "land_sea_mask", "insolation"
WINDS = ("u_component_of_wind", "v_component_of_wind")


@dataclass(frozen=True)
class Variable:
    """`conversions` maps each accepted spelling of units, as `_plain` leaves it, to a factor and an offset."""

    other_names: tuple[str, ...]
    on_levels: bool
    conversions: dict[str, tuple[float, float]] = field(default_factory=dict)


def _same(*spellings: str) -> dict[str, tuple[float, float]]:
    return dict.fromkeys(spellings, (1.0, 0.0))


_SPEED = _same("ms-1", "m/s")
_CELSIUS = dict.fromkeys(("c", "degc", "°c", "celsius", "degreecelsius", "degreescelsius"), (1.0, 273.15))
_HEIGHT = dict.fromkeys(("m", "gpm"), (9.80665, 0.0))

# By WeatherBench 2's names, in its units. The other names are those of the CDS and of NCEP.
TABLE = {
    TEMPERATURE: Variable(("t2m", "2t"), False, _same("k", "degk", "kelvin") | _CELSIUS),
    "geopotential": Variable(("z", "hgt"), True, _same("m2s-2", "m2/s2") | _HEIGHT),
    WINDS[0]: Variable(("u", "uwnd"), True, _SPEED),
    WINDS[1]: Variable(("v", "vwnd"), True, _SPEED),
    "wind_speed": Variable(("ws",), True, _SPEED),
    "vorticity": Variable(("vo",), True, _same("s-1", "1/s")),
    "specific_humidity": Variable(
        ("q", "shum"), True, _same("kgkg-1", "kg/kg", "1") | dict.fromkeys(("gkg-1", "g/kg"), (1e-3, 0.0))
    ),
    INSOLATION: Variable((), False),
    "volumetric_soil_water_layer_1": Variable(("swvl1",), False, _same("m3m-3", "m3/m3", "1")),
    MASK: Variable(("lsm",), False, _same("(0-1)", "0-1", "1") | {"%": (0.01, 0.0)}),
}
_NAMES = {other: name for name, variable in TABLE.items() for other in (name, *variable.other_names)}


def standard_name(name: str) -> str:
    """A variable's name in `TABLE`, or else its own."""
    return _NAMES.get(name.lower(), name)


def conversion(name: str, units: str, source: str) -> tuple[float, float]:
    """The factor and the offset that give our units. A variable without units is taken to have them."""
    if name not in TABLE or not units:
        return 1.0, 0.0
    known = TABLE[name].conversions
    if _plain(units) not in known:
        raise ExframeError(f"{source} gives {name} in '{units}'. Convert it to {next(iter(known))}.")
    return known[_plain(units)]


def _plain(units: str) -> str:
    return re.sub(r"[\s*^_.]", "", units.lower())
