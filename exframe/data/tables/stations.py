"""Station ids: one spelling for each, and ids for files that hold one station and do not name it."""

import itertools
import re
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import PurePath

import numpy as np
import pandas as pd

from exframe.data.tables.names import KEYS, variables
from exframe.data.tables.sheet import Sheet, distinct
from exframe.errors import ExframeError, some


def take_labels(sheet: Sheet, name: str) -> pd.Index:
    """A column as text, with its leading zeros. It leaves the sheet."""
    text, rows = distinct(sheet.cells[name])
    labels = [re.sub(r"^(\d+)\.0$", r"\1", unicodedata.normalize("NFC", label)) for label in text.tolist()]
    if name == "station":
        sheet.refuse(
            name, np.array([not label for label in labels])[rows], "leaves the row without a station. Fill it in."
        )
    del sheet.cells[name]
    return pd.Index(labels, dtype=str).take(rows)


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


def name_stations(frames: dict[str, pd.DataFrame], pattern: str | None, known: Sequence[str]) -> list[str]:
    """Give a station column to the files without one, if their names tell the station. Returns notes."""
    unnamed = {file: frame for file, frame in frames.items() if "station" not in frame and "time" in frame}
    if not unnamed:
        return []
    stems = _stems(list(unnamed))
    recognised = {file: within(stems[file], known) or within(PurePath(file).parent.name, known) for file in unnamed}
    notes = []
    if pattern:
        ids = {file: _search(pattern, file) for file in unnamed}
    elif len(known) > 1 and any(recognised.values()):
        ids = {file: recognised[file] or stems[file] for file in unnamed}
    elif len(unnamed) < len(frames):
        raise ExframeError(
            f"{next(iter(unnamed))} has no station column, but other files have one. "
            "Add it, or take it from the file's name with reading.station_pattern."
        )
    elif _overlap(list(unnamed.values())):
        ids = stems
        notes = [
            f"Each file is one station, named after it: {some(ids.values())}. reading.station_pattern changes that."
        ]
    else:
        remedy = "If each is a station, set reading.station_pattern."
        return [f"The {len(unnamed)} files have no station column and were read as one site. {remedy}"][
            : len(unnamed) - 1
        ]
    for file, frame in unnamed.items():
        frame.insert(0, "station", ids[file])
    return notes


def _search(pattern: str, file: str) -> str:
    path = PurePath(file)
    if found := re.search(pattern, path.name) or re.search(pattern, path.as_posix()):
        return found[1 if found.re.groups else 0]
    raise ExframeError(f"reading.station_pattern '{pattern}' does not fit the name of {file}. Mend it.")


def _stems(files: list[str]) -> dict[str, str]:
    """The files' names without suffixes, or their folders' if the names are all the same."""
    stems = {file: re.sub(r"(\.[A-Za-z][A-Za-z0-9]{1,6}){1,2}$", "", PurePath(file).name) for file in files}
    if len(files) > 1 and len(set(stems.values())) == 1:
        return {file: PurePath(file).parent.name for file in files}
    return {file: unicodedata.normalize("NFC", stem) for file, stem in stems.items()}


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
