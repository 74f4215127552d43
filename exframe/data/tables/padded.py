"""Tables whose columns are set apart by spaces alone."""

import re
from collections.abc import Callable

import numpy as np

from exframe.data.tables.layout import CLOCK, DATE, WORD, WORD_OR_TIME, is_value
from exframe.errors import ExframeError

_WIDE_GAP = re.compile(r"\s{2,}|\t")
_SPLITTERS: tuple[Callable[[str], list[str]], ...] = (
    lambda line: _WIDE_GAP.split(line.strip()),
    WORD.findall,
    WORD_OR_TIME.findall,
)


def unpad(name: str, header: str, body: list[str], first_line: int) -> tuple[list[str], list[list[str]]]:
    """The names, and the fields of each line. Empty cells are told by their place under the header."""
    header = re.sub(r"^(\s*)#", r"\1 ", header)
    lines = [header, *("" if line.lstrip().startswith("#") else line.rstrip() for line in body)]
    for splitter in _SPLITTERS:
        width = len(splitter(header))
        if width > 1 and all(len(splitter(line)) == width for line in lines if line):
            rows = [[field.strip('"') for field in splitter(line)] for line in lines]
            return rows[0], rows[1:]
    lines = [line.expandtabs() for line in lines]
    if spans := _spans(lines):
        rows = [[line[start:end].strip().strip('"') for start, end in spans] for line in lines]
        return rows[0], rows[1:]
    width = len(WORD.findall(header))
    odd = next(at for at, line in enumerate(lines[1:]) if line and len(WORD_OR_TIME.findall(line)) != width)
    raise ExframeError(
        f"{name}, line {first_line + odd}: the values do not line up under the {width} column names. "
        "Mark empty cells with NA, or set reading.delimiter."
    )


def _spans(lines: list[str]) -> list[tuple[int, int]]:
    """Where each column starts and ends, from the places that are blank in every line; empty if that is unclear."""
    used = np.zeros(max(map(len, lines)) + 2, dtype=bool)
    for line in lines:
        used[1 : len(line) + 1] |= np.frombuffer(line.encode("utf-32-le"), dtype="<u4") != ord(" ")
    spans: list[tuple[int, int]] = []
    for start, end in np.flatnonzero(used[1:] != used[:-1]).reshape(-1, 2).tolist():
        if spans and _continues(lines, spans[-1], (start, end)):
            start = spans.pop()[0]
        spans.append((start, end))
    names = [lines[0][start:end].strip() for start, end in spans]
    clear = names[bool(not names[0]) :] in [splitter(lines[0]) for splitter in _SPLITTERS]
    return spans if clear else []


def _continues(lines: list[str], left: tuple[int, int], right: tuple[int, int]) -> bool:
    """Whether two spans are one column: a date and its time of day, or the words of a name."""
    names = [lines[0][slice(*span)].strip() for span in (left, right)]
    first, second = (
        next(filter(None, (line[slice(*span)].strip() for line in lines[1:])), "") for span in (left, right)
    )
    if all(names):
        return False
    if re.fullmatch(DATE, first) and re.fullmatch(CLOCK, second):
        return True
    return right[0] - left[1] == 1 and not is_value(first) and not is_value(second)
