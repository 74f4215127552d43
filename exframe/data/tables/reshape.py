"""Choosing rows, and turning long and wide tables into a row for each station and time."""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from exframe.data.tables.clerical import is_flag
from exframe.data.tables.dates import calendar_days, date_part, full_year
from exframe.data.tables.header import known_unit
from exframe.data.tables.namer import Namer
from exframe.data.tables.names import (
    KEYS,
    POSITION,
    TIME_PARTS,
    bare_name,
    matching,
    may_name_station,
    normal_name,
    role_of,
)
from exframe.data.tables.sheet import Sheet, distinct
from exframe.data.tables.stations import loosely, stems
from exframe.errors import ExframeError


def select(sheet: Sheet, where: Mapping[str, list[Any]]) -> None:
    """Keep the rows whose cells are among those listed. None stands for an empty cell."""
    for pattern, allowed in where.items():
        for name in matching(pattern, sheet.cells):
            text, rows = distinct(sheet.cells[name])
            wanted = {_comparable("" if value is None else str(value)) for value in allowed}
            kept = np.array([_comparable(cell) in wanted for cell in text.tolist()], dtype=bool)[rows]
            sheet.counts[name, "row(s) that where leaves out"] = int((~kept).sum())
            sheet.keep(kept)


def make_tidy(sheet: Sheet, namer: Namer) -> None:
    """Give a table of any layout a row for each station and time, and a column for each variable."""
    if sheet.naming.spread:
        _from_spread(sheet, namer)
    if sheet.naming.long:
        _from_long(sheet, namer)
    elif namer.reading.layout == "wide" and not sheet.naming.spread:
        _from_wide(sheet, namer)


def _from_long(sheet: Sheet, namer: Namer) -> None:
    """Give each variable a column. Rows that repeat a variable stay apart, as the duplicates that they are."""
    roles = sheet.naming.long
    text, variable = distinct(sheet.cells[roles["variable"]])
    labels = text.tolist()
    names = namer.renaming(labels)
    timing = {*KEYS, "valid_time", sheet.naming.zone, *sheet.naming.time.values()}
    timing |= set() if "station" in sheet.cells else set(filter(may_name_station, sheet.cells)) - set(roles.values())
    keys = pd.DataFrame({name: distinct(cells)[1] for name, cells in sheet.cells.items() if name in timing})
    keys["turn"] = keys.assign(_variable=variable).groupby([*keys, "_variable"], sort=False).cumcount()
    case = keys.groupby(list(keys), sort=False).ngroup().to_numpy()
    first = np.unique(case, return_index=True)[1]
    values, units = sheet.cells[roles["value"]], sheet.cells.get(roles.get("unit", ""))
    cells = {name: column.take(first) for name, column in sheet.cells.items() if name in (*timing, *POSITION)}
    wanted = set(namer.wanted(names)) - {"", *cells}
    for name in dict.fromkeys(name for name in names if name in wanted):
        rows = np.flatnonzero(np.isin(variable, [code for code, other in enumerate(names) if other == name]))
        source = np.full(len(first), -1)
        source[case[rows]] = rows
        cells[name] = values.take(pa.array(source, mask=source < 0))
        stated = set() if units is None else set(distinct(units.take(rows))[0].tolist()) - {""}
        if len(stated) > 1:
            sheet.unreadable[name] = (
                f"{sheet.name} has {name} in {' and '.join(sorted(stated))}. "
                f"Keep one with where: {{{roles['unit']}: [...]}}."
            )
        elif stated:
            sheet.units[name] = known_unit(min(stated)) or min(stated)
    found = [*(name for name in sheet.naming.found if name not in roles.values()), *filter(None, names)]
    theirs = sheet.naming.theirs | dict(zip(names, labels, strict=True))
    sheet.naming = dataclasses.replace(sheet.naming, found=found, theirs=theirs)
    sheet.cells, sheet.lines = cells, sheet.lines[first]


def _from_wide(sheet: Sheet, namer: Namer) -> None:
    """Make rows of a table with a column for each station, or for each station and variable.

    In the first case, the values are the first variable that is asked for.
    """
    keys = {*KEYS, "valid_time", sheet.naming.zone, *sheet.naming.time.values()}
    names = [name for name in sheet.cells if name not in keys and name not in TIME_PARTS]
    if "station" in sheet.cells:  # A file to forecast from may be tidy, whatever those of training were.
        return
    if not names or sheet.naming.twice:
        raise ExframeError(f"reading.layout is wide, but {sheet.name} has no column of its own for each station.")
    asked = next((name for name in namer.asked if name not in keys), "value")
    if namer.by_file:
        asked = own_name(sheet)
        sheet.notes.append(f"The values of {sheet.name} were taken as the variable {asked}.")
    theirs = {name: sheet.naming.theirs[name].strip() or name for name in names}
    places = _by_station_and_variable(theirs, asked) or {(theirs[name], asked): name for name in names}
    ids, variables = (list(dict.fromkeys(side)) for side in zip(*places, strict=True))
    count, cells = len(sheet.lines), sheet.cells
    rows = np.tile(np.arange(count), len(ids))
    sheet.cells = {name: column.take(rows) for name, column in cells.items() if name in keys}
    sheet.cells["station"] = pa.array(ids).take(np.repeat(np.arange(len(ids)), count))
    stated = {name: sheet.units.pop(name) for name in names if name in sheet.units}
    for variable in variables:
        own = [places.get((station, variable), "") for station in ids]
        sheet.cells[variable] = _stacked([cells.get(name, pa.nulls(count, cells[names[0]].type)) for name in own])
        units = sorted({stated[name] for name in own if name in stated})
        if len(units) > 1:
            raise ExframeError(f"{sheet.name} has stations in {' and '.join(units)}. Convert them to one unit.")
        sheet.units |= dict(zip([variable], units, strict=False))
    found = [*(name for name in sheet.naming.found if name not in names), "station", *variables]
    sheet.naming, sheet.lines = dataclasses.replace(sheet.naming, found=found), sheet.lines[rows]


def own_name(sheet: Sheet) -> str:
    """The name of a sheet or its file, as that of a variable."""
    return normal_name(stems([sheet.name])[sheet.name])


def _from_spread(sheet: Sheet, namer: Namer) -> None:
    """Make rows of a table with a column for each day or hour. Its values are a long table's, or as asked for."""
    naming, count = sheet.naming, len(sheet.lines)
    role = "clock" if {"stamp", "day"} & set(naming.time) else "day"
    roles = {role_of(name): name for name in sheet.cells if name not in naming.spread}
    long: dict[str, str] = {key: roles[key] for key in ("variable", "unit") if key in roles and "variable" in roles}
    absent = (name for name in namer.asked if name not in (*KEYS, *naming.found) and not long)
    variable, rows = next(absent, "value"), np.tile(np.arange(count), len(naming.spread))
    numbers = np.repeat(list(naming.spread.values()), count)
    values = _stacked([sheet.cells.pop(name) for name in naming.spread])
    sheet.cells = {name: column.take(rows) for name, column in sheet.cells.items() if name not in naming.spread}
    # What the row says of its whole month or day is not known at the times within it.
    keys = {*KEYS, *POSITION, naming.zone, *naming.time.values(), *long.values()}
    sheet.cells = {name: column for name, column in sheet.cells.items() if name in keys or may_name_station(name)}
    sheet.cells |= {variable: values, role: pa.array(numbers)}
    sheet.lines, found = sheet.lines[rows], [*(name for name in naming.found if name in sheet.cells), variable]
    long |= {"value": variable} if long else {}
    sheet.naming = dataclasses.replace(naming, found=found, time=naming.time | {role: role}, long=long)
    if role == "day":
        year, month = (date_part(sheet.cells[naming.time[part]]) for part in ("year", "month"))
        firsts, days = (calendar_days(full_year(year), month, day) for day in (np.ones_like(year), numbers))
        sheet.keep(np.isnat(firsts) | ~np.isnat(days))


def _by_station_and_variable(theirs: Mapping[str, str], asked: str) -> dict[tuple[str, str], str]:
    """The columns by station and variable, if some names are a station's with the variable `asked` before or after."""
    ends = ("(?P<id>.+?)[ _:.-]+(?P<word>{})", "(?P<word>{})[ _:.-]+(?P<id>.+?)")
    word = "[ _]+".join(map(re.escape, bare_name(asked).split("_")))
    for shape in ends:
        pattern = shape.format(word) + r"\s*([(\[].*)?"
        found = {m["id"]: name for name, text in theirs.items() if (m := re.fullmatch(pattern, text, re.I))}
        found = {station: name for station, name in found.items() if not is_flag(station)}
        if not found:
            continue
        places = {(station, asked): name for station, name in found.items()}
        stations = "|".join(map(re.escape, sorted(found, key=len, reverse=True)))
        other = shape.replace(".+?", stations.replace("{", "{{").replace("}", "}}")).format(".+?") + r"\s*([(\[].*)?"
        for name, text in theirs.items():
            if name not in found.values() and (m := re.fullmatch(other, text, re.I)):
                places.setdefault((m["id"], normal_name(m["word"])), name)
        return places
    return {}


def _stacked(columns: list[pa.Array]) -> pa.Array:
    if len({column.type for column in columns}) > 1:
        columns = [column.cast(pa.string()) for column in columns]
    return pa.concat_arrays(columns)


def _comparable(text: str) -> str | float:
    try:
        return float(text) if text.lower() != "nan" else ""
    except ValueError:
        return loosely(text.strip())
