"""What the lines above a header say: the station, its position, the time zone, and a legend of the columns."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field

from exframe.data.tables.cells import degrees, is_value
from exframe.data.tables.header import known_unit, unit_in, zone_in, zone_named
from exframe.data.tables.layout import split
from exframe.data.tables.names import POSITION, normal_name, role_of
from exframe.data.tables.options import PADDED

_FOOT = 0.3048
_MOST_LINES = 3000
_LONGEST = 500
_SITE = ("station", "station_name", "offset", "zone", *POSITION)


@dataclass
class Preamble:
    """`sites` holds one dict for each station that is described, with any of `station`, `zone` and the position."""

    sites: list[dict[str, str | float]] = field(default_factory=list)
    units: dict[str, str] = field(default_factory=dict)
    descriptions: dict[str, str] = field(default_factory=dict)


def read_preamble(lines: Sequence[str], delimiter: str, names: Collection[str]) -> Preamble:
    """Facts stand in small tables, or as a key and its value. `names` are the normal names of the file's columns."""
    lines = [line[:_LONGEST].strip().lstrip("#").strip() for line in lines[-_MOST_LINES:]]
    rows = [
        re.split(r"\s{2,}", line) if delimiter == PADDED or delimiter not in line else split(line, delimiter)
        for line in lines
    ]
    preamble, records = Preamble(), list[list[tuple[str, str]]]()
    shared: list[tuple[str, str]] = []
    keys: list[str] = []
    for line, row in zip(lines, rows, strict=True):
        if keys and len(row) >= len(keys) and any(map(is_value, row)):
            records.append(list(zip(keys, row, strict=False)))
            continue
        is_table = sum(_key(cell) is not None for cell in row) > 1 and not any(map(is_value, row))
        keys = list(filter(None, row)) if is_table and not row[0].endswith(":") else []
        if not keys and not _legend(line, row, names, preamble):
            shared += _pairs(line, row, delimiter)
    preamble.sites = _sites(shared, records)
    return preamble


def _legend(line: str, row: list[str], names: Collection[str], preamble: Preamble) -> bool:
    """Take a line that explains a column, as `FH = mean wind (in 0.1 m/s)` does, or a row with its name and unit."""
    found = re.fullmatch(r"(?:\d+-\d+ +)?([^:=]+?)(?:\s*[:=]|\s{2})[\s-]*(.+)", line)
    if found and (name := normal_name(found[1])) in names and _key(name) is None:
        preamble.descriptions[name], preamble.units[name] = found[2][:80], unit_in(found[2])
        return True
    for at, name in enumerate(map(normal_name, row[:2])):
        if name in names and _key(name) is None and (unit := known_unit(next(filter(None, row[:at:-1]), ""))):
            preamble.units[name] = unit
            return True
    return False


def _key(text: str) -> str | None:
    role = role_of(text)
    return role if role in _SITE else None


def _pairs(line: str, row: list[str], delimiter: str) -> Iterator[tuple[str, str]]:
    """The keys and values of one line: `key;value`, `key: value`, or several of them, as in `Lat 51.5 Lon -0.4`."""
    for at, cell in enumerate(row):
        key, value = re.fullmatch(r"([^:=]*)[:=]?\s*(.*)", cell, re.S).groups()  # type: ignore[union-attr]
        yield key, value or next(iter(row[at + 1 :]), "")
    if len(row) < 2 or delimiter not in line:
        yield from re.findall(r"^([^:=]*)[:=]\s*(.*)", line)
    yield from re.findall(r"\b(time ?zone)\s*(?:->|[:=])\s*([\w/+:-]+)", line, re.I)
    angles = re.findall(r"[-+]?\d+\.\d+", line)
    if re.match(r"(location|coordinates|position)\b", line, re.I) and len(angles) == 2 and "lon" not in line.lower():
        yield from zip(("lat", "lon"), angles, strict=True)
    number = r"[-+]?\d+\.\d+" if delimiter == "," else r"[-+]?\d+[.,]\d+"
    yield from re.findall(rf"\b(lat|lon|latitude|longitude)[\s:=]+({number}(?: ?°)?(?: ?[NSEW]\b)?)", line, re.I)
    if re.search(r"\b(all )?times? (are|is|in)\b", line, re.I) and (zone := zone_in(line)):
        yield "timezone", zone


def _sites(shared: list[tuple[str, str]], records: list[list[tuple[str, str]]]) -> list[dict[str, str | float]]:
    """Records that name a station describe it. Of the others, such as a station's periods, the last counts."""
    described = [_facts(record) for record in records]
    common = _facts(shared)
    for facts in described:
        if "station" not in facts:
            common |= facts
    sites = [common | facts for facts in described if "station" in facts]
    return sites or [common][: len(common)]


def _facts(pairs: list[tuple[str, str]]) -> dict[str, str | float]:
    """What the pairs say. A key with several values says nothing."""
    values: dict[str, set[str | float]] = {}
    for text, value in pairs:
        if (key := _key(text)) and (parsed := _parsed(key, text, value.strip())) is not None:
            values.setdefault(key, set()).add(parsed)
    facts = {key: found.pop() for key, found in values.items() if len(found) == 1}
    for ours, keys in (("station", ("station", "station_name")), ("zone", ("offset", "zone"))):
        if found := [facts.pop(key) for key in keys if key in facts]:
            facts[ours] = found[0]
    return facts


def _parsed(key: str, text: str, value: str) -> str | float | None:
    if key in ("lat", "lon"):
        angle = degrees(value)
        return angle if angle is not None and abs(angle) <= (90 if key == "lat" else 360) else None
    if key == "altitude":
        found = re.fullmatch(r"([-+]?\d+(?:[.,]\d*)?)\s*(m\b.*|met.*|ft|feet)?", value, re.I)
        feet = re.search(r"\b(ft|feet)\b", f"{text} {found and found[2]}", re.I)
        return found and float(found[1].replace(",", ".")) * (_FOOT if feet else 1)
    if key in ("offset", "zone"):
        return zone_named(value) if value else None
    value = value.partition(", ")[0] if key == "station" else value
    # One letter is rather a mark of the format than a station.
    return value if len(value) > 1 or value.isdigit() else None
