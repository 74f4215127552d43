"""One file's columns before they are understood, and where each row came from."""

from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from exframe.errors import ExframeError


@dataclass
class Sheet:
    """`lines` holds each row's line in a text file, or its number in another. `delimiter` is None for the latter."""

    name: str
    cells: dict[str, pa.Array]
    lines: np.ndarray
    delimiter: str | None = None
    units: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def keep(self, rows: np.ndarray) -> None:
        """Drop all rows but those where `rows` is true."""
        if not rows.all():
            self.cells = {name: column.filter(pa.array(rows)) for name, column in self.cells.items()}
            self.lines = self.lines[rows]

    def place(self, row: int) -> str:
        """A row's place, for messages."""
        return f"{self.name}, {'line' if self.delimiter else 'row'} {self.lines[row]}"

    def refuse(self, column: str, bad: np.ndarray, problem: str) -> None:
        """Raise for the first bad row, if there is one. `problem` ends with the remedy."""
        if bad.any():
            row = int(bad.argmax())
            value = self.cells[column][row].as_py()
            shown = "an empty cell" if value is None else f"'{str(value)[:60]}'"
            raise ExframeError(f"{self.place(row)}: {shown} in column {column} {problem}")


def distinct(column: pa.Array) -> tuple[pa.Array, np.ndarray]:
    """A column's distinct values as text, with "" for empty cells, and each row's index among them."""
    encoded = column.dictionary_encode(null_encoding="encode")
    values = encoded.dictionary
    if pa.types.is_floating(values.type):
        # Arrow would write large whole numbers with an exponent.
        values = pa.array(
            [f"{value:.15g}" if value == value and value is not None else "" for value in values.tolist()]
        )
    return pc.utf8_trim_whitespace(values.cast(pa.string()).fill_null("")), encoded.indices.to_numpy()


def fits(text: pa.Array, pattern: str) -> np.ndarray:
    """Which cells are, whole and in any letter case, of this pattern."""
    found = pc.match_substring_regex(text, f"^(?:{pattern})$", ignore_case=True)
    return found.fill_null(False).to_numpy(zero_copy_only=False)
