"""The variables of Collard et al.'s Table 1, and what ERA5's files leave unsaid about the others."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from exframe.data.fields.part import Part
from exframe.data.units import parse_unit

TEMPERATURE, MASK, INSOLATION = "2m_temperature", "land_sea_mask", "insolation"
WINDS = ("u_component_of_wind", "v_component_of_wind")
DAY = 86400


class Listed(NamedTuple):
    """A variable of the table, with the unit in which it is used."""

    other_names: tuple[str, ...]
    on_levels: bool
    unit: str


# By WeatherBench 2's names, in its units. The other names are those of the CDS and of NCEP.
TABLE = {
    TEMPERATURE: Listed(("t2m", "2t"), False, "K"),
    "geopotential": Listed(("z", "hgt", "gh"), True, "m2 s-2"),
    WINDS[0]: Listed(("u", "uwnd"), True, "m s-1"),
    WINDS[1]: Listed(("v", "vwnd"), True, "m s-1"),
    "wind_speed": Listed(("ws",), True, "m s-1"),
    "vorticity": Listed(("vo",), True, "s-1"),
    "specific_humidity": Listed(("q", "shum"), True, "kg kg-1"),
    INSOLATION: Listed((), False, ""),
    "volumetric_soil_water_layer_1": Listed(("swvl1",), False, "m3 m-3"),
    MASK: Listed(("lsm",), False, "fraction"),
}
NAMES = {other: name for name, variable in TABLE.items() for other in (name, *variable.other_names)}
# The CDS's older files do not say which variables cover the time since the step before.
_PERIODS = {
    "accumulated": r"tp|cp|lsp|sf|csf|lsf|e|es|pev|s{0,2}ro|smlt|s[st]rd?c?|t[st]rc?|tisr|s[sl]hf|[fc]dir|uvb",
    "mean": r"avg_\w+|m(t|c|ls)pr|ms[dn]\w*[sl]wrf\w*|mtdwswrf|mtn[sl]wrf\w*",
    "max": r"mx2t|mxtpr|fg10|10fg",
    "min": r"mn2t|mntpr",
}
_GRAVITY = 9.80665


def usual_name(name: str) -> str:
    """A variable's name in `TABLE`, or else its own."""
    return NAMES.get(name.lower(), name)


def with_unit(part: Part, name: str) -> Part:
    """A variable of the table has the table's unit unless it states one. A geopotential may be given as a height."""
    if name not in TABLE:
        return part
    unit = part.unit if part.unit not in ("", "1") else "m" if part.names[0] in ("hgt", "gh") else TABLE[name].unit
    if name == "geopotential" and (height := parse_unit(unit)) and height.kind == "length":
        unit = f"{_GRAVITY * height.scale} {TABLE[name].unit}"
    return replace(part, unit=unit, names=(*part.names, name))


def with_period(part: Part, total: bool | None) -> Part:
    """With the period that ERA5 gives a variable of this name. A `total` starts at 00 UTC, as in ERA5-Land."""
    if total:
        times = part.times._replace(span=(part.times.valid - 1) % DAY + 1)
        return replace(part, period="sum", evidence="the setting accumulated", times=times)
    known = next((period for period, names in _PERIODS.items() if re.fullmatch(names, part.names[0], re.I)), "")
    if known and not part.period:
        return replace(part, period=known, evidence="its name in ERA5")
    # Some archives give an instant two equal bounds.
    return part if part.times.span.any() else replace(part, times=part.times._replace(span=part.times.span * np.nan))
