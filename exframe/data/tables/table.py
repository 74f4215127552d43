"""Reading any number of files into one tidy table."""

import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from exframe.data.arrays import is_array_file
from exframe.data.tables.binary import read_parquet, read_series
from exframe.data.tables.dates import parse_stamps
from exframe.data.tables.names import KEYS, POSITION, STAMPS, TIME_PARTS, Namer, match
from exframe.data.tables.numbers import to_numbers
from exframe.data.tables.options import Reading
from exframe.data.tables.rows import in_order, merge_duplicates
from exframe.data.tables.sheet import Sheet
from exframe.data.tables.sources import contents, files_in
from exframe.data.tables.stations import loosely, name_stations, recognise, take_labels
from exframe.data.tables.text import read_text
from exframe.data.tables.times import take_lead, take_time, to_utc
from exframe.data.units import same_unit
from exframe.errors import ExframeError, some, suggest
from exframe.files import Source, find

log = logging.getLogger(__name__)
_MOST_NOTES = 8


def read_table(
    source: Source,
    setting: str = "observations",
    *,
    columns: Mapping[str, str] | None = None,
    require: Sequence[str] = (),
    reading: Mapping[str, Any] | None = None,
    keep: Sequence[str] | None = None,
    unique: bool | None = None,
    stations: Sequence[str] = (),
) -> pd.DataFrame:
    """Read CSV, text or Parquet, packed or not, or station series in NetCDF or Zarr.

    Args:
        source: A file, folder, glob or list of them.
        setting: The name of `source` in messages.
        columns: New names, as `{ours: theirs}`.
        require: Names or globs that must be there.
        reading: The user's `reading` setting.
        keep: Names or globs to read besides the keys, the position and `require`. By default all.
        unique: Whether two rows with the same keys are duplicates. By default they are if there are stations.
        stations: Known ids. They win over other spellings, and are looked for in the names of files without ids.

    Returns:
        Rows sorted by `station` (text), `time` (UTC, naive), `lead` (hours) and `member`, where those exist. Numbers
        are float64. `attrs` has `files`, `columns` (those not kept too), `units`, `notes`, and `unreadable`: the
        columns that were left out, each with the error that `match` raises on asking for it.
    """
    options = Reading.of(reading)
    namer = Namer(columns or {}, require, keep)
    parts = [_understand(sheet, namer, options) for sheet in _sheets(find(source, setting), options, namer)]
    notes = _fewer([note for part in parts for note in part.notes])
    if not any(len(part.frame) for part in parts):
        raise ExframeError(
            f"{setting}: {some(part.name for part in parts) or source} has no rows of data. Check the path."
        )
    parts = [part for part in parts if len(part.frame)]
    notes += name_stations({part.name: part.frame for part in parts}, options.station_pattern, stations)
    _check_keys(parts, namer.columns, require)
    unreadable = _unreadable(parts)
    notes += [f"Left out the column {name}. {problem}" for name, problem in unreadable.items()]
    frame = pd.concat([part.release(unreadable) for part in parts], ignore_index=True)
    attrs = {
        "files": [part.name for part in parts],
        "columns": list(dict.fromkeys(name for part in parts for name in part.columns)),
        "units": _units(parts),
        "unreadable": unreadable,
    }
    frame.attrs = attrs
    match(require, frame, setting)
    frame.attrs = {}
    if "station" in frame:
        notes += _respell(frame, stations)
    keys = [key for key in KEYS if key in frame]
    frame, rank = in_order(frame, keys)
    if "time" in frame and ("station" in frame if unique is None else unique):
        frame, merged = merge_duplicates(frame, rank, keys, options.duplicates, lambda row: _place(parts, row))
        notes += merged
    frame = frame[[*keys, *frame.columns.drop(keys)]].reset_index(drop=True)
    frame.attrs = {**attrs, "notes": notes}
    for note in notes:
        log.warning(note)
    return frame


def column_names(
    path: Source, *, columns: Mapping[str, str] | None = None, reading: Mapping[str, Any] | None = None
) -> list[str]:
    """Our names for a file's columns, without reading their values. A column of dates also counts as `time`."""
    namer = Namer(columns or {}, (), ())
    names = [name for _ in _sheets(find(path, "The table"), Reading.of(reading), namer) for name in namer.found]
    return list(dict.fromkeys([*names, *("time" for name in names if name in STAMPS)]))


@dataclass
class _Part:
    """One file, understood. `origin` is its sheet, emptied, which still knows the rows' places."""

    name: str
    frame: pd.DataFrame
    origin: Sheet
    columns: list[str]
    unreadable: dict[str, str]
    notes: list[str]

    def release(self, unwanted: Iterable[str]) -> pd.DataFrame:
        """Hand over the rows, so that they are not held twice."""
        frame, self.frame = self.frame, pd.DataFrame()
        return frame.drop(columns=list(unwanted), errors="ignore")


def _sheets(paths: list[Path], reading: Reading, namer: Namer) -> Iterator[Sheet]:
    for path in paths:
        if is_array_file(path):
            yield read_series(path, namer)
        elif path.is_dir():
            yield from _sheets(files_in(path), reading, namer)
        else:
            for name, data in contents(path, reading):
                try:
                    parquet = data.startswith(b"PAR1")
                    yield read_parquet(name, data, namer) if parquet else read_text(name, data, reading, namer)
                except ExframeError as error:
                    if name == str(path):
                        raise
                    raise ExframeError(f"{error} reading.archive_files chooses among an archive's files.") from error


def _understand(sheet: Sheet, namer: Namer, reading: Reading) -> _Part:
    twice = {
        name: f"{sheet.name} has several columns named {name}. Rename them; if only letter case differs, columns can."
        for name in namer.twice
    }
    for name in twice.keys() & {*KEYS, "date", "hour"}:
        raise ExframeError(twice[name])
    if not len(sheet.lines):
        return _Part(sheet.name, pd.DataFrame(), sheet, namer.found, {}, [f"{sheet.name} has no rows."])
    data = _take_keys(sheet, reading)
    wanted = {*KEYS, *POSITION, *namer.asked_for()}
    names = [name for name in sheet.cells if name in wanted]
    numbers, unreadable = to_numbers(sheet, names, reading)
    for name in names:
        if name in numbers:
            data[name] = numbers[name]
        elif name not in unreadable and not pa.types.is_nested(sheet.cells[name].type):
            data[name] = sheet.cells[name].to_pandas()
    frame = pd.DataFrame(data, copy=False)
    sheet.cells = {}
    if "time" in frame and (lost := frame["time"].isna().to_numpy()).any():
        sheet.keep(~lost)
        frame = frame[~lost]
    sheet.lines = sheet.lines.astype(np.uint32)
    return _Part(sheet.name, frame, sheet, namer.found, twice | unreadable, sheet.notes)


def _take_keys(sheet: Sheet, reading: Reading) -> dict[str, Any]:
    keys: dict[str, Any] = {}
    if "station" in sheet.cells:
        keys["station"] = take_labels(sheet, "station")
    if "lead" in sheet.cells:
        keys["lead"] = take_lead(sheet)
    if "member" in sheet.cells:
        labels = take_labels(sheet, "member")
        numbered = labels.unique().str.fullmatch(r"\d+").all()
        keys["member"] = labels.astype(np.int64) if numbered else labels
    series = pd.DataFrame(keys, index=pd.RangeIndex(len(sheet.lines)))
    time = take_time(sheet, series, reading)
    if "valid_time" in sheet.cells:
        valid = to_utc(sheet, "valid_time", *parse_stamps(sheet, "valid_time", reading), series, reading)
        keys["valid_time"] = valid.astype("datetime64[ns]")
        del sheet.cells["valid_time"]
        if time is None:
            time = valid - np.round(np.nan_to_num(keys.get("lead", 0.0)) * 3600).astype("timedelta64[s]")
    if time is not None:
        keys["time"] = time.astype("datetime64[ns]")
    return keys


def _check_keys(parts: list[_Part], renames: Mapping[str, str], require: Sequence[str]) -> None:
    """A key that is required, renamed or in any file must be in every file."""
    for key in KEYS:
        if key in require or key in renames or any(key in part.frame for part in parts):
            for part in parts:
                if key in part.unreadable:
                    raise ExframeError(part.unreadable[key])
                if key not in part.frame:
                    name = renames.get(key, key)
                    others = [column for column in part.columns if key == "time" or column not in TIME_PARTS]
                    raise ExframeError(
                        f"{part.name} has no column '{name}'. {suggest(name, others)} "
                        f"Name the right one with columns: {{{key}: NAME}}."
                    )


def _unreadable(parts: list[_Part]) -> dict[str, str]:
    """The columns that some file could not give, or that hold numbers in one file and text in another."""
    problems = {name: problem for part in reversed(parts) for name, problem in part.unreadable.items()}
    for name in dict.fromkeys(name for part in parts for name in part.frame.columns):
        having = [part for part in parts if name in part.frame]
        numeric = [part for part in having if part.frame[name].dtype.kind in "fi"]
        text = [part for part in having if part.frame[name].dtype.kind not in "fi"]
        if not (numeric and text):
            continue
        if name == "member":
            for part in numeric:
                part.frame[name] = part.frame[name].astype(str)
        elif any(part.frame[name].notna().any() for part in numeric):
            problems[name] = (
                f"{text[0].name} has text such as '{text[0].frame[name].dropna().iloc[0]}' in column {name}, where "
                f"{numeric[0].name} has numbers. If it means missing, list it in reading.missing_text."
            )
    return problems


def _units(parts: list[_Part]) -> dict[str, str]:
    """The units that the files state. Files that disagree cannot be joined."""
    stated: dict[str, tuple[str, str]] = {}
    for part in parts:
        for name, unit in part.origin.units.items():
            if unit and name not in (*KEYS, *POSITION, *TIME_PARTS):
                known, file = stated.setdefault(name, (unit, part.name))
                if not same_unit(known, unit):
                    raise ExframeError(f"{name} is in {known} in {file}, but in {unit} in {part.name}. Convert one.")
    return {name: unit for name, (unit, _) in stated.items()}


def _respell(frame: pd.DataFrame, known: Sequence[str]) -> list[str]:
    """Give stations their known spelling, and point out ids that look like one another."""
    found = list(frame["station"].unique())
    if spellings := recognise(found, known):
        frame["station"] = frame["station"].replace(spellings)
    alike: dict[str, list[str]] = {}
    for station in dict.fromkeys(spellings.get(name, name) for name in found):
        alike.setdefault(loosely(station), []).append(station)
    twins = [" and ".join(ids) for ids in alike.values() if len(ids) > 1]
    return [f"These ids count as different stations: {some(twins)}. If they are one, spell them alike."][: len(twins)]


def _place(parts: list[_Part], row: int) -> str:
    ends = np.cumsum([len(part.origin.lines) for part in parts])
    index = int(np.searchsorted(ends, row, side="right"))
    return parts[index].origin.place(row - ends[index])


def _fewer(notes: list[str]) -> list[str]:
    more = len(notes) - _MOST_NOTES
    return [*notes[:_MOST_NOTES], f"There are {more} more such notes on the files."] if more > 1 else notes
