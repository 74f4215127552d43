"""Station ids: one spelling for each, and ids for files that hold one station and do not name it."""

import itertools
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from pathlib import PurePath

import numpy as np
import pandas as pd

from exframe.data.tables.names import KEYS, variables
from exframe.data.tables.sheet import Sheet, distinct
from exframe.errors import ExframeError, some


def take_labels(sheet: Sheet, name: str) -> pd.Categorical:
    """A column as text, with its leading zeros. It leaves the sheet."""
    text, rows = distinct(sheet.cells[name])
    labels = [re.sub(r"^(\d+)\.0$", r"\1", unicodedata.normalize("NFC", label)) for label in text.tolist()]
    if name == "station":
        sheet.refuse(
            name, np.array([not label for label in labels])[rows], "leaves the row without a station. Fill it in."
        )
    del sheet.cells[name]
    return pd.Categorical(pd.Index(labels, dtype=str)).take(rows)


def loosely(station: str) -> str:
    """An id without what spreadsheets and typists change: leading zeros, letter case, wide letters, a full stop."""
    station = unicodedata.normalize("NFKC", station).rstrip(".")
    return station.lstrip("0").casefold() if station.isdigit() else station.casefold()


def recognise(stations: Iterable[str], known: Sequence[str]) -> dict[str, str]:
    """For each station that is `known` under another spelling, and under just one, that spelling."""
    stations, spellings = set(stations), dict[str, list[str]]()
    for name in known:
        spellings.setdefault(loosely(name), []).append(name)
    found = {name: spellings.get(loosely(name), []) for name in stations}
    return {name: same[0] for name, same in found.items() if len(same) == 1 and same[0] not in stations}


def within(text: str, known: Sequence[str]) -> str | None:
    """The one known id that is a whole word of a file's name. If one id contains another, the longer counts."""
    found = [
        name for name in known if re.search(rf"(?<![^\W_])0*{re.escape(loosely(name))}(?![^\W_])", text.casefold())
    ]
    found = [name for name in found if not any(name != other and name in other for other in found)]
    return found[0] if len(found) == 1 else None


def name_files(
    frames: dict[str, pd.DataFrame], stated: Mapping[str, str], pattern: str | None, known: Sequence[str]
) -> tuple[dict[str, str], list[str]]:
    """A station for the files without a station column, if they state one or their names tell it; and notes."""
    unnamed = {file: frame for file, frame in frames.items() if "station" not in frame and "time" in frame}
    if pattern or not unnamed:
        return {file: _search(str(pattern), file) for file in unnamed}, []
    names = stems(list(unnamed))
    told = {file: stated[file] for file in unnamed if file in stated}
    recognised = {
        file: told[file]
        if told.get(file) in known
        else within(names[file], known) or within(PurePath(file).parent.name, known)
        for file in unnamed
    }
    if len(told) == len(unnamed):
        return {
            file: names[file] if names[file] in known and told[file] not in known else told[file] for file in told
        }, []
    if len(known) > 1 and any(recognised.values()):
        return {file: recognised[file] or told.get(file) or names[file] for file in unnamed}, []
    if len(unnamed) < len(frames):
        raise ExframeError(
            f"{next(file for file in unnamed if file not in told)} has no station column, but other files have one. "
            "Add it, or take it from the file's name with reading.station_pattern."
        )
    if _overlap(list(unnamed.values())):
        names = _without_periods(unnamed, names) or names
        listing = some(dict.fromkeys(names.values()))
        return names, [f"Each file is one station, named after it: {listing}. reading.station_pattern changes that."]
    remedy = "If each is a station, set reading.station_pattern."
    return {}, [f"The {len(unnamed)} files have no station column and were read as one site. {remedy}"][
        : len(unnamed) - 1
    ]


def spell_alike(found: Iterable[str], known: Sequence[str]) -> tuple[dict[str, str], list[str]]:
    """Each id that was found under its known spelling, and a note on ids that look like one another."""
    found = list(dict.fromkeys(found))
    spellings = {name: name for name in found} | recognise(found, known)
    alike: dict[str, list[str]] = {}
    for station in dict.fromkeys(spellings.values()):
        alike.setdefault(loosely(station), []).append(station)
    twins = [" and ".join(ids) for ids in alike.values() if len(ids) > 1]
    return spellings, [f"These ids count as different stations: {some(twins)}. If they are one, spell them alike."][
        : len(twins)
    ]


def _search(pattern: str, file: str) -> str:
    path = PurePath(file)
    if found := re.search(pattern, path.name) or re.search(pattern, path.as_posix()):
        return found[1 if found.re.groups else 0]
    raise ExframeError(f"reading.station_pattern '{pattern}' does not fit the name of {file}. Mend it.")


def stems(files: list[str]) -> dict[str, str]:
    """The files' names without suffixes, or their folders' if the names are all the same."""
    short = {file: re.sub(r"(\.[A-Za-z][A-Za-z0-9]{1,6}){1,2}$", "", PurePath(file).name) for file in files}
    if len(files) > 1 and len(set(short.values())) == 1:
        return {file: PurePath(file).parent.name for file in files}
    return {file: unicodedata.normalize("NFC", stem) for file, stem in short.items()}


def _without_periods(frames: dict[str, pd.DataFrame], names: dict[str, str]) -> dict[str, str]:
    """The names less the dates in them, or else the folders', if that joins the years or months of each station."""
    short = {}
    for file, frame in frames.items():
        years = "|".join(str(year + shift) for year in frame["time"].dt.year.unique() for shift in (-1, 0, 1))
        short[file] = re.sub(rf"[-_. ]*(?<!\d)({years})([-_.]?\d\d){{0,3}}(?!\d)", "", names[file]).strip("-_. ")
    if len(set(short.values())) < 2:
        short = {file: PurePath(file).parent.name for file in frames}
    groups: dict[str, list[pd.DataFrame]] = {}
    for file, name in short.items():
        groups.setdefault(name, []).append(frames[file])
    return short if 1 < len(groups) < len(frames) and all(groups) and not any(map(_overlap, groups.values())) else {}


def _overlap(frames: list[pd.DataFrame]) -> bool:
    """Whether files give different values for mostly the same times, as stations do and repeated exports do not."""
    frames = sorted(frames, key=lambda frame: frame["time"].min())
    for first, second in itertools.pairwise(frames):
        keys = [key for key in KEYS if key in first and key in second]
        shared = [name for name in variables(first) if name in second]
        both = first.drop_duplicates(keys).merge(second.drop_duplicates(keys), on=keys, suffixes=(" 1", " 2"))
        differ = np.zeros(len(both), dtype=bool)
        for name in shared:
            differ |= (both[f"{name} 1"] - pd.to_numeric(both[f"{name} 2"], errors="coerce")).abs().to_numpy() > 0
        if 2 * len(both) > min(len(first), len(second)) and differ.mean() > 0.1:
            return True
    return False
