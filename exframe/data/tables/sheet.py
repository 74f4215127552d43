"""Some rows of one file before they are understood, and where each came from."""

from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from exframe.errors import ExframeError

# A larger file is read in several sheets.
SHEET_ROWS = 1_000_000


class UndecidedError(ExframeError):
    """A file could mean two things, and other files of the same source may show which."""


@dataclass(frozen=True)
class Naming:
    """What one file's columns are.

    `names` has our name for each, or "" if it is to stay unread, and `theirs` the file's own by ours. `found` has
    all our names, and `twice` those that several columns share. `time` and `long` give columns by their role: the
    parts of the time, and a long table's `variable`, `value` and `unit`. `zone` is a column of time zones, and
    `spread` has the day or hour of each column that holds just one. `local` names the columns that tell the same time
    by a local clock.
    """

    names: list[str] = field(default_factory=list)
    theirs: dict[str, str] = field(default_factory=dict)
    found: list[str] = field(default_factory=list)
    twice: list[str] = field(default_factory=list)
    time: dict[str, str] = field(default_factory=dict)
    long: dict[str, str] = field(default_factory=dict)
    zone: str = ""
    spread: dict[str, int] = field(default_factory=dict)
    local: str = ""


@dataclass
class Sheet:
    """`lines` holds each row's line in a text file, or its number in another. `delimiter` is None for the latter.

    The file states the columns' `units` and `descriptions`, the `zone` of its times, and `sites`: the id and position
    of its station, or of each. `unreadable` has an error for each column that cannot be used, `aside` the reason why
    one is no variable, and `shown` what the rows showed of the file's habits, such as the order of day and month.
    `counts` are for notes that add up over the files, by column and by what is counted. `skipped` counts
    the lines that were no whole row. `zoneless` says that times were taken as UTC, for want of any zone.
    """

    name: str
    cells: dict[str, pa.Array]
    lines: np.ndarray
    naming: Naming = field(default_factory=Naming)
    delimiter: str | None = None
    units: dict[str, str] = field(default_factory=dict)
    descriptions: dict[str, str] = field(default_factory=dict)
    zone: str | None = None
    sites: list[dict[str, str | float]] = field(default_factory=list)
    unreadable: dict[str, str] = field(default_factory=dict)
    aside: dict[str, str] = field(default_factory=dict)
    shown: dict[str, str | bool] = field(default_factory=dict)
    counts: dict[tuple[str, str], int] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    skipped: int = 0
    zoneless: bool = False

    def keep(self, rows: np.ndarray) -> None:
        """Drop all rows but those where `rows` is true."""
        if not rows.all():
            self.cells = {name: column.filter(pa.array(rows)) for name, column in self.cells.items()}
            self.lines = self.lines[rows]

    def place(self, row: int) -> str:
        """A row's place, for messages."""
        return f"{self.name}, {'line' if self.delimiter else 'row'} {self.lines[row]}"

    def refuse(self, column: str, bad: np.ndarray, problem: str, error: type[ExframeError] = ExframeError) -> None:
        """Raise for the first bad row, if there is one. `problem` ends with the remedy."""
        if bad.any():
            row = int(bad.argmax())
            value = self.cells[column][row].as_py()
            shown = "an empty cell" if value is None else f"'{str(value)[:60]}'"
            raise error(f"{self.place(row)}: {shown} in column {column[:100]} {problem}")


def is_text(column: pa.Array) -> bool:
    """Whether a column holds text."""
    return pa.types.is_string(column.type) or pa.types.is_large_string(column.type)


def distinct(column: pa.Array) -> tuple[pa.Array, np.ndarray]:
    """A column's distinct values as text, with "" for empty cells, and each row's index among them."""
    encoded = (column.cast(pa.string()) if pa.types.is_null(column.type) else column).dictionary_encode("encode")
    values = encoded.dictionary
    if pa.types.is_floating(values.type):
        # Arrow would write large whole numbers with an exponent.
        values = pa.array(
            [f"{value:.15g}" if value == value and value is not None else "" for value in values.tolist()], pa.string()
        )
    return pc.utf8_trim_whitespace(values.cast(pa.string()).fill_null("")), encoded.indices.to_numpy()


def fits(text: pa.Array, pattern: str) -> np.ndarray:
    """Which cells are, whole and in any letter case, of this pattern."""
    found = pc.match_substring_regex(text, f"^(?:{pattern})$", ignore_case=True)
    return found.fill_null(False).to_numpy(zero_copy_only=False)
