"""What a header says besides the names: units, the time zone, and words that tell equal names apart."""

import re
from collections.abc import Sequence

from exframe.data.tables.cells import is_value
from exframe.data.tables.options import ZONES, zone
from exframe.data.units import parse_unit

_ANGLE = re.compile(
    r"(10s|10's|10ths|tens( of)?|decenas de|deca)? ?(°|º|deg(rees?)?|degt|gr(ad|aden|ader|aus?|ados?)?)( true)?"
)
_LOCAL = re.compile(r"(?<![a-z])(lst|lt|local[e]?|lokal\w*|ortszeit|normaltid|standard)(?![a-z])")


def joined_names(names: Sequence[str], others: Sequence[Sequence[str]]) -> list[str]:
    """The names. Equal ones take the words of the `others` rows of the header, where those differ."""
    result = list(names)
    for name in {name for name in names if name and names.count(name) > 1}:
        places = [at for at, other in enumerate(names) if other == name]
        for row in others:
            words = [row[at] if at < len(row) else "" for at in places]
            if len(set(words)) > 1 and len({result[at] for at in places}) < len(places):
                for at, word in zip(places, words, strict=True):
                    result[at] = f"{word} {result[at]}".strip()
    return result


def unit_in(text: str) -> str:
    """The unit that a name or a description gives, in brackets or after "in" or a comma, or ""."""
    bracketed = re.findall(r"[(\[]\s*(?:in )?([^()\[\]]+?)\s*(?=[()\[\]])", text[:500])
    last = re.findall(r"(?:[ _](?:in|en)[ _]|, )(\S+(?: \S+)?)$", re.sub(r"\s*\(.*", "", text[:500]).strip())
    for candidate in (*bracketed, *re.findall(r"[ _](?:in|en)[ _](\S+(?: \S+)?)$", text[:500].strip()), *last):
        if unit := known_unit(candidate):
            return unit
    return ""


def known_unit(text: str) -> str:
    """The text, if it is a unit. Angles become `degree` or `10 degree`. `10 m` is a height, and no unit."""
    text = text.strip().replace("℃", "°C").replace("％", "%")
    if angle := _ANGLE.fullmatch(text.lower()):
        return "10 degree" if angle[1] else "degree"
    return text if not re.match(r"[1-9]", text) and not is_value(text) and parse_unit(text) else ""


def zone_in(text: str) -> str | None:
    """The zone that a time column's name gives, as in `Tid (UTC)` or `time UTC+1`; "" for a local time unnamed."""
    text = re.sub(r"(date|time|stamp)(?=utc|gmt)|(utc|gmt)(?=date|time)", r"\g<0> ", text.lower())
    if found := re.search(r"(?<![a-z])(?:utc|gmt)[ _]?([+-]\d\d?(?::?\d\d)?)(?!\d)", text):
        return zone_named(f"UTC{found[1]}")
    words = re.findall(r"[a-z]{3,}", re.sub("universal|zulu", "utc", text))
    if named := next((word for word in words if word in ZONES and word not in ("west", "wet")), None):
        return zone_named(named)
    return "" if _LOCAL.search(text) else None


def zone_named(text: str) -> str | None:
    """A zone's name, abbreviation, or hours or seconds east of Greenwich, as `reading.timezone` takes it, or None."""
    text = text.strip()
    if re.fullmatch(r"[-+]?[1-9]\d{3,4}(\.0*)?", text) and not float(text) % 900:
        text = str(float(text) / 3600)
    elif re.fullmatch(r"[-+]?[1-9]\d\d", text):
        # -300 may be three hours, or five in minutes.
        return None
    try:
        if text.lower() in ZONES or re.fullmatch(r"[-+]?\d\d?(\.\d+)?", text):
            minutes = round(60 * (ZONES[text.lower()] if text.lower() in ZONES else float(text)))
            text = f"UTC{'-' if minutes < 0 else '+'}{abs(minutes) // 60:02d}:{abs(minutes) % 60:02d}"
        zone(text)
    except (LookupError, ValueError, OSError):
        return None
    return text.removesuffix("+00:00") or None
