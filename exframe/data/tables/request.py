"""What a caller asks of the table reader."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

from exframe.data.tables.namer import Namer
from exframe.data.tables.names import normal_name
from exframe.data.tables.options import Reading, listed
from exframe.errors import ExframeError


class TableRequest:
    """The keywords of `read_table`, checked. `learned` starts as a copy of the caller's, and grows with each file."""

    def __init__(
        self,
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
        by_file: bool = False,
    ) -> None:
        self.require, self.unique, self.stations = require, unique, stations
        self.reading, self.learned = Reading.of(reading), dict(learned or {})
        self.strict, self.station_column = learned is None, ""
        if not self.reading.time_format:
            self.reading = dataclasses.replace(self.reading, time_format=self.learned.get("time_format"))
        self.renames = {normal_name(ours): theirs for ours, theirs in (columns or {}).items()}
        self.where = {name: listed(values) for name, values in _by_column("where", where, "[FM-15]").items()}
        self.replace = {name: _codes(name, codes) for name, codes in _by_column("replace", replace, "{-1: 0}").items()}
        names = {**self.learned.get("columns", {}), **self.renames}
        self.namer = Namer(
            names, require, keep, self.reading, list(self.where), self.learned.get("time"), forecasts, by_file
        )


def _by_column(setting: str, given: object, example: str) -> dict[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise ExframeError(f"{setting} is {given!r}. Give it by column, as in {{NAME: {example}}}.")
    return {str(name): value for name, value in (given or {}).items()}


def _codes(name: str, given: Any) -> dict[str | float, float]:
    """Numbers for words and for other numbers. A config or a checkpoint may hold a number as text."""
    try:
        values = {
            str("" if old is None else old): math.nan if new is None else float(new) for old, new in given.items()
        }
    except (AttributeError, TypeError, ValueError):
        raise ExframeError(
            f"replace for {name} is {given!r}. Give a number or null for each code or word, as in {{-1: 0, calm: 0}}."
        ) from None
    return {float(old) if old.lstrip("+-").replace(".", "", 1).isdecimal() else old: new for old, new in values.items()}
