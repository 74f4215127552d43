"""Finding the delimiter, the header and the first row of data, among titles, legends and units.

Under each delimiter, rows from all over the file show how many columns there are and which hold values. The header
is the line that names those columns, and the delimiter the one that gives the most of them.
"""

import csv
import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, replace

from exframe.data.tables.cells import CLOCK, DATE, GAP, MISSING, NOTHING, TRACE, is_date, is_value
from exframe.data.tables.names import KNOWN, STAMPS, bare_name, normal_name
from exframe.data.tables.options import PADDED, Reading
from exframe.errors import ExframeError

WORD = re.compile(r'"[^"]*"|\S+')
WORD_OR_TIME = re.compile(rf'"[^"]*"|{DATE}(?: {CLOCK}|(?!\S))|\S+')
_RULE = re.compile(r"[-=_|+:\s]*")
_MARKER = re.compile(f"{GAP}|{TRACE}|{NOTHING}", re.I)
_DELIMITERS = (";", "\t", "|", ",", PADDED)
_BYTES = 1 << 20
_LINES = (200, 3000)
_PROBES = 30
_HEADER_ROWS = 5
# So many rows are a table, and no part of a legend.
_MANY = 20


@dataclass(frozen=True)
class TextLayout:
    """`header` and `start` count lines from 0; without a line of names they are equal.

    `under` holds the rows between them, such as units, `rows` the first rows of data, and `width` the usual number
    of fields in a row. `dated` tells whether a column holds dates.
    """

    delimiter: str
    header: int
    start: int
    names: list[str]
    under: list[list[str]]
    rows: list[list[str]]
    width: int
    dated: bool


def split(line: str, delimiter: str) -> list[str]:
    """One line's fields, without quotes and outer spaces."""
    if delimiter == PADDED:
        return [word.strip('"') for word in WORD_OR_TIME.findall(line.lstrip(" ").removeprefix("#"))]
    try:
        fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), []) if '"' in line else None
    except csv.Error:
        fields = None
    return [field.strip() for field in fields or line.split(delimiter)]


def is_comment(line: str) -> bool:
    """Whether a line starts with a # that is no part of a value, as it is in #N/A or a station #12."""
    return re.match(r'\s*"?#+(\s|$)', line) is not None


def filled(row: list[str]) -> int:
    """The length of a row without its empty end."""
    return next((at + 1 for at in reversed(range(len(row))) if row[at]), 0)


def sniff(name: str, data: bytes, reading: Reading, expected: Collection[str]) -> TextLayout | None:
    """The file's layout, or None if it is empty or a header alone. `expected` are names that the caller asks for."""
    if re.match(rb'\s*(\[\s*)?\{\s*"', data[:200]):
        raise ExframeError(f"{name} is JSON. Download it as CSV, or in Python give it as a DataFrame.")
    if re.match(rb"\s*<(\?xml|!doctype|html)", data[:200], re.I):
        raise ExframeError(f"{name} is XML or a web page, perhaps an error page. Download the table as CSV.")
    most = _LINES[-1] + (reading.header_line or 0) + 1
    lines = data[:_BYTES].decode(errors="ignore").split("\n", most)[: -1 if len(data) > _BYTES else most]
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" "), re.I) if lines else None
    given = reading.delimiter or (declared and declared[1])
    probes = _probes(data)
    marks = [given] if given else [mark for mark in _DELIMITERS if any(mark in line for line in probes)]
    shapes = [_Shape(probes, mark, reading, expected) for mark in marks]
    for count in _LINES:
        head = lines[: count + (reading.header_line or 0)]
        found = [(shape, layout) for shape in shapes if shape.width and (layout := shape.layout(head))]
        best = max(found, key=lambda pair: pair[0].merit(pair[1]), default=(None, None))[1]
        if best and (count == _LINES[-1] or len(lines) <= count or len(best.rows) >= _MANY):
            return best
    text = [line for line in lines if line.strip()]
    if len(data) <= _BYTES and len(text) < 2 and not any(s.width for s in shapes) and (marks or not text):
        return None
    # A period without any value may have rows that end after their time.
    if len(lines) < most and len(text) > 1 and all(is_date(line.strip('" ')) for line in text[1:]):
        return None
    if reading.names and (widest := max(shapes, key=lambda shape: len(shape.valued), default=None)) and widest.width:
        raise ExframeError(f"{name} has {widest.width} columns, but reading.names has {len(reading.names)}. Name each.")
    raise ExframeError(
        f"{name}: found no line of column names above the rows of numbers. Give the names as reading.names or, "
        "if there is such a line, set reading.header_line and reading.delimiter."
    )


def _probes(data: bytes) -> list[str]:
    """The last lines, and others from all over the file, in order."""
    starts, end = set[int](), len(data)
    while end > 0 and len(starts) < _PROBES:
        starts.add(end := data.rfind(b"\n", 0, end - 1) + 1)
    starts |= {data.rfind(b"\n", 0, end * step // _PROBES) + 1 for step in range(_PROBES)}
    lines = (data[start : start + (1 << 16)].partition(b"\n")[0] for start in sorted(starts))
    return [line.decode(errors="ignore") for line in lines]


class _Shape:
    """The file under one delimiter: its rows' `width`, and the columns that hold values and dates."""

    def __init__(self, probes: list[str], delimiter: str, reading: Reading, expected: Collection[str]) -> None:
        self.delimiter, self.reading, self.expected = delimiter, reading, expected
        self.missing = MISSING | {word.lower() for word in reading.missing_text}
        rows = [split(line, delimiter) for line in probes if not is_comment(line)]
        rows = [row for row in rows if len(row) > 1 and any(map(is_value, row))]
        weights = Counter[int]()
        for row in reversed(rows):
            weights[len(row)] += sum(map(is_value, row)) + any(map(is_date, row))
        self.width = weights.most_common(1)[0][0] if weights else 0
        usual = [row for row in rows if len(row) == self.width]
        self.share = len(usual) / max(1, len(rows))
        self.filled = max(map(filled, usual), default=0)
        columns = [[cell for cell in column if not self._blank(cell)] for column in zip(*usual, strict=True)]
        self.valued, self.dates = (
            [at for at, cells in enumerate(columns) if cells and 2 * sum(map(test, cells)) >= len(cells)]
            for test in (is_value, is_date)
        )

    def merit(self, layout: TextLayout) -> tuple[bool, float, int]:
        """How well this delimiter explains the file."""
        fits = len(layout.names) >= self.filled - 1 and (self.delimiter != PADDED or len(layout.names) <= self.width)
        return fits, len(self.valued) * (1 if self.share > 0.5 else self.share), self._known(layout.names)

    def layout(self, lines: list[str]) -> TextLayout | None:
        """The table that starts within these lines."""
        rows = {at: split(line, self.delimiter) for at, line in enumerate(lines) if not _RULE.fullmatch(line)}
        rows = {at: row for at, row in rows.items() if any(row)}
        remarks = {at for at in rows if is_comment(lines[at])}
        data = {at: row for at, row in rows.items() if at not in remarks and self._is_data(row)}
        if self.reading.header_line:
            header: int | None = self.reading.header_line - 1
        else:
            header = self._header(rows, remarks, data)
        found = None
        if header in rows and len(rows[header]) > 1:
            below = [at for at in rows if at > header and at not in remarks]
            # A first row that is damaged must not pass for a row of units.
            start = next((at for at in below if self._has_values(rows[at], lines[at])), None)
            if start is not None and below.index(start) < _HEADER_ROWS:
                under = [rows[at] for at in below if at < start]
                body = [row for at, row in data.items() if at >= start]
                found = TextLayout(
                    self.delimiter, header, start, rows[header], under, body, self.width, bool(self.dates)
                )
        return self._renamed(found, data) if self.reading.names else found

    def _renamed(self, found: TextLayout | None, data: dict[int, list[str]]) -> TextLayout | None:
        """With `reading.names`, unless the file has a header of its own that uses them."""
        names = list(self.reading.names)
        if found and 2 * len({*map(normal_name, found.names)} & {*map(normal_name, names)}) > len(found.names):
            return found
        joined = self.delimiter == PADDED and self.dates and len(names) == self.width + 1
        usual = [at for at, row in data.items() if len(row) == self.width]
        if not usual or not (self.filled <= len(names) <= self.width or joined):
            return None
        if found:
            return replace(found, names=names, header=found.start, under=[])
        start = usual[0]
        while start - 1 in data:
            start -= 1
        rows = [row for at, row in data.items() if at >= start]
        return TextLayout(self.delimiter, start, start, names, [], rows, self.width, bool(self.dates))

    def _header(self, rows: dict[int, list[str]], remarks: set[int], data: dict[int, list[str]]) -> int | None:
        """The line of names. A legend may hold small tables of its own, and a long table may repeat its header."""
        counts: dict[int, int] = {}
        above: list[int] = []
        for at in rows:
            if at not in data:
                above.append(at)
                continue
            # Below the first table, a comment is no header.
            candidates = [line for line in above[-2 * _HEADER_ROWS :] if not (counts and line in remarks)]
            if (best := self._best(candidates, rows, remarks)) is not None:
                counts[best] = 0
            if counts:
                counts[next(reversed(counts))] += 1
            above = []
        if not counts:
            return None
        header = max(counts, key=lambda at: (counts[at] >= _MANY, self._known(rows[at]), counts[at], at))
        names = set(filter(None, rows[header]))
        header = next(
            at for at in counts if counts[at] >= _MANY or 2 * len(names & {*rows[at]}) > len(names) or at == header
        )
        # Sorting a file can put its header among the rows. Those above it must not pass for a legend.
        earlier = [row for at, row in data.items() if at < header]
        orphans = [at for at, row in data.items() if at < min(counts) and len(row) == self.width]
        orphans = [at for at in orphans if len(self.valued) == sum(is_value(data[at][k]) for k in self.valued) > 1]
        return None if len(orphans) > 1 or (self.dates and len(earlier) >= _MANY) else header

    def _best(self, above: list[int], rows: dict[int, list[str]], remarks: set[int]) -> int | None:
        """Of the lines just above some rows, the one that names them. Rows of groups or units name less."""
        merits: dict[int, tuple[int, ...]] = {}
        breaks = 0
        for at in reversed(above):
            row = rows[at]
            if self._may_name(row):
                words = {
                    cell for cell in row if cell and not is_value(cell) and not re.search(r"^[\[(°%]|/[hs]$", cell)
                }
                whole = abs(filled(row) - self.filled) < 2
                names_date = all(k < len(row) and row[k] for k in self.dates[:1])
                breaks += bool(merits) and at + 1 not in rows
                merits[at] = (self._known(row), whole, -breaks, names_date, len(words), at not in remarks, -at)
            elif merits and any(map(is_value, row)):
                break
            elif merits and len(row) != self.width:
                breaks += 1
        return max(merits, key=lambda at: merits[at], default=None)

    def _may_name(self, row: list[str]) -> bool:
        named = sum(map(bool, row)) + (not row[0] and all(row[1:]))
        if named < 2 or 2 * named <= self.filled or not (words := self._words(row)):
            return False
        if filled(row) < self.filled - 1 and not any(normal_name(name) in STAMPS for name in row):
            return False
        return 2 * (words + (not row[0])) > len(self.valued) or words > 1 or self._known(row) > 0

    def _known(self, row: list[str]) -> int:
        names = {normal_name(cell) for cell in row}
        names |= {bare_name(name) for name in names}
        return sum(3 if name in STAMPS or name in self.expected else name in KNOWN for name in names)

    def _blank(self, cell: str) -> bool:
        return cell.lower() in self.missing or _MARKER.fullmatch(cell) is not None

    def _words(self, row: list[str]) -> int:
        """How many of the columns of values hold a word in this row."""
        cells = row if self.delimiter == PADDED else [row[at] for at in self.valued if at < len(row)]
        return sum(cell.lower() not in self.missing and not is_value(cell) for cell in cells)

    def _is_data(self, row: list[str]) -> bool:
        def cells(columns: list[int]) -> list[str]:
            # Between spaces, an empty cell shifts the others.
            return row if self.delimiter == PADDED else [row[at] for at in columns if at < len(row)]

        if self.dates:
            return any(map(is_date, cells(self.dates)))
        words = [cell for cell in cells(self.valued) if not is_value(cell) and not self._blank(cell)]
        values = sum(map(is_value, cells(self.valued)))
        return values >= max(1, len(words)) and not self._known(words) and (values > 1 or len(row) == self.width)

    def _has_values(self, row: list[str], line: str) -> bool:
        """Whether a row under the header is data. The unit 1 is no value."""
        if any(is_value(cell) and cell != "1" for cell in row) or re.search(rf"{DATE}|\d{{8}}", line):
            return True
        return "1" in row and not any(at < len(row) and row[at].isalpha() for at in self.valued)
