"""Tables whose columns are set apart by spaces alone."""

import re
from collections.abc import Callable

import numpy as np

from exframe.data.tables.cells import CLOCK, DATE, is_value
from exframe.data.tables.layout import WORD, WORD_OR_TIME, is_comment
from exframe.data.tables.names import KNOWN, normal_name
from exframe.errors import ExframeError

_WIDE_GAP = re.compile(r"\s{2,}|\t")


def unpad(name: str, header: str, body: list[str], first_line: int) -> tuple[list[str], list[list[str]]]:
    """The names, and the fields of each line. Empty cells are told by their place under the header."""
    header = re.sub(r"^(\s*)#", r"\1 ", header)
    if re.match(r'"\d+" ', body[0]) and len(WORD.findall(body[0])) == len(WORD.findall(header)) + 1:
        header = f'"" {header}'  # R numbers its rows, and gives the numbers no name.
    lines = [header, *("" if is_comment(line) else line.rstrip() for line in body)]
    by_words, by_gaps = (set(map(normal_name, splitter(header))) for splitter in (WORD.findall, _at_wide_gaps))
    spaced_names = by_words != by_gaps and len(by_gaps & KNOWN) >= len(by_words & KNOWN)
    rows = (
        (spaced_names and _evenly(lines, _at_wide_gaps))
        or _evenly(lines, WORD.findall)
        or _evenly(lines, WORD_OR_TIME.findall)
        or _by_place([line.expandtabs() for line in lines])
        or _evenly(lines, _at_wide_gaps)
    )
    if rows:
        return rows[0], rows[1:]
    width = len(WORD.findall(header))
    odd = next((at for at, line in enumerate(lines[1:]) if line and len(WORD_OR_TIME.findall(line)) != width), 0)
    raise ExframeError(
        f"{name}, line {first_line + odd}: the values do not line up under the {width} column names. "
        "Mark empty cells with NA, or set reading.delimiter."
    )


def _at_wide_gaps(line: str) -> list[str]:
    return _WIDE_GAP.split(line.strip())


def _evenly(lines: list[str], splitter: Callable[[str], list[str]]) -> list[list[str]]:
    """The lines' fields, or nothing unless all lines have equally many."""
    width = len(splitter(lines[0]))
    even = width > 1 and all(len(splitter(line)) == width for line in lines if line)
    return [[field.strip('"') for field in splitter(line)] for line in lines] if even else []


def _by_place(lines: list[str]) -> list[list[str]]:
    spans = _spans(lines)
    return [[line[start:end].strip().strip('"') for start, end in spans] for line in lines] if spans else []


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
    clear = names[bool(not names[0]) :] in (WORD.findall(lines[0]), _at_wide_gaps(lines[0]))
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
