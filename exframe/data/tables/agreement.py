"""What the files of one source must agree on, and what they then say together."""

from typing import Any

from exframe.data.tables.names import KEYS, POSITION, TIME_PARTS, matching
from exframe.data.tables.part import TablePart
from exframe.data.tables.request import TableRequest
from exframe.data.units import same_unit
from exframe.errors import ExframeError, suggest


def check_keys(parts: list[TablePart], request: TableRequest) -> None:
    """A key that is required, renamed or in any file must be in every file."""
    for key in KEYS:
        if key in request.require or key in request.renames or any(key in part.frame for part in parts):
            for sheet in (part.sheet for part in parts if key not in part.frame):
                if key in sheet.unreadable:
                    raise ExframeError(sheet.unreadable[key])
                name = request.renames.get(key, key)
                others = [column for column in sheet.naming.found if key == "time" or column not in TIME_PARTS]
                raise ExframeError(
                    f"{sheet.name} has no column '{name}'. {suggest(name, others)} "
                    f"Name the right one with columns: {{{key}: NAME}}."
                )


def check_zones(parts: list[TablePart], request: TableRequest) -> None:
    """Columns that one file, or the training files, show to be local time are not UTC in another."""
    local = {request.learned.get("local_time"), *(part.sheet.naming.local for part in parts)}
    for sheet in (part.sheet for part in parts):
        if sheet.zoneless and (names := ", ".join(sheet.naming.time.values())) and names in local:
            raise ExframeError(
                f"{sheet.name} tells the time by {names}, which other files show to be local. "
                "Give it their column in UTC, or set reading.timezone."
            )


def agreed_facts(parts: list[TablePart], request: TableRequest) -> dict[str, Any]:
    """The `attrs` of the table, but for its notes."""
    sheets = [part.sheet for part in parts]
    columns = list(dict.fromkeys(name for sheet in sheets for name in sheet.naming.found))
    for setting, given in (("where", request.where), ("replace", request.replace)):
        for name in given:
            if request.strict and not matching(name, columns):
                raise ExframeError(f"{setting} names '{name}', which is no column. {suggest(name, columns)}")
    units = _units(parts)
    return {
        "files": list(dict.fromkeys(sheet.name for sheet in sheets)),
        "columns": columns,
        "units": units,
        "descriptions": {name: text for sheet in sheets for name, text in sheet.descriptions.items()},
        "aside": {name: what for sheet in sheets for name, what in sheet.aside.items()},
        "unreadable": _unreadable(parts),
        "learned": learned_from(parts) | {"units": units},
    }


def learned_from(parts: list[TablePart]) -> dict[str, Any]:
    """The habits that the files show, and on which they do not differ."""
    shown: dict[str, list[Any]] = {}
    for part in parts:
        for key, value in (*part.sheet.shown.items(), ("columns", part.renamed), ("time", part.sheet.naming.time)):
            if value != {}:
                shown.setdefault(key, []).append(value)
    return {key: values[0] for key, values in shown.items() if values.count(values[0]) == len(values)}


def _unreadable(parts: list[TablePart]) -> dict[str, str]:
    """The columns that some file could not give, or that hold numbers in one file and text in another."""
    problems = {name: problem for part in reversed(parts) for name, problem in part.sheet.unreadable.items()}
    numeric = {name: part for part in parts for name in part.samples if part.frame[name].dtype.kind == "f"}
    for part in parts:
        for name, sample in part.samples.items():
            if name in numeric and part.frame[name].dtype.kind != "f":
                problems[name] = (
                    f"{part.sheet.name} has text such as '{sample}' in column {name}, where {numeric[name].sheet.name} "
                    "has numbers. If it means missing, list it in reading.missing_text."
                )
    return problems


def _units(parts: list[TablePart]) -> dict[str, str]:
    """The units that the files state. Files that disagree cannot be joined."""
    stated: dict[str, tuple[str, str]] = {}
    for part in parts:
        for name, unit in part.sheet.units.items():
            if unit and name in part.frame and name not in (*KEYS, *POSITION, *TIME_PARTS):
                known, file = stated.setdefault(name, (unit, part.sheet.name))
                if not same_unit(known, unit):
                    raise ExframeError(
                        f"{name} is in {known} in {file}, but in {unit} in {part.sheet.name}. Convert one."
                    )
    return {name: unit for name, (unit, _) in stated.items()}
