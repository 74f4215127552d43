"""Choosing rows, and turning long and wide tables into a row for each station and time."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from exframe.data.tables.header import known_unit
from exframe.data.tables.namer import MAYBE_STATION, Namer
from exframe.data.tables.names import KEYS, POSITION, TIME_PARTS, matching
from exframe.data.tables.sheet import Sheet, distinct
from exframe.data.tables.stations import loosely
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


def from_long(sheet: Sheet, namer: Namer) -> None:
    """Give each variable a column. Rows that repeat a variable stay apart, as the duplicates that they are."""
    roles = sheet.naming.long
    text, variable = distinct(sheet.cells[roles["variable"]])
    labels = text.tolist()
    names = namer.renaming(labels)
    timing = {*KEYS, "valid_time", *MAYBE_STATION, *sheet.naming.time.values()}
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


def from_wide(sheet: Sheet, namer: Namer) -> None:
    """Make rows of a table with a column for each station. Its values are the first variable that is asked for."""
    keys = {*KEYS, "valid_time", *sheet.naming.time.values()}
    stations = [name for name in sheet.cells if name not in keys and name not in TIME_PARTS]
    variable = next((name for name in namer.asked if name not in keys), "value")
    if "station" in sheet.cells:  # A file to forecast from may be tidy, whatever those of training were.
        return
    if not stations or sheet.naming.twice:
        raise ExframeError(f"reading.layout is wide, but {sheet.name} has no column of its own for each station.")
    count, theirs = len(sheet.lines), sheet.naming.theirs
    rows = np.tile(np.arange(count), len(stations))
    columns = [sheet.cells[name] for name in stations]
    if len({column.type for column in columns}) > 1:
        columns = [column.cast(pa.string()) for column in columns]
    ids = [theirs[name].strip() if theirs[name].strip() else name for name in stations]
    sheet.cells = {name: column.take(rows) for name, column in sheet.cells.items() if name in keys}
    sheet.cells |= {"station": pa.array(ids).take(np.repeat(np.arange(len(ids)), count))}
    sheet.cells[variable] = pa.concat_arrays(columns)
    units = {sheet.units.pop(name) for name in stations if name in sheet.units}
    if len(units) > 1:
        raise ExframeError(f"{sheet.name} has stations in {' and '.join(sorted(units))}. Convert them to one unit.")
    sheet.units |= dict.fromkeys([variable] * len(units), min(units, default=""))
    found = [*(name for name in sheet.naming.found if name not in stations), "station", variable]
    sheet.naming, sheet.lines = dataclasses.replace(sheet.naming, found=found), sheet.lines[rows]


def _comparable(text: str) -> str | float:
    try:
        return float(text) if text.lower() != "nan" else ""
    except ValueError:
        return loosely(text.strip())
