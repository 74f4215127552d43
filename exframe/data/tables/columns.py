"""A file's columns as they are stored, and the sheets that are cut from them. A packed column becomes several."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from exframe.data.tables.namer import Namer
from exframe.data.tables.names import normal_name
from exframe.data.tables.sheet import Sheet

SAMPLE_ROWS = 200
_FIELD = re.compile(r"[-+]?[A-Z\d]+")
_PADDED = re.compile(r"[-+]?0\d")


class Columns:
    """`header` has the file's names, and `sample` the first cells of each column as text.

    `needed` are the indices of the columns to read. Field n of a packed column NAME is the column NAME_n.
    """

    def __init__(
        self, name: str, header: Sequence[str], sample: Sequence[Sequence[str]], namer: Namer, delimiter: str | None
    ) -> None:
        self.name, self.delimiter = name, delimiter
        packed = {} if namer.reading.decimal == "," else _packed(sample, delimiter)
        fields = [(at, field) for at, example in packed.items() for field in range(example.count(",") + 1)]
        self.naming = namer(
            [*header, *(f"{header[at]}_{field + 1}" for at, field in fields)],
            [*sample, *([cell and cell.split(",")[field] for cell in sample[at]] for at, field in fields)],
        )
        places = [*((at, None) for at in range(len(header))), *fields]
        self.sources = {ours: place for ours, place in zip(self.naming.names, places, strict=True) if ours}
        self.packed = bool(packed)
        self.unreadable = {
            ours: _advice(name, ours, normal_name(header[at]), packed[at])
            for ours, (at, field) in self.sources.items()
            if at in packed and field is None
        }
        self.aside = {
            ours: "packed with flags"
            for ours, (at, _) in self.sources.items()
            if at in packed and ours not in namer.columns
        }
        self.sources = {ours: place for ours, place in self.sources.items() if ours not in self.unreadable}
        self.needed = sorted({at for at, _ in self.sources.values()})

    def sheet(self, stored: Mapping[int, pa.Array], lines: np.ndarray) -> Sheet:
        """The rows whose needed columns are `stored`."""
        cells = {
            ours: stored[at] if field is None else _field(stored[at], field)
            for ours, (at, field) in self.sources.items()
        }
        sheet = Sheet(self.name, cells, lines, self.naming, self.delimiter)
        sheet.unreadable, sheet.aside = dict(self.unreadable), dict(self.aside)
        if self.packed:
            sheet.shown["decimal"] = "."
        return sheet


def _packed(sample: Sequence[Sequence[str]], delimiter: str | None) -> dict[int, str]:
    """An example of each column whose cells are fields of fixed widths between commas, such as +0061,1.

    Two fields could also be a number with a decimal comma, so they need a sign of packing somewhere in the file.
    """
    shaped: dict[int, str] = {}
    evident = False
    for at, column in enumerate(sample):
        cells = [cell.split(",") for cell in set(column) if cell]
        widths = {tuple(map(len, fields)) for fields in cells}
        if len(widths) != 1 or len(cells[0]) < 2 or not all(_FIELD.fullmatch(f) for fields in cells for f in fields):
            continue
        (first, *others), padded = widths.pop(), any(_PADDED.match(fields[0]) for fields in cells)
        if max(first, *others) < 3 or set(others) == {3} or (len(others) == 1 and others[0] > 1):
            continue
        shaped[at] = next(filter(None, column))
        evident |= len(others) > 1 or (padded and first > 3)
        # Beside commas or decimal points, a last digit that never changes is a flag.
        steady = len({fields[0] for fields in cells}) > 9 and len({fields[-1] for fields in cells}) == 1
        evident |= steady and cells[0][-1] != "0" and delimiter in (",", None)
    return shaped if evident else {}


def _advice(file: str, ours: str, theirs: str, example: str) -> str:
    fields = example.split(",")
    longest = max(range(len(fields)), key=lambda at: len(fields[at]))
    return (
        f"{file}: {theirs} holds values packed with flags, such as '{example}', and the file does not state their "
        f"scale. Its fields are {theirs}_1 to {theirs}_{len(fields)}. Pick one with "
        f"columns: {{{ours}: {theirs}_{longest + 1}}}, and give its scale and unit, as in "
        f"units: {{{ours}: 0.1 UNIT -> UNIT}}. For decimal commas, set reading.decimal."
    )


def _field(column: pa.Array, field: int) -> pa.Array:
    return pc.struct_field(pc.extract_regex(column, rf"^(?:[^,]*,){{{field}}}(?P<field>[^,]*)"), "field")
