"""What a quantity is. It is decided here, once, and travels with the data; nothing downstream guesses again."""

import fnmatch
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from exframe.data.units import parse_unit
from exframe.errors import ExframeError, suggest

KINDS = ("rain", "speed", "direction", "temperature", "other")
# Beyond this lie NetCDF's and GRIB's marks for a gap, and their like, when a file does not declare them.
FILL = 1e19
# Codes for "missing", by kind. Rain, pressure and visibility can have these values.
POSITIVE_CODES = dict.fromkeys(("speed", "direction", "temperature"), (999, 999.9, 9999, 9999.9, 32767, 99999))
PERIODS = {
    "": "",
    "instant": "at an instant",
    "sum": "summed",
    "mean": "averaged",
    "max": "the maximum",
    "min": "the minimum",
    "total": "a total since the run's start",
    "rate": "a rate",
}

# The first that matches wins, on names and descriptions in lower case with _ between words.
_NAMES = {
    "other": r"power|energy|prob|flag|quality|(^|_)(type|code|run|duration|depth|cover|height|stress|shear|error)($|_)"
    r"|(^|_)(period|ind|indicator|form|days|attributes)($|_)"
    r"|component|(east|north)ward|zonal|meridional|precipitable|vertical|omega|^\d*[uv](\d*m?|wnd|grd|as|a)($|_)"
    r"|^[uvxy]_?wind|wind_?[uvxy]($|_)",
    "direction": r"(^|_|wind|^w)(direction|dir|deg)(?![a-z])|richtung|richting|riktning|retning|direc[cç]|direzione"
    r"|direção|suunta|kierunek|風向|풍향|^(dd|wd|drct|\d*wdir|d|dxy|dxi|dxi3s|dk|wdf\d|wddir|mwd|gdr|dkl\w+)\d*($|_)"
    r"|_drct$|^(dx|ddx|ddvec|wd\d+m)($|_\d)|风向",
    "temperature": r"temp(?!o)|(?<!s)tmp|dew|dwpt|chill"
    r"|^(t|td|t2m?|2t|2d|d2m|tas|tasmax|tasmin|tmax|tmin|tavg|tx|tn|tg)\d*$"
    r"|^m[xn]2t\d*$|^(tt|ttt|tmk|txk|tnk|tmed|tre\d\w+|tde\d\w+|tob)($|_)|lämpö|気温|기온|气温",
    "rain": r"(?<![a-z])rain|(?<!ter)rain($|_|fall)|pre?ci?p|pcp|snowfall|regen|neerslag|nieders|nederb"
    r"|nedb[oø]r|pluie|lluvia|chuva|pioggia|^(rr|rrr|tp|cp|lsp|pr|ppt|prate|tprate|mtpr|qpf|p\d\d[im])\d*h?$"
    r"|^(r1|rsk|rs|rws|rrr?\d+|rre\d\w+|rka\d\w+|rh24)($|_\d)|sade|opad|降水|雨量|강수|^tot_prec|^prec($|_|tot)",
    "speed": r"wind|vind|gust|wspd|(^|_)(speed|spd(\d+m\w*)?|vento?|viento|rafale)($|_)"
    r"|^(ff|fh|fx|fg|fxy|fxi|ws|sknt|sped|gst|wdsp|si|\d+si|i?\d+fg|vmax)($|_?\d)"
    r"|^(f|fm|mxspd|awnd|wsf\d|wsfg|racha|velmedia|raf|rafper|fkl\w+|fu3\w+|fve\w+)\d*$|^fx[1-9i]"
    r"|böe|rajada|tuul|puuska|風速|风速|풍속|^(ffx|fmx|fnx|wpgt)($|_\d)",
}
# Often 0 and never less, like rain. Tried last, since a temperature may be named for its radiation shield.
_NO_RAIN = (
    r"radiat|radiac|irrad|solar|sunsh|strahlung|straling|rayonn|illum|cloud|lightning"
    r"|(^|_)(ghi|dni|dhi|srad|uvi?|w_m_?2)($|_)"
)
# Rain over so many hours. Bare numbers count only where services are known to use them: tp1 may be a member.
_HOURS = r"^rrr?(3|6|12|24)$|^p(01|03|06|12|24)[im]$|(?<![\d_])_?(?<!\d)([1-9]\d?)_?h(?:rs?|ours?)?$"
_TOTAL = r"since|cumul|(^|_)(acc|accum\w*|cum|counter|today|daily)($|_)|dailyrain|seit|depuis"
_PAST = r"(?:past|last|previous) ([1-9]\d?) ?h"
# The kinds that a unit of each dimension allows.
_ALLOWED = {"length": ("rain",), "speed": ("speed", "rain"), "temperature": ("temperature",)}
# In m/s. Units of rain's rate, such as mm/h or kg m-2 s-1, are at most this; those of wind are larger.
_RATE_SCALE = 0.001
# Calms are up to about 6 % of wind readings; even three-day totals in a wet climate are dry more often than this.
_DRY_SHARE = 0.1


@dataclass(frozen=True)
class Variable:
    """A quantity's `kind` (one of `KINDS`), its unit, its bounds and its period.

    `lower` and `upper` are None where it has no bound. `period` is one of `PERIODS`, empty if nothing tells, and
    `hours` the span of a sum, mean, maximum or minimum, which ends at the value's time. A total with `hours` starts
    again after so many. `evidence` says why.
    """

    name: str
    kind: str = "other"
    unit: str = ""
    lower: float | None = None
    upper: float | None = None
    period: str = ""
    hours: float | None = None
    evidence: tuple[str, ...] = ()

    @classmethod
    def decide(
        cls,
        name: str,
        unit: str = "",
        *,
        description: str = "",
        values: np.ndarray | None = None,
        kinds: Mapping[str, str] | None = None,
    ) -> Self:
        """From the user's `kinds` (by name or glob), else the file's `description` and unit, else the name.

        `values`, of the training part alone where something is fitted, come last.
        """
        kind, evidence = _kind(name, unit, description, kinds)
        lower, upper = {"rain": (0.0, None), "speed": (0.0, None), "direction": (0.0, 360.0)}.get(kind, (None, None))
        parsed = parse_unit(unit)
        period = "rate" if kind == "rain" and parsed and parsed.kind == "speed" else ""
        variable = cls(name, kind, unit, lower, upper, period, None, (evidence,) if evidence else ())
        if kind == "rain" and not period and (hours := re.search(_HOURS, words(name)) or re.search(_PAST, description)):
            variable = variable.over("sum", float(next(filter(None, hours.groups()))), "the hours that it is named for")
        return variable if values is None else variable.seen(values)

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Self:
        """The inverse of `dataclasses.asdict`, also after JSON."""
        fields: dict[str, Any] = {**stored, "evidence": tuple(stored["evidence"])}
        return cls(**fields)

    def seen(self, values: np.ndarray) -> Self:
        """With what the values add: the kind, if nothing else told it, and bounds."""
        values = np.asarray(values)
        values = values[np.isfinite(values)]
        if not len(values):
            return self
        low, high = float(values.min()), float(values.max())
        if self.unit.endswith("degree") and not self.evidence:
            angles = values[np.abs(values) <= (turn := 36 if self.unit == "10 degree" else 360)]
            if len(angles) > 0.7 * len(values) and np.ptp(angles) > turn / 2 and angles.max() >= 0.9 * turn:
                return replace(self, kind="direction", lower=0.0, upper=360.0).because("angles all round the compass")
        if low < 0:
            if self.evidence[:1] == (f"its unit {self.unit}",) and self.kind == "speed":
                return replace(self, kind="other", lower=None, evidence=("its negative values",))
            return replace(self, lower=None)
        if self.kind != "other":
            return self
        parsed = parse_unit(self.unit)
        whole = 1 / parsed.scale if parsed and parsed.kind == "share" else 1.0
        if 0.9 * whole <= high <= whole and (whole > 1 or low <= 0.1):
            return replace(self, lower=0.0, upper=whole).because(f"values from 0 to {whole:g}")
        if np.count_nonzero(values == 0) < _DRY_SHARE * len(values) or not high:
            return self
        told = self.evidence or (parsed and parsed.kind != "length")
        return replace(self, kind="other" if told else "rain", lower=0.0).because("values that are often 0, never less")

    @property
    def named_as_total(self) -> bool:
        """Whether it is rain whose name speaks of a running total. Some services call any amount an accumulation."""
        return self.kind == "rain" and not self.period and re.search(_TOTAL, words(self.name)) is not None

    def over(self, period: str, hours: float | None, evidence: str = "") -> Self:
        """With this period, and the reason for it."""
        return replace(self, period=period, hours=hours).because(evidence)

    def because(self, evidence: str) -> Self:
        """With one more reason."""
        return replace(self, evidence=tuple(dict.fromkeys(filter(None, (*self.evidence, evidence)))))

    def __str__(self) -> str:
        """The one line that `inspect` and `verify` print."""
        period = PERIODS[self.period] + (f" over {self.hours:g} h" if self.hours and self.period else "")
        if self.period == "total" and self.hours:
            period = f"a total that starts again every {self.hours:g} h"
        bounds = f"{self.lower:g} to {self.upper:g}" if self.lower is not None and self.upper is not None else ""
        facts = ", ".join(filter(None, [self.kind, f"in {self.unit}" if self.unit else "no unit", bounds, period]))
        return f"{self.name}: {facts} (from {'; '.join(self.evidence) or 'no evidence of its kind'})."


def check_kinds(kinds: Mapping[str, str] | None) -> dict[str, str]:
    """The `kinds` setting, or an error that says what is wrong with it."""
    if kinds is not None and not isinstance(kinds, Mapping):
        raise ExframeError(f"kinds is {kinds!r}. Give it by variable, as in {{rr: rain}}.")
    for name, kind in (kinds or {}).items():
        if kind not in KINDS:
            raise ExframeError(f"kinds says that {name} is '{kind}'. {suggest(kind, KINDS)}")
    return {str(name): kind for name, kind in (kinds or {}).items()}


def words(text: str) -> str:
    """A name or description in lower case, with _ between its words."""
    return re.sub(r"[\W_]+", "_", text.lower()).strip("_")


def _kind(name: str, unit: str, description: str, kinds: Mapping[str, str] | None) -> tuple[str, str]:
    given = check_kinds(kinds)
    # As in every setting, what a name adds in brackets may be left out.
    spellings = words(name), words(re.split(r"[(\[]", name)[0])
    for pattern in sorted(given, key=lambda pattern: [words(pattern) != spelling for spelling in spellings]):
        if words(pattern) in filter(None, spellings) or fnmatch.fnmatchcase(name.lower(), pattern.lower()):
            return given[pattern], "the setting kinds"
    parsed = parse_unit(unit)
    allowed = ("other", *_ALLOWED.get(parsed.kind, ())) if parsed else KINDS
    if parsed and parsed.kind == "speed" and parsed.scale <= _RATE_SCALE:
        allowed = ("other", "rain")
    for text, evidence in ((description, f"its description '{description}'"), (name, "its name")):
        for kind, pattern in _NAMES.items():
            if kind in allowed and re.search(pattern, words(text)):
                return kind, evidence
    if parsed and len(allowed) > 1 and (parsed.kind != "length" or parsed.scale <= _RATE_SCALE):
        return allowed[1], f"its unit {unit}"
    return "other", "its name" if re.search(_NO_RAIN, words(f"{name} {description}")) else ""
