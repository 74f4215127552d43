"""Column names: one spelling for each, the usual names of the key columns, and patterns."""

import fnmatch
import functools
import re
import unicodedata
from collections.abc import Iterable

import pandas as pd

from exframe.data.tables.header import known_unit
from exframe.errors import ExframeError, some, suggest

KEYS = ("station", "time", "lead", "member", "threshold", "tail")
POSITION = ("lat", "lon", "altitude")

# For each of our names, the others that it goes by, best first.
ALIASES = {
    "station": (
        *("station_id", "stationid", "stations_id", "station_code", "station_number", "stn", "stid", "site"),
        *("site_id", "number_sta", "num_poste", "station_name"),
    ),
    "lat": ("latitude", "station_latitude"),
    "lon": ("longitude", "long", "lng", "station_longitude"),
    "altitude": ("elevation", "alt", "alti", "elev", "station_altitude"),
    "lead": ("lead_time", "leadtime", "lead_hours", "forecast_hour"),
    "member": ("realization", "ensemble_member"),
}
STAMPS = (
    *("time", "datetime", "date_time", "date/time", "timestamp", "time_utc", "time_(utc)", "datetime_utc"),
    *("issue_time", "init_time", "forecast_reference_time", "yyyymmddhh", "yyyymmddhhmm", "mess_datum"),
    *("aaaammjjhh", "aaaammjj"),
    *("date", "dates", "yyyymmdd", "datum", "fecha"),
)
CLOCKS = ("hour", "hh", "hr", "hhmm", "hour_utc", "uur", "heure", "hora", "stunde", "uhrzeit")
# These may hold whole times or only times of day.
MAYBE_CLOCKS = ("time", "time_utc", "time_(utc)", "time_of_day")
CALENDARS = (("year", "month", "day"), ("yyyy", "mm", "dd"), ("year", "mo", "dy"))
TIME_PARTS = frozenset(
    (*STAMPS, *CLOCKS, *MAYBE_CLOCKS, *(name for names in CALENDARS for name in names), "minute", "valid_time")
)
KNOWN = frozenset((*KEYS, *POSITION, *TIME_PARTS, *(name for names in ALIASES.values() for name in names)))

_STATION = r"stations?|stn|stasjon|estac(ion|ao)|stazione|post[eo]|stacj[ai]|(havainto)?asema|지점|地点"
# What services call the columns that the aliases miss, and the facts above a header. For `folded` names.
_ROLES = {
    "station": rf"(.*_)?({_STATION}|sta|climate|klimat|wmo|wigos|icao|src|location|site)_?"
    r"(id|ident\w*|no|nr|num|number|nummer|code|abbr)|indicativo|fmisid|codigo|icao|wmo"
    rf"|(id|no|nr|num|numer|numero|code?|codigo|cd|kod)_(de_)?({_STATION}|sta|omm|wmo)",
    "station_name": rf"(observation_|weather_)?({_STATION}|site)(_?(name|namn|navn|naam))?"
    rf"|(nom|nome|nombre|name)_(de_)?({_STATION}|usuel)",
    "lat": r"(station_)?(lat|latitude?|latitudine|(geo)?breite|breedte|breddegrad)(_(deg\w*|dd|n|north|to_.*))?",
    "lon": r"(station_)?(lon|longitude?|longitudine|(geo)?la?enge|(geo)?lange|lengdegrad)(_(deg\w*|dd|e|east|to_.*))?",
    "altitude": r"(station_)?(altitude?|altitudine|elevation|elev|alt)(_m(asl)?)?|station_height(_masl)?|height_sta"
    r"|stationshoe?he|hojd",
    "variable": r"(observed_)?(variable|var|parameter|param|parametre|parametro|element|datatype|quantity)"
    r"(_?(id|name))?",
    "value": r"(data_|obs_|observation_|observed_)?(value|val)|(mess)?wert|valeur|valore?|waarde|verdi|varde",
    "unit": r"units?|einheit|unite|unidade?|enhet",
    "zone": r"time_?zone|tz(_cd|_code)?|zeitzone|fuseau_horaire|tidszon|aikavyohyke|zona_horaria",
    "offset": r"(utc|gmt|tz|time_?zone)_?offset(_(s|sec|seconds|min|minutes|h|hours))?",
}
_MAYBE_STATION = re.compile(
    rf"id|.*_id|id_.*|(source|sensor|device|gauge|buoy)id|idsensore?|wban(no)?|({_STATION})_\w+|(\w+_)?"
    r"(name|location|place|city|town|airport|gauge|buoy|sensor|ort|navn|namn|naam|nom|nombre|nome)"
)


def normal_name(name: object) -> str:
    """A name as tables have it here: in lower case, without outer spaces or `#`, and with `_` for inner spaces."""
    text = unicodedata.normalize("NFKC", str(name)).replace("\ufeff", "").strip().lstrip("#").strip(" \t\"'")
    return "_".join(text.lower().split())


def bare_name(name: str) -> str:
    """A normal name without what it adds in brackets, and without a unit after a comma."""
    name = re.sub(r"_?[(\[].*", "", name) or name
    start, comma, end = name.rpartition(",_")
    return start if comma and start and known_unit(end) else name


def folded(name: str) -> str:
    """A name in lower case without accents and brackets, and with `_` between its words."""
    letters = "".join(c for c in unicodedata.normalize("NFKD", normal_name(name)) if not unicodedata.combining(c))
    return re.sub(r"[\W_]+", "_", bare_name(unicodedata.normalize("NFC", letters))).strip("_")


@functools.lru_cache(4096)
def role_of(name: str) -> str | None:
    """The key of `_ROLES` that a name stands for, in any of the languages known there."""
    words = folded(name[:100])
    return next((role for role, pattern in _ROLES.items() if re.fullmatch(pattern, words)), None)


def may_name_station(name: str) -> bool:
    """Whether a name may be that of the station, or of anything else. It counts if nothing else tells rows apart."""
    return role_of(name) not in ("variable", "unit") and _MAYBE_STATION.fullmatch(folded(name[:100])) is not None


def matching(pattern: object, names: Iterable[str]) -> list[str]:
    """The names that one name or glob stands for. A name that exists is never taken as a glob."""
    names, wanted = list(names), normal_name(pattern)
    if wanted in names:
        return [wanted]
    ours = [name for name, aliases in {**ALIASES, "time": STAMPS}.items() if wanted in aliases and name in names]
    bare = [name for name in names if bare_name(name) == wanted]
    return ours or [name for name in names if fnmatch.fnmatchcase(name, wanted)] or (bare if len(bare) == 1 else [])


def match(patterns: str | Iterable[str], frame: pd.DataFrame, setting: str) -> list[str]:
    """The columns that names or globs stand for, each once. `setting` is for the error."""
    unreadable = frame.attrs.get("unreadable", {})
    found: list[str] = []
    for pattern in [patterns] if isinstance(patterns, str) else patterns:
        names = matching(pattern, [*frame.columns, *unreadable])
        if not names:
            known = dict.fromkeys([*frame.columns, *frame.attrs.get("columns", ())])
            raise ExframeError(
                f"{setting}: {some(frame.attrs.get('files', ['the table']), 2)} has no column '{pattern}'. "
                f"{suggest(pattern, known).rstrip()} The columns setting renames one, as {{ours: theirs}}."
            )
        for name in names:
            if name in unreadable:
                raise ExframeError(unreadable[name])
        found += names
    return list(dict.fromkeys(found))


def variables(frame: pd.DataFrame) -> list[str]:
    """The columns of numbers that are not keys, positions or parts of the date."""
    others = {*KEYS, *POSITION, *ALIASES["station"], *STAMPS, *CLOCKS, *MAYBE_CLOCKS, *CALENDARS[0], "minute"}
    return [name for name in frame.columns if name not in others and frame[name].dtype.kind == "f"]
