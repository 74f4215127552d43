"""Column names: one spelling for each, the usual names of the key columns, and patterns."""

import fnmatch
import unicodedata
from collections.abc import Iterable, Mapping, Sequence

import pandas as pd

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


def normal_name(name: object) -> str:
    """A name as tables have it here: in lower case, without outer spaces or `#`, and with `_` for inner spaces."""
    text = unicodedata.normalize("NFKC", str(name)).replace("\ufeff", "").strip().lstrip("#").strip(" \t\"'")
    return "_".join(text.lower().split())


def _our_names(header: Sequence[str], columns: Mapping[str, str]) -> list[str]:
    """Our name for each column of a file, after the `columns` setting and the aliases. Empty means unused."""
    theirs = [normal_name(name) for name in header]
    exact = [name.strip() for name in header]
    renamed: dict[int, str] = {}
    for ours, name in columns.items():
        if name in exact:
            renamed[exact.index(name)] = ours
        elif theirs.count(normal_name(name)) == 1:
            renamed[theirs.index(normal_name(name))] = ours
    # With `{time: date}`, the file's own time column may hold the hours.
    displaced = {name: "time_of_day" if name == "time" else "" for name in renamed.values()}
    names = [renamed.get(index, displaced.get(name, name)) for index, name in enumerate(theirs)]
    for ours, aliases in ALIASES.items():
        free = [names.index(name) for name in aliases if name in names and name not in columns]
        if free and ours not in names:
            names[free[0]] = ours
    return names


class Namer:
    """Gives one file's columns our names, and chooses those to read.

    After the call, `found` has the names of all its columns, and `twice` those that several of them share.
    """

    def __init__(self, columns: Mapping[str, str], require: Sequence[str], keep: Sequence[str] | None) -> None:
        self.columns = {normal_name(ours): str(theirs) for ours, theirs in columns.items()}
        self.patterns = None if keep is None else [*keep, *require]
        self.renamed = {normal_name(name) for name in columns.values()}
        self.expected = {*self.renamed, *map(normal_name, [*require, *(keep or ())])}
        self.found: list[str] = []
        self.twice: list[str] = []

    def __call__(self, header: Sequence[str]) -> list[str]:
        """Our name for each column, or "" if it is to stay unread."""
        names = _our_names(header, self.columns)
        self.found = list(dict.fromkeys(filter(None, names)))
        wanted = {*KEYS, *POSITION, *TIME_PARTS, *self.asked_for()}
        self.twice = [name for name in self.found if name in wanted and names.count(name) > 1]
        return [name if name in wanted and name not in self.twice else "" for name in names]

    def asked_for(self) -> list[str]:
        """The file's columns that the caller wants."""
        if self.patterns is None:
            return self.found
        return [name for pattern in self.patterns for name in matching(pattern, self.found)]


def matching(pattern: object, names: Iterable[str]) -> list[str]:
    """The names that one name or glob stands for. A name that exists is never taken as a glob."""
    names, wanted = list(names), normal_name(pattern)
    if wanted in names:
        return [wanted]
    ours = [name for name, aliases in {**ALIASES, "time": STAMPS}.items() if wanted in aliases and name in names]
    return ours or [name for name in names if fnmatch.fnmatchcase(name, wanted)]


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
