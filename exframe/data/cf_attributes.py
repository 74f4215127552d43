"""A `Variable` in the terms of the CF conventions, for the files that exframe writes."""

import re

import numpy as np

from exframe.data.units import Unit, parse_unit
from exframe.data.variable import Variable, words

CELL_METHODS = {"sum": "sum", "mean": "mean", "max": "maximum", "min": "minimum"}
_BASES = {"speed": "m s-1", "temperature": "K", "length": "m", "pressure": "Pa", "share": "1"}
# For spellings that UDUNITS would refuse or misread: to it, kt is a kilotonne and C a coulomb.
_USUAL = ("m s-1", "km h-1", "knot", "mile h-1", "K", "degC", "degF", "mm", "m", "inch", "hPa", "mm h-1", "1")
# By the variable's kind and its unit's, the first standard name whose pattern is found in its name.
_STANDARD = {
    ("speed", "speed"): {
        r"gust|rafale|^(fx|fg|i?\d+fg|vmax|gst)": "wind_speed_of_gust",
        r"[wv]ind|vent|wspd|^(ff|fh|ws|si|\d+si|sknt|sped)": "wind_speed",
    },
    ("temperature", "temperature"): {
        r"dew|^(td|2d|d2m)": "dew_point_temperature",
        r"^(air_)?(te?mp(erature)?|t2m?|2t|t|tas|t?(as)?(max|min)|tavg|t[xng])(_(max|min|mean)(_\w+h)?)?$": (
            "air_temperature"
        ),
    },
    ("rain", "length"): {r"^(?!.*snow)": "lwe_thickness_of_precipitation_amount"},
    ("rain", "speed"): {r"^(?!.*snow)": "lwe_precipitation_rate"},
}


def cf_attributes(variable: Variable) -> dict[str, str]:
    """`units` that UDUNITS reads rightly, and a `standard_name` where kind, unit and name leave no doubt."""
    unit = parse_unit(variable.unit)
    if unit is None:
        key = "units" if _is_udunits(variable.unit) else "stated_units"
        return {key: variable.unit} if variable.unit else {}
    found = {"units": _spelling(variable.unit, unit)}
    if unit.kind == "temperature":
        found["units_metadata"] = "temperature: on_scale"
    for pattern, name in _STANDARD.get((variable.kind, unit.kind), {}).items():
        if re.search(pattern, words(variable.name)):
            return found | {"standard_name": name}
    return found


def _spelling(text: str, unit: Unit) -> str:
    from cf_units import Unit as Udunit

    base, probe = _BASES[unit.kind], np.array([0.0, 1.0])
    for spelling in (text, *_USUAL):
        alike = _is_udunits(spelling) and Udunit(spelling).is_convertible(base)
        if alike and np.allclose(Udunit(spelling).convert(probe, base), unit.scale * probe + unit.offset, 1e-6, 0):
            return spelling
    return f"{unit.scale:.10g} {base}" + (f" @ {unit.offset / unit.scale:.10g}" if unit.offset else "")


def _is_udunits(text: str) -> bool:
    from cf_units import Unit as Udunit
    from cf_units import suppress_errors

    try:
        with suppress_errors():
            return Udunit(text).is_udunits()
    except ValueError:
        return False
