"""Reading any number of files into one tidy table."""

import contextlib
import logging
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from exframe.data.drafts import Meter
from exframe.data.fields.handles import is_array_file
from exframe.data.tables.agreement import agreed_facts, check_keys, check_zones, learned_from
from exframe.data.tables.clerical import is_flag
from exframe.data.tables.names import KEYS, match, normal_name
from exframe.data.tables.parquet import read_parquet
from exframe.data.tables.part import TablePart, understand
from exframe.data.tables.request import TableRequest
from exframe.data.tables.reshape import make_tidy, own_name
from exframe.data.tables.rows import ConflictError, in_order, merge_duplicates
from exframe.data.tables.series import read_series
from exframe.data.tables.sheet import Sheet, UndecidedError
from exframe.data.tables.shelf import Shelf
from exframe.data.tables.sources import files_in, opened, start_of, streams
from exframe.data.tables.stations import name_files, spell_alike, stems
from exframe.data.tables.text import read_text
from exframe.errors import ExframeError, some
from exframe.files import Source, find

log = logging.getLogger(__name__)
_MOST_NOTES = 8
# From so many megabytes on, reading shows its progress.
_SLOW = 100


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
    where: Mapping[str, Any] | None = None,
    replace: Mapping[str, Mapping[Any, Any]] | None = None,
    learned: Mapping[str, Any] | None = None,
    forecasts: bool = False,
) -> pd.DataFrame:
    """Read CSV, text, xlsx or Parquet, packed or not, or station series in NetCDF or Zarr.

    Args:
        source: A file, folder, glob, DataFrame or Dataset, or a list of them.
        setting: The name of `source` in messages.
        columns: New names, as `{ours: theirs}`.
        require: Names or globs that must be there.
        reading: The user's `reading` setting.
        keep: Names or globs to read besides the keys, the position and `require`. By default all.
        unique: Whether two rows with the same keys are duplicates. By default they are if there are stations.
        stations: Known ids. They win over other spellings, and are looked for in the names of files without ids.
        where: By column, the values of the rows to keep.
        replace: By column or glob, numbers or None for codes and words.
        learned: `attrs["learned"]` of the training files, for new ones that show less of their habits. These may
            lack the columns that `where` and `replace` name.
        forecasts: Whether to look for a run's start, a valid time, a lead and a member under their less usual names.

    Returns:
        Rows sorted by `station` (text), `time` (UTC, naive), `lead` (hours) and `member`, where those exist. Numbers
        are float64. `attrs` has `files`, `columns` (those not kept too), `units`, `descriptions`, `notes`,
        `learned`, `aside` (the columns that the file marks as no variables) and `unreadable`: the columns that
        were left out, each with the error that `match` raises on asking for it.
    """
    options: dict[str, Any] = {"columns": columns, "require": require, "reading": reading, "keep": keep}
    options |= {"unique": unique, "stations": stations, "where": where, "replace": replace, "learned": learned}
    [table] = _tables(find(source, setting), setting, options | {"forecasts": forecasts}, in_groups=False)
    return table


def read_groups(source: Source, setting: str = "observations", **options: Any) -> Iterator[pd.DataFrame]:
    """`read_table` for a table of any size: it comes as one or more tables, each with all rows of some stations."""
    return _tables(find(source, setting), setting, options, in_groups=True)


def column_names(
    path: Source,
    *,
    columns: Mapping[str, str] | None = None,
    reading: Mapping[str, Any] | None = None,
    keep: Sequence[str] = (),
    forecasts: bool = False,
) -> list[str]:
    """The names that `read_table` would find with these arguments, without parsing values. A time adds `time`."""
    request, names = TableRequest(columns=columns, reading=reading, keep=keep, forecasts=forecasts), list[str]()
    for sheet in _sheets(find(path, "The table"), request):
        if len(sheet.lines):
            names += [name for role, name in sheet.naming.long.items() if role == "value"]
            make_tidy(sheet, request.namer)
        names += [*sheet.naming.found, *["time"][: len(sheet.naming.time)]]
    return list(dict.fromkeys(names))


def _tables(paths: list[Path], setting: str, options: dict[str, Any], in_groups: bool) -> Iterator[pd.DataFrame]:
    request = TableRequest(**options)
    with Shelf(in_groups) as shelf:
        for part in _parts(_sheets(paths, request), request):
            shelf.add(part)
        notes = _notes(shelf.parts)
        if not shelf.rows:
            remedy = "Check where." if request.where else "Check the path, or fetch it again."
            raise ExframeError(f"{setting}: {some(map(str, paths))} has no rows of data. {remedy}")
        parts = [part for part in shelf.parts if len(part.frame.columns)]
        notes += _name_stations(parts, request)
        check_keys(parts, request)
        check_zones(parts, request)
        attrs = agreed_facts(parts, request)
        problems = attrs["unreadable"].items()
        notes += _fewer([f"Left out the column {name}. {problem}" for name, problem in problems if not is_flag(name)])
        found = (name for part in parts if "station" in part.frame for name in part.frame["station"].cat.categories)
        spellings, twins = spell_alike(found, request.stations)
        notes += twins
        for started, group in enumerate(shelf.groups(parts)):
            frame = _joined(group, spellings, attrs)
            _require(frame, request, setting)
            try:
                frame, merged = _ordered(frame, group, request)
            except ConflictError:
                named = {own_name(part.sheet) for part in parts} & {*request.namer.asked}
                if request.reading.layout == "wide" and named and not (request.namer.by_file or started):
                    # Wide tables that disagree, and of which one is named for a variable, are a variable each.
                    yield from _tables(paths, setting, options | {"by_file": True}, in_groups)
                    return
                # The column that tells the rows apart may be among those that were not read.
                if options.get("keep") is not None and shelf.rows < 2_000_000:
                    list(_tables(paths, setting, {**options, "keep": None}, in_groups))
                raise
            frame.attrs, notes = {**attrs, "notes": notes + merged}, []
            for note in frame.attrs["notes"]:
                log.warning(note)
            yield frame


def _sheets(paths: list[Path], request: TableRequest) -> Iterator[Sheet]:
    files = [
        file for path in paths for file in (files_in(path) if path.is_dir() and not is_array_file(path) else [path])
    ]
    sizes = [file.stat().st_size / 1e6 for file in files]
    total = round(sum(sizes))
    with Meter("Reading tables, MB", total) if total >= _SLOW else contextlib.nullcontext() as meter:
        for path, before in zip(files, np.cumsum([0, *sizes]), strict=False):
            for sheet, position in _sheets_of(path, request):
                yield sheet
                if meter:
                    meter.show(round(before + position / 1e6))


def _sheets_of(path: Path, request: TableRequest) -> Iterator[tuple[Sheet, int]]:
    """Each sheet, with the number of the file's bytes that have been read."""
    if is_array_file(path):
        yield from ((sheet, 0) for sheet in read_series(path, request.namer))
        return
    with opened(path) as file:
        for name, stream in streams(str(path), file, request.reading):
            read = read_parquet if start_of(stream).startswith(b"PAR1") else read_text
            try:
                yield from ((sheet, file.tell()) for sheet in read(name, stream, request.namer))
            except ExframeError as error:
                if name == str(path):
                    raise
                raise ExframeError(f"{error} reading.archive_files chooses among an archive's files.") from error


def _parts(sheets: Iterator[Sheet], request: TableRequest) -> Iterator[TablePart]:
    """The sheets, understood. One whose dates could be in either order waits for the others to show it."""
    waiting, done, given = list[Sheet](), list[TablePart](), dict(request.learned)
    for sheet in sheets:
        try:
            done.append(understand(sheet, request))
        except UndecidedError:
            waiting.append(sheet)
        else:
            yield done[-1]
    request.learned = given | {key: value for key, value in learned_from(done).items() if key == "day_first"}
    yield from (understand(sheet, request) for sheet in waiting)


def _name_stations(parts: list[TablePart], request: TableRequest) -> list[str]:
    """Give a station column to the files without one, where they have a station."""
    files = {part.sheet.name: part.frame for part in reversed(parts)}
    files = dict(sorted(files.items()))
    stated = {
        part.sheet.name: str(part.sheet.sites[0]["station"])
        for part in parts
        if len(part.sheet.sites) == 1 and "station" in part.sheet.sites[0]
    }
    ids, notes = name_files(files, stated, request.reading.station_pattern, request.stations)
    # A model that knows a station by its file's name keeps that name, whatever id the file has.
    own = {file: frame["station"].cat.categories for file, frame in files.items() if "station" in frame}
    for file, stem in stems(list(own)).items():
        if stem in request.stations and len(own[file]) == 1 and own[file][0] not in request.stations:
            ids[file] = stem
    for part in parts:
        if name := ids.get(part.sheet.name):
            part.frame["station"] = pd.Categorical.from_codes(np.zeros(len(part.frame), np.int8), [name])
    return notes


def _joined(parts: list[TablePart], spellings: dict[str, str], attrs: dict[str, Any]) -> pd.DataFrame:
    """The parts' rows, which they hand over so that they are not held twice."""
    ids = pd.CategoricalDtype(pd.Index(sorted(set(spellings.values())), dtype=str))
    labelled = any("member" in part.frame and part.frame["member"].dtype.kind != "i" for part in parts)
    frames = []
    for part in parts:
        frame, part.frame = part.frame.drop(columns=list(attrs["unreadable"]), errors="ignore"), pd.DataFrame()
        if "station" in frame:
            codes = ids.categories.get_indexer([spellings[name] for name in frame["station"].cat.categories])
            frame["station"] = pd.Categorical.from_codes(codes[frame["station"].cat.codes], dtype=ids, validate=False)
        frames.append(frame.astype({"member": str}) if labelled else frame)
    frame = pd.concat(frames, ignore_index=True) if len(frames) > 1 else frames[0].reset_index(drop=True)
    frame.attrs = attrs
    return frame


def _require(frame: pd.DataFrame, request: TableRequest, setting: str) -> None:
    try:
        match(request.require, frame, setting)
    except ExframeError as error:
        several = any(sum(normal_name(name) in other for other in frame) > 1 for name in request.require)
        if "station" in frame or not (several or "Choose from" in str(error)):
            raise
        raise ExframeError(f"{error} If each column is a station, set reading.layout to wide.") from error


def _ordered(frame: pd.DataFrame, parts: list[TablePart], request: TableRequest) -> tuple[pd.DataFrame, list[str]]:
    frame.attrs, keys, notes = {}, [key for key in KEYS if key in frame], list[str]()
    # Two warning levels may have one threshold at a station.
    if "threshold" in frame and "event" in frame and frame["event"].dtype.kind != "f":
        keys.insert(keys.index("threshold"), "event")
    frame, rank = in_order(frame, keys)
    if "time" in frame and ("station" in frame if request.unique is None else request.unique):
        frame, notes = merge_duplicates(frame, rank, keys, request.reading.duplicates, lambda row: _place(parts, row))
    columns = {name: frame[name].array for name in (*keys, *frame.columns.drop(keys))}
    if "station" in columns:
        columns["station"] = frame["station"].cat.categories.array.take(frame["station"].cat.codes.to_numpy())
    return pd.DataFrame(columns, copy=False), notes


def _place(parts: list[TablePart], row: int) -> str:
    ends = np.cumsum([len(part.sheet.lines) for part in parts])
    index = int(np.searchsorted(ends, row, side="right"))
    return parts[index].sheet.place(row - ends[index])


def _notes(parts: list[TablePart]) -> list[str]:
    counts = sum((Counter(part.sheet.counts) for part in parts), Counter[tuple[str, str]]())
    counted = [f"{name} has {count:,} {what}." for (name, what), count in counts.items()]
    return [*_fewer(list(dict.fromkeys(note for part in parts for note in part.sheet.notes))), *counted]


def _fewer(notes: list[str]) -> list[str]:
    more = len(notes) - _MOST_NOTES
    return [*notes[:_MOST_NOTES], f"There are {more} more such notes on the files."] if more > 1 else notes
