"""Understanding one sheet: its keys, its numbers, and what its file states about them."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from exframe.data.tables.dates import parse_stamps
from exframe.data.tables.forecast_keys import lead_unit
from exframe.data.tables.header import unit_in, zone_in
from exframe.data.tables.names import KEYS, POSITION, matching, may_name_station, normal_name
from exframe.data.tables.numbers import to_numbers
from exframe.data.tables.request import TableRequest
from exframe.data.tables.reshape import make_tidy, select
from exframe.data.tables.sheet import Sheet, distinct
from exframe.data.tables.stations import take_labels
from exframe.data.tables.times import take_lead, take_time, to_utc
from exframe.errors import ExframeError

_FOOT = 0.3048


@dataclass
class TablePart:
    """Some rows of one file. `sheet` is emptied, but still knows their places and what the file states.

    `renamed` holds the names, as `{ours: theirs}`, that the rows decided. `samples` has a value of each column that
    has any.
    """

    frame: pd.DataFrame
    sheet: Sheet
    renamed: dict[str, str] = dataclasses.field(default_factory=dict)
    samples: dict[str, Any] = dataclasses.field(default_factory=dict)


def understand(sheet: Sheet, request: TableRequest) -> TablePart:
    """The sheet's rows with their keys parsed, times in UTC and numbers as float64. The sheet stays as it is."""
    sheet = _copy(sheet)
    for name in sheet.naming.twice:
        problem = (
            f"{sheet.name} has several columns named {name}. Rename them; if only letter case differs, columns can."
        )
        if name in KEYS:
            raise ExframeError(problem)
        sheet.unreadable[name] = problem
    if not len(sheet.lines):
        sheet.notes.append(f"{sheet.name} has no rows.")
    select(sheet, request.where)
    if not len(sheet.lines):
        return TablePart(pd.DataFrame(), sheet)
    _read_header(sheet, request)
    make_tidy(sheet, request.namer)
    if request.reading.layout == "long" and not sheet.naming.long and {*request.require} - {*sheet.cells, "time"}:
        raise ExframeError(f"{sheet.name} is no long table. Name its columns with columns: {{variable: A, value: B}}.")
    sheet.units = request.learned.get("units", {}) | sheet.units
    part = TablePart(pd.DataFrame(), sheet)
    data = _take_keys(part, request)
    frame = pd.DataFrame(data | _take_values(sheet, request), copy=False)
    sheet.cells, sheet.lines = {}, sheet.lines.astype(np.uint32)
    if "time" in frame and (lost := frame["time"].isna().to_numpy()).any():
        sheet.keep(~lost)
        frame = frame[~lost]
    part.frame = _with_positions(frame, part, request)
    firsts = {name: column.first_valid_index() for name, column in part.frame.items() if name not in KEYS}
    part.samples = {str(name): part.frame.at[row, name] for name, row in firsts.items() if row is not None}
    return part


def _copy(sheet: Sheet) -> Sheet:
    fields = {name: value.copy() for name, value in vars(sheet).items() if isinstance(value, dict | list)}
    return dataclasses.replace(sheet, **fields)  # type: ignore[arg-type]


def _read_header(sheet: Sheet, request: TableRequest) -> None:
    """Take units and the time zone from the names. For the zone, the lines above come next, then earlier files."""
    theirs = sheet.naming.theirs
    for name in sheet.cells:
        if not sheet.units.get(name) and (unit := unit_in(theirs.get(name, ""))):
            sheet.units[name] = unit
    timing = [name for name in (*sheet.naming.time.values(), "valid_time") if name in sheet.cells]
    zones = [zone_in(f"{theirs[name]} {sheet.units.get(name, '')}") for name in timing if sheet.delimiter]
    stated = {str(site["zone"]) for site in sheet.sites if "zone" in site}
    if len(stated) > 1 and not any(zones) and not request.reading.timezone:
        raise ExframeError(f"{sheet.name} has stations in several time zones. Export it in UTC, or by station.")
    if any(zones) or stated or not sheet.delimiter:
        sheet.naming = dataclasses.replace(sheet.naming, zone="")
    sheet.zone = next(filter(None, [*zones, *stated, request.learned.get("timezone")]), "" if "" in zones else None)


def _take_keys(part: TablePart, request: TableRequest) -> dict[str, Any]:
    sheet, reading, order = part.sheet, request.reading, request.learned.get("day_first")
    if "station" not in sheet.cells and (name := _station_column(sheet, request)):
        sheet.cells["station"], part.renamed["station"] = sheet.cells.pop(name), name
        request.station_column = name
        sheet.notes += [f"The column {name} was taken for the station, as it tells the rows of one time apart."] * bool(
            sheet.naming.time
        )
    keys: dict[str, Any] = {}
    if "station" in sheet.cells:
        keys["station"] = take_labels(sheet, "station")
    if "lead" in sheet.cells:
        keys["lead"] = take_lead(
            sheet, lead_unit(sheet.naming.theirs.get("lead", "")) if request.namer.forecasts else "h"
        )
    if "member" in sheet.cells:
        labels = take_labels(sheet, "member")
        keys["member"] = labels.astype(np.int64 if labels.categories.str.fullmatch(r"\d+").all() else str)
    series = pd.DataFrame(keys, index=pd.RangeIndex(len(sheet.lines)))
    time = take_time(sheet, series, reading, order)
    if local := sheet.naming.local:
        sheet.shown["local_time"] = local
        sheet.notes.append(
            f"The time is that of {', '.join(sheet.naming.time.values())}, not the local one of {local}."
        )
    if "valid_time" in sheet.cells:
        valid = to_utc(sheet, "valid_time", *parse_stamps(sheet, "valid_time", reading, order), series, reading)
        keys["valid_time"] = valid.astype("datetime64[ns]")
        del sheet.cells["valid_time"]
        if time is None:
            time = valid - np.round(np.nan_to_num(keys.get("lead", 0.0)) * 3600).astype("timedelta64[s]")
        elif request.namer.forecasts and "lead" not in keys:
            keys["lead"] = (valid - time) / np.timedelta64(1, "h")
    if time is not None:
        keys["time"] = time.astype("datetime64[ns]")
    return keys


def _station_column(sheet: Sheet, request: TableRequest) -> str | None:
    """A column with a name such as `id`, if the table needs a station and the column can be one."""
    if request.station_column in sheet.cells:
        return request.station_column
    names = [name for name in sheet.cells if may_name_station(name) and name not in request.namer.asked]
    names.sort(key=lambda name: (name != "id", name != "name"))
    if not names or not sheet.naming.time:
        return names[0] if names and "station" in request.require else None
    timing = [name for name in sheet.cells if name in (*KEYS, *sheet.naming.time.values())]
    rows = pd.DataFrame({name: distinct(sheet.cells[name])[1] for name in (*timing, *names)})
    repeated = rows.duplicated(timing).sum()
    for name in names if request.unique else ():
        if 10 * rows.duplicated([*timing, name]).sum() < repeated and 2 * rows[name].nunique() <= len(rows):
            return name
    return None


def _take_values(sheet: Sheet, request: TableRequest) -> dict[str, Any]:
    wanted = {*KEYS, *POSITION, *request.namer.wanted(sheet.naming.found)}
    wanted |= {"event"} if "threshold" in sheet.cells else set()
    names = [name for name in sheet.cells if name in wanted]
    codes = {name: codes for pattern, codes in request.replace.items() for name in matching(pattern, names)}
    numbers = to_numbers(sheet, names, request.reading, codes, request.learned.get("decimal"))
    return {
        name: numbers[name] if name in numbers else sheet.cells[name].to_pandas()
        for name in names
        if name not in sheet.unreadable and not pa.types.is_nested(sheet.cells[name].type)
    }


def _with_positions(frame: pd.DataFrame, part: TablePart, request: TableRequest) -> pd.DataFrame:
    """Add the positions from above the header. A column that changes all the time is none, whatever its name."""
    sheet = part.sheet
    for name in POSITION:
        theirs = normal_name(sheet.naming.theirs.get(name, name))
        guessed = theirs != name and name not in (*request.namer.asked, *request.renames)
        if guessed and name in frame and (name == "altitude" or theirs == "long") and _varies(frame, name):
            frame, part.renamed[theirs] = frame.rename(columns={name: theirs}), theirs
            found = [theirs if other == name else other for other in sheet.naming.found]
            sheet.naming = dataclasses.replace(sheet.naming, found=found)
            sheet.units[theirs] = sheet.units.pop(name, "")
    if sheet.units.get("altitude", "").lower() in ("ft", "feet") and "altitude" in frame.select_dtypes("number"):
        frame["altitude"] *= _FOOT
    stations = frame["station"].cat.categories if "station" in frame else []
    for name in (name for name in POSITION if name not in frame and any(name in site for site in sheet.sites)):
        if len(sheet.sites) == 1 and len(stations) < 2:
            frame[name] = sheet.sites[0][name]
        elif len(stations):
            listed = {site.get("station"): site.get(name) for site in sheet.sites}
            frame[name] = np.array([listed.get(key) for key in stations], float)[frame["station"].cat.codes]
    return frame


def _varies(frame: pd.DataFrame, name: str) -> bool:
    """Whether a column changes between many of a station's rows. A station that is moved does so once."""
    if "time" not in frame or frame[name].dtype.kind != "f":
        return False
    rows = frame[:50_000].dropna(subset=name)
    by = ["station"] if "station" in rows else [key for key in ("lat", "lon") if key in rows and key != name]
    steps = (rows.groupby(by, observed=True)[name] if by else rows[name]).diff().dropna()
    return bool((steps != 0).sum() >= max(3, 0.05 * len(steps)))
