"""The `reading` setting: what a file does not say about itself."""

import codecs
import dataclasses
import datetime
import re
import zoneinfo
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Self

from exframe.errors import ExframeError, refuse_unknown

PADDED = " "
_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": PADDED, "comma": ",", "semicolon": ";"}
_CHOICES = {
    "decimal": (".", ","),
    "duplicates": ("first", "last", "drop"),
    "ragged_rows": ("pad", "skip"),
    "layout": ("wide", "long", "tidy"),
}
# Hours east of Greenwich. CST, BST and IST each name several zones, so they need reading.timezone.
ZONES = {
    **dict.fromkeys(("z", "ut", "utc", "gmt", "wet"), 0),
    **{"west": 1, "cet": 1, "mez": 1, "cest": 2, "mesz": 2, "eet": 2, "eest": 3, "jst": 9, "aest": 10, "nzst": 12},
    **{"edt": -4, "est": -5, "mdt": -6, "mst": -7, "pdt": -7, "pst": -8, "cdt": -5, "akdt": -8, "akst": -9},
    **{"hst": -10, "aedt": 11, "acst": 9.5, "acdt": 10.5, "awst": 8, "nzdt": 13, "kst": 9, "hkt": 8, "sast": 2},
}


@dataclass(frozen=True)
class Reading:
    """None means "find it out, or refuse". docs/files.md explains each field."""

    encoding: str | None = None
    delimiter: str | None = None
    header_line: int | None = None
    names: tuple[str, ...] = ()
    layout: str | None = None
    ragged_rows: str | None = None
    decimal: str | None = None
    missing_text: tuple[str, ...] = ()
    time_format: str | None = None
    day_first: bool | None = None
    timezone: str | None = None
    time_bounds: bool = True
    duplicates: str | None = None
    station_pattern: str | None = None
    archive_files: str | None = None
    max_unpacked_gb: float | None = None

    @classmethod
    def of(cls, setting: Mapping[str, Any] | None) -> Self:
        """Check the user's dict."""
        given = {key: value for key, value in (setting or {}).items() if value is not None}
        refuse_unknown(given, [field.name for field in dataclasses.fields(cls)], "reading")
        lists = {key: tuple(map(str, listed(given.pop(key, ())))) for key in ("missing_text", "names")}
        if len(lists["names"]) == 1:
            raise ExframeError(f"reading.names is '{lists['names'][0]}'. List every column, as in [time, wind].")
        if isinstance(given.get("delimiter"), str):
            given["delimiter"] = _DELIMITERS.get(given["delimiter"], given["delimiter"])
        for key, value in given.items():
            if remedy := _fault(key, value):
                raise ExframeError(f"reading.{key} is {value!r}. Give {remedy}.")
        return cls(**{**given, **lists})


def listed(value: Any) -> list[Any]:
    """A setting that may be one item or a list of them."""
    return list(value) if isinstance(value, list | tuple) else [value]


def zone(name: str) -> datetime.tzinfo:
    """A zone by its IANA name, or a fixed offset east of Greenwich such as `UTC+01:00`."""
    if found := re.fullmatch(r"(?:UTC|GMT|Z)?(?:([+-])(\d\d?)(?::?(\d\d))?)?", name.strip().upper()):
        offset = datetime.timedelta(hours=int(found[2] or 0), minutes=int(found[3] or 0))
        return datetime.timezone(-offset if found[1] == "-" else offset)
    return zoneinfo.ZoneInfo(name.strip())


def _fault(key: str, value: Any) -> str | None:
    """What the setting should have been, or None if it is sound."""
    if key in _CHOICES:
        return None if value in _CHOICES[key] else " or ".join(f"'{choice}'" for choice in _CHOICES[key])
    if key in ("day_first", "time_bounds"):
        return None if isinstance(value, bool) else "true or false"
    if key == "header_line":
        return None if type(value) is int and value > 0 else "a line number, counted from 1"
    if key == "max_unpacked_gb":
        return None if type(value) in (int, float) and value > 0 else "a size in gigabytes"
    checks: dict[str, tuple[Callable[[str], object], str]] = {
        "encoding": (codecs.lookup, "an encoding such as utf-8, cp1252 or cp1251"),
        "delimiter": (lambda text: ord(text.encode("ascii")), "one character, or tab or space"),
        "timezone": (zone, "a zone such as Europe/Amsterdam, or an offset such as UTC+01:00"),
        "station_pattern": (re.compile, r"a regular expression such as 'obs_(\d+)'"),
    }
    check, remedy = checks.get(key, (str, "text"))
    try:
        check(value)
    except (LookupError, ValueError, TypeError, AttributeError, OSError, re.error):
        return remedy
    return None if isinstance(value, str) else remedy
