"""Finding the delimiter, the header and the first row of data, among titles, legends and units."""

import csv
import functools
import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass

from exframe.data.tables.names import KNOWN, STAMPS, normal_name
from exframe.data.tables.numbers import MISSING
from exframe.data.tables.options import PADDED, Reading
from exframe.errors import ExframeError

DATE = r"(?:\d{1,4}[-/.]\d\d?[-/.]\d{1,4}|\d\d?[- ][A-Za-z]{3,9}[- ]\d{2,4}|[A-Za-z]{3,9} \d\d?,? \d{4})"
CLOCK = r"\d\d?:\d\d\S*(?: [AP]M\b)?(?: (?:UTC|GMT)\b)?"
WORD = re.compile(r'"[^"]*"|\S+')
WORD_OR_TIME = re.compile(rf'"[^"]*"|{DATE}(?: {CLOCK}|(?!\S))|\S+')
_VALUE = re.compile(
    rf"[-+−(]?[.,]?\d[\d.,'\u00a0\u202f]*(?:[eE][-+]?\d+)?[-)]?|(?:\w{{3}}, )?{DATE}.*|{CLOCK}|\d{{8}}T.*"
)
_RULE = re.compile(r"[-=_|+:\s]*")
_DELIMITERS = (";", "\t", "|", ",", PADDED)
_BYTES = 1 << 20
_LINES = (120, 3000)


@dataclass(frozen=True)
class Layout:
    """`header` and `start` count lines from 0. `units` is the row of units under the names, if there is one."""

    delimiter: str
    header: int
    start: int
    names: list[str]
    units: list[str]
    known: int = 0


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


@functools.lru_cache(4096)
def is_value(field: str) -> bool:
    """Whether a field looks like a number, a date or a time of day."""
    return _VALUE.fullmatch(field) is not None


def sniff(name: str, data: bytes, reading: Reading, expected: Collection[str]) -> Layout:
    """The layout under which the header has most of the names that are usual or `expected`."""
    lines = data[:_BYTES].decode(errors="ignore").split("\n")[: -1 if len(data) > _BYTES else None]
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" "), re.I) if lines else None
    given = reading.delimiter or (declared and declared[1])
    for count in _LINES:
        sample = lines[: count + (reading.header_line or 0)]
        text = "".join(sample)
        found = [
            layout
            for delimiter in ([given] if given else [mark for mark in _DELIMITERS if mark in text])
            if (layout := _Sample(sample, delimiter, reading.missing_text).layout({*KNOWN, *expected}, reading))
        ]
        best = max(found, key=lambda layout: layout.known, default=None)
        # A long list of stations in the legend can look like a table.
        if best and (count == _LINES[-1] or len(lines) <= count or set(map(normal_name, best.names)) & set(STAMPS)):
            return best
    if sum(bool(line.strip()) for line in lines) < 2:
        raise ExframeError(f"{name} has no rows of data. Export or fetch it again.")
    raise ExframeError(
        f"{name}: found no line of column names above the rows of numbers. "
        "Add one, or set reading.header_line and reading.delimiter."
    )


class _Sample:
    """A file's first lines under one delimiter. The last of them show which columns hold values."""

    def __init__(self, lines: list[str], delimiter: str, missing: Collection[str]) -> None:
        self.lines, self.delimiter = lines, delimiter
        self.missing = MISSING | {word.lower() for word in missing}
        rows = {index: split(line, delimiter) for index, line in enumerate(lines) if not _RULE.fullmatch(line)}
        self.rows = {index: row for index, row in rows.items() if any(row)}
        last = [row for index, row in self.rows.items() if not self._comment(index) and any(map(is_value, row))][-30:]
        widths = Counter(len(row) for row in reversed(last) if len(row) > 1)
        self.width = widths.most_common(1)[0][0] if widths else 0
        last = [row for row in last if len(row) == self.width]
        self.filled = max((_filled(row) for row in last), default=0)
        columns = [[field for field in column if field.lower() not in self.missing] for column in zip(*last)]  # noqa: B905
        self.valued = [
            at for at, fields in enumerate(columns) if fields and 2 * sum(map(is_value, fields)) >= len(fields)
        ]

    def layout(self, known: Collection[str], reading: Reading) -> Layout | None:
        """The best header with data under it."""
        if reading.header_line:
            headers = [index for index in self.rows if index == reading.header_line - 1 and len(self.rows[index]) > 1]
        else:
            headers = [index for index in self.rows if self._may_be_header(index, known)]
        found = [layout for index in headers if (layout := self._under(index, known))]
        best = max(found, key=self._merit, default=None)
        return None if best and not reading.header_line and self._has_data_above(best.header) else best

    def _has_data_above(self, header: int) -> bool:
        """Sorting a file can put its header among the rows. Those above it must not pass for a legend."""
        rows = [row for index, row in self.rows.items() if index < header and not self._comment(index)]
        whole = [row for row in rows if len(row) == self.width > 2 and not self._words(row)]
        return sum(2 * sum(is_value(row[at]) for at in self.valued) > max(2, len(self.valued)) for row in whole) > 1

    def _merit(self, layout: Layout) -> tuple[int, int, bool, int]:
        """Known names count first. Then come distinct ones, which a row of groups or units lacks."""
        names = {name for name in layout.names if name}
        words = sum(not is_value(name) for name in names)
        return layout.known, words, not self._comment(layout.header), -layout.header

    def _comment(self, index: int) -> bool:
        return is_comment(self.lines[index])

    def _words(self, row: list[str]) -> int:
        """How many of the columns of values hold a word in this row."""
        fields = [row[at] for at in self.valued if at < len(row)]
        return sum(field.lower() not in self.missing and not is_value(field) for field in fields)

    def _may_be_header(self, index: int, known: Collection[str]) -> bool:
        row = self.rows[index]
        if all(row[1:]):
            row = [row[0] or "index", *row[1:]]
        named = sum(map(bool, row))
        if named < 2 or 2 * named <= self.filled or not (words := self._words(row)):
            return False
        if _filled(row) < self.filled - 1 and not any(normal_name(name) in STAMPS for name in row):
            return False
        return 2 * words > len(self.valued) or words > 1 or any(normal_name(name) in known for name in row)

    def _under(self, header: int, known: Collection[str]) -> Layout | None:
        names, units = self.rows[header], list[str]()
        for index in [index for index in self.rows if index > header and not self._comment(index)][:4]:
            row = self.rows[index]
            values = sum(is_value(field) and field != "1" for field in row)
            # A first row that is damaged must not pass for a row of units.
            damaged = not values and re.search(rf"{DATE}|\d{{8}}", self.lines[index])
            if values or damaged or ("1" in row and not self._words(row)):
                if not damaged and (len(row) < 2 or (self.delimiter != PADDED and 2 * len(row) <= _filled(names))):
                    return None
                score = sum(1 + 2 * (name in STAMPS) for name in set(map(normal_name, names)) if name in known)
                return Layout(self.delimiter, header, index, names, units, score)
            units = units or (row if len(row) == len(names) else [])
        return None


def _filled(row: list[str]) -> int:
    """The length of a row without its empty end."""
    return max((at + 1 for at, field in enumerate(row) if field), default=0)
