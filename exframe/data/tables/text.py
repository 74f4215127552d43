"""Cutting delimited text into cells. A row with too few or too many fields is never shifted silently."""

import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from exframe.data.tables.cells import DATE, is_date, is_value
from exframe.data.tables.columns import SAMPLE_ROWS, Columns
from exframe.data.tables.header import joined_names, known_unit
from exframe.data.tables.layout import TextLayout, filled, is_comment, sniff, split
from exframe.data.tables.namer import Namer
from exframe.data.tables.names import KEYS, STAMPS, matching, normal_name
from exframe.data.tables.options import PADDED
from exframe.data.tables.padded import unpad
from exframe.data.tables.preamble import read_preamble
from exframe.data.tables.sections import split_sections
from exframe.data.tables.sheet import Sheet
from exframe.data.tables.sources import text_blocks
from exframe.errors import ExframeError, some

_SUMMARY = re.compile(r"(grand )?(totals?|sum|summe|gesamt|totaal|mean|average|avg|min|max|count):?", re.I)
_BLANKS = " \t\n\u00a0\u202f\ufeff"
_FOOTER = 30
_GIGABYTE = 1 << 30
# So many short rows are the habit of the program that wrote the file, and no damage.
_HABIT = 3


def read_text(name: str, stream: IO[bytes], namer: Namer) -> Iterator[Sheet]:
    """The cells of the columns that `namer` names, as trimmed text, null where empty. A large file comes in parts."""
    notes: list[str] = []
    blocks = text_blocks(name, stream, namer.reading.encoding, notes)
    data, count = next(blocks)
    if not (layout := sniff(name, data, namer.reading, namer.expected)):
        yield Sheet(name, {}, np.empty(0, int))
        return
    *top, data = data.split(b"\n", layout.start)
    if not count and len(sections := split_sections(top, data, layout)) > 1:
        yield from _sections(name, sections, namer, notes)
        return
    bodies = itertools.chain([(data, count - layout.start)], blocks)
    del data
    for sheet in sheets_under(name, top, layout, bodies, namer, layout.start + 1):
        sheet.notes += notes
        yield sheet


def _sections(name: str, sections: list[tuple[int, bytes]], namer: Namer, notes: list[str]) -> Iterator[Sheet]:
    """The sheets of a file's several tables. One without any variable that is asked for may have another step."""
    sheets = []
    for moved, text in sections:
        if layout := sniff(name, text, namer.reading, namer.expected):
            *top, body = text.split(b"\n", layout.start)
            line = moved + layout.start + 1
            sheets += [(line, sheet) for sheet in sheets_under(name, top, layout, [(body, 0)], namer, line)]
    asked = [name for name in namer.asked if name not in KEYS]
    useful = [any(matching(name, sheet.naming.found) for name in asked) for _, sheet in sheets]
    for (line, _), used in zip(sheets, useful, strict=True):
        if any(useful) and not used:
            notes.append(f"{name}, line {line}: skipped a further table, without {some(asked)}.")
    for (_, sheet), used in zip(sheets, useful, strict=True):
        if used or not any(useful):
            sheet.notes += notes
            yield sheet


def sheets_under(
    name: str, top: list[bytes], layout: TextLayout, bodies: Iterable[tuple[bytes, int]], namer: Namer, line: int
) -> Iterator[Sheet]:
    """A sheet for each block of rows, given with its number of lines. `top` are the lines above the first row."""
    above, table = [text.decode() for text in top], None
    for body, lines in bodies:
        # Files that were joined repeat their rows of units.
        for again in filter(bytes.strip, top[layout.header + 1 :]):
            body = body.replace(b"\n" + again + b"\n", b"\n\n")
        plain, body = _delimited(name, above, body, layout, line)
        table = table or _TextTable(name, above, plain, namer, layout.delimiter)
        yield table.sheet(body, line)
        line += lines


def _delimited(name: str, above: list[str], body: bytes, layout: TextLayout, line: int) -> tuple[TextLayout, bytes]:
    """The rows as plain CSV on the same lines, and their layout then."""
    if layout.delimiter == PADDED:
        named = layout.header < layout.start
        header = above[layout.header] if named else " ".join(f'"{name}"' for name in layout.names)
        names, rows = unpad(name, header, body.decode().split("\n"), line)
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(row if any(row) else [] for row in rows)
        sample = [row for row in rows[:SAMPLE_ROWS] if any(map(is_value, row))]
        return replace(layout, delimiter=",", names=names, rows=sample, width=len(names)), text.getvalue().encode()
    if b'"' in body and b' "' in body:
        body = re.sub(rb"(?m)(^|" + re.escape(layout.delimiter.encode()) + rb') +"', rb'\1"', body)
    return layout, body


class _TextTable:
    """What is decided once for a file: its columns, and what its header and the lines above it state."""

    def __init__(self, name: str, above: list[str], layout: TextLayout, namer: Namer, delimiter: str) -> None:
        self.layout, self.ragged = layout, namer.reading.ragged_rows
        groups = [split(line, delimiter) for line in above[: layout.header][-1:]]
        others = [row for row in (*layout.under, *groups) if len(row) == len(layout.names)]
        self.header = _with_index(joined_names(layout.names, others), layout.rows[:1], above[layout.header :])
        rows = [row + [""] * (len(self.header) - len(row)) for row in layout.rows[:SAMPLE_ROWS]]
        self.sample = [[row[at] for row in rows] for at in range(len(self.header))]
        self.columns = Columns(name, self.header, self.sample, namer, delimiter)
        theirs = {ours: normal_name(name) for ours, name in self.columns.naming.theirs.items()}
        self.preamble = read_preamble(above[: layout.header], delimiter, set(theirs.values()))
        self.units, self.descriptions = (
            {ours: stated[name] for ours, name in theirs.items() if stated.get(name)}
            for stated in (self.preamble.units, self.preamble.descriptions)
        )
        over = [row for row in groups if 2 * sum(map(bool, map(known_unit, row))) >= len(row)]
        if row := next((row for row in (*layout.under, *over) if len(row) == len(self.header)), None):
            # A row that tells equal names apart holds no units.
            own = zip(self.columns.naming.names, row, self.header, layout.names, strict=False)
            self.units |= {ours: unit.strip("[]()- ") for ours, unit, new, old in own if ours and unit and new == old}

    def sheet(self, body: bytes, line: int) -> Sheet:
        rows = _Rows(self.columns.name, self.header, self.layout, line, self.ragged, self._keys())
        table, lines = rows.parse(body, self.columns.needed)
        stored = {int(at): _trimmed(table[at]) for at in table.column_names}
        sheet = self.columns.sheet(stored, lines)
        sheet.units, sheet.descriptions, sheet.sites = dict(self.units), dict(self.descriptions), self.preamble.sites
        sheet.notes += rows.notes()
        sheet.skipped = len(rows.skipped)
        sheet.keep(~_no_data(sheet, body))
        return sheet

    def _keys(self) -> int:
        """How many fields a row has before its first value."""
        naming = self.columns.naming
        last = max((at for at, name in enumerate(naming.names) if name in naming.time.values()), default=-1)
        while last + 1 < len(self.sample) and self.sample[last + 1] and _is_time(self.header[last + 1]):
            last += 1
        return last + 1


def _is_time(name: str) -> bool:
    return re.match(r"(year|month|day|hour|minute|time|date)\b", name, re.I) is not None


def _with_index(header: list[str], first_rows: list[list[str]], header_lines: list[str]) -> list[str]:
    """Name the index that R and pandas leave unnamed, if it is the time."""
    for fields in first_rows:
        quoted = header_lines and header_lines[0].startswith('"')
        if len(fields) == len(header) + 1 and fields[-1] and quoted and fields[0].isdigit():
            return ["", *header]
        if not header[0] and re.match(DATE, fields[0]) and not set(map(normal_name, header)) & set(STAMPS):
            return ["time", *header[1:]]
    return header


class _Rows:
    """Arrow parses the rows of the usual width. The others are mended, skipped or refused one by one.

    A short row is filled up if no value can have shifted: it ends within the `keys` columns or after the last
    column of values. So it is if the file often has such rows beside whole ones.
    """

    def __init__(
        self, name: str, header: list[str], layout: TextLayout, first_line: int, ragged: str | None, keys: int
    ) -> None:
        self.name, self.delimiter, self.first_line, self.ragged = name, layout.delimiter, first_line, ragged
        self.width, self.dated, self.keys = filled(header), layout.dated, keys
        whole = [row for row in layout.rows if len(row) >= self.width or not header[len(row)]]
        self.values = max(
            (at + 1 for row in whole for at, cell in enumerate(row) if is_value(cell)), default=self.width
        )
        self.values, self.some_whole = min(self.values, self.width), bool(whole)
        short = layout.width < self.width and not (whole or ragged == "pad" or layout.width <= keys)
        self.usual = self.width if short or (layout.width < self.width and ragged == "skip") else layout.width
        self.odd: list[tuple[int, str]] = []
        self.skipped: list[int] = []
        self.cut: list[int] = []

    def parse(self, body: bytes, wanted: list[int]) -> tuple[pa.Table, np.ndarray]:
        """The wanted columns, named by their position, and each row's line."""
        names = [str(at) for at in range(self.usual)]
        columns, beyond = [str(at) for at in wanted], names[self.width :]
        table = self._regular(body, names, columns + beyond)
        numbers = np.arange(table.num_rows + len(self.odd)) + self.first_line
        lines = np.delete(numbers, [line - self.first_line for line, _ in self.odd]) if self.odd else numbers
        if self.keys < self.usual < self.values and self.ragged != "pad":
            self.cut += lines.tolist()
        for column in beyond:
            used = _trimmed(table[column]).is_valid().to_numpy(zero_copy_only=False)
            for line in lines[used]:
                self._skip(line, int(column) + 1)
            table, lines = table.filter(pa.array(~used)), lines[~used]
        table = table.select(columns)
        last = _last_filled(table, lines) if self.odd and len(lines) else numbers[-1]
        odd = [(line, text, split(text, self.delimiter)) for line, text in self.odd]
        habit = self.some_whole and len(self.cut) + sum(self._is_short_row(row) for *_, row in odd) >= _HABIT
        mended = {
            line: row for line, text, fields in odd if (row := self._mend(line, text, fields, line > last, habit))
        }
        if not mended:
            return table, lines
        more = pa.table({str(at): [row[at] or None for row in mended.values()] for at in wanted}, schema=table.schema)
        lines = np.concatenate([lines, list(mended)])
        return pa.concat_tables([table, more]).take(np.argsort(lines)), np.sort(lines)

    def notes(self) -> list[str]:
        """What was skipped or filled up."""
        said = (
            (self.skipped, "skipped {:,} line(s) that are no whole row"),
            (self.cut, "took the last cells of {:,} short row(s) as empty"),
        )
        return [f"{self.name}: {text.format(len(lines))}, from line {min(lines)}." for lines, text in said if lines]

    def _regular(self, body: bytes, names: list[str], columns: list[str]) -> pa.Table:
        def set_aside(row: pyarrow.csv.InvalidRow) -> str:
            self.odd.append((row.number - 1 + self.first_line, row.text))
            return "skip"

        quotes = b'"' in body
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(body or b"\n"),
                pyarrow.csv.ReadOptions(
                    column_names=names, use_threads=False, block_size=min(len(body) + 1024, _GIGABYTE)
                ),
                pyarrow.csv.ParseOptions(
                    delimiter=self.delimiter,
                    newlines_in_values=quotes,
                    ignore_empty_lines=False,
                    invalid_row_handler=set_aside,
                ),
                pyarrow.csv.ConvertOptions(
                    include_columns=columns or names[:1],
                    include_missing_columns=True,
                    column_types=dict.fromkeys(
                        [*names, *columns], pa.string() if len(body) < _GIGABYTE else pa.large_string()
                    ),
                    check_utf8=False,
                    strings_can_be_null=True,
                    null_values=[""],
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

    def _is_row(self, fields: list[str]) -> bool:
        return any(map(is_date if self.dated else is_value, fields))

    def _is_short_row(self, fields: list[str]) -> bool:
        return len(fields) < self.width and self._is_row(fields)

    def _mend(self, line: int, text: str, fields: list[str], footer: bool, habit: bool) -> list[str] | None:
        remark = text.lstrip().startswith(("#", "```")) and not any(map(is_value, fields))
        if not any(fields) or remark or is_comment(text):
            return None
        if len(fields) >= self.width and not any(fields[self.width :]):
            return fields
        if footer and not self._is_row(fields):
            self.skipped.append(line)
            return None
        short = self._is_short_row(fields) and self.ragged != "skip"
        harmless = short and (len(fields) == self.keys or len(fields) >= self.values)
        if not (harmless or (short and habit) or (len(fields) < self.width and self.ragged == "pad")):
            self._skip(line, len(fields))
            return None
        self.cut += [line] * (not harmless and self.ragged != "pad")
        return fields + [""] * self.width

    def _skip(self, line: int, count: int) -> None:
        if self.ragged != "skip":
            pad = "pad (the last cells are empty) or " if count < self.width else ""
            raise ExframeError(
                f"{self.name}, line {line} has {count} fields, but the header has {self.width}. "
                f"Mend the line, or set reading.ragged_rows to {pad}skip."
            )
        self.skipped.append(line)


def _last_filled(table: pa.Table, lines: np.ndarray) -> int:
    """The line of the last row that is not blank. A legend under the table may have blank lines of its own."""
    used = np.any([column.is_valid().to_numpy() for column in table.columns], axis=0)
    return lines[used][-1] if used.any() else lines[-1]


def _trimmed(chunks: pa.ChunkedArray) -> pa.Array:
    column = chunks.chunk(0) if chunks.num_chunks == 1 else chunks.combine_chunks()
    # Most columns have no blank at all, which their bytes show at a glance.
    data = column.buffers()[2]
    if not data or np.frombuffer(data, np.int8).min() > ord(" "):
        return column
    column = pc.utf8_trim(column, _BLANKS)
    empty = pc.equal(column, "")
    return pc.if_else(empty, None, column) if pc.any(empty).as_py() else column


def _no_data(sheet: Sheet, body: bytes) -> np.ndarray:
    """Which rows are empty, comments, the header again (as in joined files), or totals and remarks at the end."""
    empty, again = np.ones((2, len(sheet.lines)), dtype=bool)
    for name, column in sheet.cells.items():
        if empty.any():
            empty &= column.is_null().to_numpy(zero_copy_only=False)
        if again.any():
            again &= pc.equal(column, sheet.naming.theirs[name]).fill_null(False).to_numpy(zero_copy_only=False)
    unwanted = empty | again
    if b"#" in body and sheet.cells:
        comments = pc.starts_with(next(iter(sheet.cells.values())), "# ")
        unwanted |= comments.fill_null(False).to_numpy(zero_copy_only=False)
    timing = [sheet.cells[name] for name in sheet.naming.time.values() if name in sheet.cells]
    for row in np.flatnonzero(~unwanted)[:0:-1][:_FOOTER]:
        cells = [(column, text) for column in sheet.cells.values() if (text := column[row].as_py())]
        column, label = cells[0]
        dated = any(column[row].as_py() not in (None, label) for column in timing)
        total = _SUMMARY.fullmatch(label) and not (label.isupper() and len(label) == 3)
        remark = timing and not any(is_value(text) or re.match(DATE, text) for _, text in cells)
        if not remark and (dated or not total or pc.sum(pc.equal(column, label)).as_py() > 1):
            break
        unwanted[row] = True
        sheet.notes.append(f"{sheet.place(row)}: skipped the row '{label[:60]}'.")
    return unwanted
