"""Cutting delimited text into cells. A row with too few or too many fields is never shifted silently."""

import csv
import io
import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from exframe.data.tables.layout import DATE, Layout, is_comment, is_value, sniff, split
from exframe.data.tables.names import STAMPS, Namer, normal_name
from exframe.data.tables.options import PADDED, Reading
from exframe.data.tables.padded import unpad
from exframe.data.tables.sheet import Sheet
from exframe.data.tables.sources import as_utf8
from exframe.errors import ExframeError

_SUMMARY = re.compile(r"(grand )?(totals?|sum|summe|gesamt|totaal|mean|average|avg|min|max|count):?", re.I)
_BLANKS = " \t\n\u00a0\u202f\ufeff"


def read_text(name: str, data: bytes, reading: Reading, namer: Namer) -> Sheet:
    """The cells of the columns that `namer` names, as trimmed text, null where empty."""
    notes: list[str] = []
    data = as_utf8(name, data, reading.encoding, notes)
    layout = sniff(name, data, reading, namer.expected)
    *above, body = data.split(b"\n", layout.start)
    del data
    header, body, delimiter = _delimited(name, above[layout.header].decode(), body, layout)
    first = body[: body.find(b"\n") if b"\n" in body else None].decode()
    header = _whole_header(header, first, delimiter)
    names = namer(header)
    rows = _Rows(name, header, delimiter, layout.start + 1, reading.ragged_rows)
    table, lines = rows.parse(body, len(split(first, delimiter)), [at for at, ours in enumerate(names) if ours])
    cells = {names[int(at)]: _trimmed(table[at].combine_chunks()) for at in table.column_names}
    units = {ours: unit.strip("[]()- ") for ours, unit in zip(names, layout.units, strict=False) if ours}
    sheet = Sheet(name, cells, lines, layout.delimiter, units, notes + rows.notes())
    sheet.keep(~_no_data(sheet, {ours: theirs for ours, theirs in zip(names, header, strict=True) if ours}, body))
    return sheet


def _delimited(name: str, header: str, body: bytes, layout: Layout) -> tuple[list[str], bytes, str]:
    """The names, and the rows as plain CSV on the same lines, with its delimiter."""
    if layout.delimiter == PADDED:
        names, rows = unpad(name, header, body.decode().split("\n"), layout.start + 1)
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(row if any(row) else [] for row in rows)
        return names, text.getvalue().encode(), ","
    if b'"' in body and b' "' in body:
        mark = layout.delimiter.encode()
        body = re.sub(rb"(?m)(^|" + re.escape(mark) + rb') +"', rb'\1"', body)
    return layout.names, body, layout.delimiter


def _whole_header(header: list[str], first_row: str, delimiter: str) -> list[str]:
    """Name the index that R and pandas leave unnamed, if it is the time."""
    fields = split(first_row, delimiter)
    if len(fields) == len(header) + 1 and fields[-1] and first_row.startswith('"') and fields[0].isdigit():
        return ["", *header]
    if not header[0] and re.match(DATE, fields[0]) and not set(map(normal_name, header)) & set(STAMPS):
        return ["time", *header[1:]]
    return header


class _Rows:
    """Arrow parses the rows of the usual width. The others are mended, skipped or refused one by one."""

    def __init__(self, name: str, header: list[str], delimiter: str, first_line: int, ragged: str | None) -> None:
        self.name, self.delimiter, self.first_line, self.ragged = name, delimiter, first_line, ragged
        self.width = max(at + 1 for at, text in enumerate(header) if text)
        self.odd: list[tuple[int, str]] = []
        self.skipped: list[int] = []

    def parse(self, body: bytes, first_width: int, wanted: list[int]) -> tuple[pa.Table, np.ndarray]:
        """The wanted columns, named by their position, and each row's line."""
        names = [str(at) for at in range(max(first_width, self.width))]
        columns, beyond = [str(at) for at in wanted], names[self.width :]
        table = self._regular(body, names, columns + beyond)
        numbers = np.arange(table.num_rows + len(self.odd)) + self.first_line
        lines = np.delete(numbers, [line - self.first_line for line, _ in self.odd])
        for column in beyond:
            filled = _trimmed(table[column].combine_chunks()).is_valid().to_numpy(zero_copy_only=False)
            for line in lines[filled]:
                self._skip(line, int(column) + 1)
            table, lines = table.filter(pa.array(~filled)), lines[~filled]
        table = table.select(columns)
        last = lines[-1] if len(lines) else numbers[-1]
        mended = {line: row for line, text in self.odd if (row := self._mend(line, text, footer=line > last))}
        if not mended:
            return table, lines
        more = pa.table({str(at): [row[at] for row in mended.values()] for at in wanted}, schema=table.schema)
        lines = np.concatenate([lines, list(mended)])
        return pa.concat_tables([table, more]).take(np.argsort(lines)), np.sort(lines)

    def notes(self) -> list[str]:
        """What was skipped."""
        if not self.skipped:
            return []
        return [
            f"{self.name}: skipped {len(self.skipped)} line(s) that are no whole row, from line {min(self.skipped)}."
        ]

    def _regular(self, body: bytes, names: list[str], columns: list[str]) -> pa.Table:
        def set_aside(row: pyarrow.csv.InvalidRow) -> str:
            self.odd.append((row.number - 1 + self.first_line, row.text))
            return "skip"

        quotes = b'"' in body
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(body),
                pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=1 << 22),
                pyarrow.csv.ParseOptions(
                    delimiter=self.delimiter,
                    newlines_in_values=quotes,
                    ignore_empty_lines=False,
                    invalid_row_handler=set_aside,
                ),
                pyarrow.csv.ConvertOptions(
                    include_columns=columns, column_types=dict.fromkeys(columns, pa.large_string()), check_utf8=False
                ),
            )
        except pa.ArrowInvalid as error:
            raise ExframeError(f"{self.name} is not well-formed CSV: {str(error)[:200]}. Check its quotes.") from error
        if quotes and table.num_rows + len(self.odd) <= body.rstrip(b"\n").count(b"\n"):
            self._check_quotes(body)
        return table

    def _check_quotes(self, body: bytes) -> None:
        """A quote that is never closed swallows the rows after it, which a text with a line break does not."""
        inside = False
        for number, line in enumerate(body.decode().split("\n"), self.first_line):
            whole_row = line.count(self.delimiter) >= self.width - 1
            if line.count('"') % 2:
                if not inside and whole_row and not line.split(self.delimiter)[-1].startswith('"'):
                    raise ExframeError(f"{self.name}, line {number}: a quote is not closed. Close or remove it.")
                inside = not inside
            elif inside and whole_row:
                raise ExframeError(f"{self.name}, line {number}: a quote above is not closed. Close or remove it.")

    def _mend(self, line: int, text: str, footer: bool) -> list[str] | None:
        fields = split(text, self.delimiter)
        remark = text.lstrip().startswith(("#", "```")) and not any(map(is_value, fields))
        if not any(fields) or remark or is_comment(text):
            return None
        if len(fields) >= self.width and not any(fields[self.width :]):
            return fields
        if footer and not any(map(is_value, fields)):
            self.skipped.append(line)
        elif len(fields) < self.width and self.ragged == "pad":
            return fields + [""] * self.width
        else:
            self._skip(line, len(fields))
        return None

    def _skip(self, line: int, count: int) -> None:
        if self.ragged != "skip":
            pad = "pad (the last cells are empty) or " if count < self.width else ""
            raise ExframeError(
                f"{self.name}, line {line} has {count} fields, but the header has {self.width}. "
                f"Mend the line, or set reading.ragged_rows to {pad}skip."
            )
        self.skipped.append(line)


def _trimmed(column: pa.Array) -> pa.Array:
    column = pc.utf8_trim(column, _BLANKS)
    return pc.if_else(pc.equal(column, ""), None, column)


def _no_data(sheet: Sheet, header: dict[str, str], body: bytes) -> np.ndarray:
    """Which rows are empty, comments, the header again (as in joined files) or totals at the end."""
    empty, again = np.ones((2, len(sheet.lines)), dtype=bool)
    for name, column in sheet.cells.items():
        empty &= column.is_null().to_numpy(zero_copy_only=False)
        if again.any():
            again &= pc.equal(column, header[name]).fill_null(False).to_numpy(zero_copy_only=False)
    unwanted = empty | again
    if b"#" in body and sheet.cells:
        comments = pc.starts_with(next(iter(sheet.cells.values())), "# ")
        unwanted |= comments.fill_null(False).to_numpy(zero_copy_only=False)
    for row in np.flatnonzero(~unwanted)[:0:-1][:5]:
        cells = [(column, text) for column in sheet.cells.values() if (text := column[row].as_py())]
        column, label = cells[0]
        once = _SUMMARY.fullmatch(label) and pc.sum(pc.equal(column, label)).as_py() == 1
        dated = any(sheet.cells[name][row].as_py() not in (None, label) for name in STAMPS if name in sheet.cells)
        if not once or dated or (label.isupper() and len(label) == 3):
            break
        unwanted[row] = True
        sheet.notes.append(f"{sheet.place(row)}: skipped the row '{label}'.")
    return unwanted
