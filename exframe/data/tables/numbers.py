"""From text to numbers, with a point or a comma for decimals. What could be either is refused."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from exframe.data.tables.cells import GAP, MISSING, NOTHING, TRACE, degrees
from exframe.data.tables.compass import bearings
from exframe.data.tables.header import known_unit
from exframe.data.tables.options import Reading
from exframe.data.tables.sheet import Sheet, fits, is_text
from exframe.data.variable import Variable
from exframe.errors import ExframeError
from exframe.events import TOLERANCE

_EXPONENT = r"(?:e[-+]?\d+)?"
# For each decimal mark: a number, with or without marks between its thousands.
_NUMBER = {
    ".": rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[, ']\d{{3}})+)(?:\.\d*)?|\.\d+){_EXPONENT}|[-+]?inf(?:inity)?",
    ",": rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[. ']\d{{3}})+)(?:,\d*)?|,\d+){_EXPONENT}|[-+]?inf(?:inity)?",
}
# A number with brackets, a sign behind it or a unit: not read, but no text either.
_DRESSED = r"\([\d.,]+\)|[<>]? ?-?[\d.,]+(?:-| ?[%°]\w?| [a-z/]{1,5})?"
_EITHER = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"
# A number with a mark of its quality behind it, as in 0.02s or 62.1*. A k would be thousands.
_FLAGGED = r"([-+]?[\d.,]*\d) ?[a-jl-z*#)\]]"


def to_numbers(
    sheet: Sheet, names: list[str], reading: Reading, replace: Mapping[str, Mapping[Any, float]], usual_mark: str | None
) -> dict[str, np.ndarray]:
    """The columns of numbers among `names`, as float64. Those that are numbers only in part become unreadable.

    `replace` gives numbers for codes and words, by column. `usual_mark` is the decimal mark of other files.
    """
    numbers: dict[str, np.ndarray] = {}
    texts: dict[str, _Text] = {}
    for name in names:
        column = sheet.cells[name]
        if not is_text(column):
            if _is_numeric(column.type):
                numbers[name] = _cast(column)
        elif "," in (reading.decimal, usual_mark) or reading.missing_text or (plain := _plain(column, sheet)) is None:
            texts[name] = _Text.of(sheet, name, reading, replace.get(name, {}))
        else:
            numbers[name] = plain
    marks = set().union(*(text.marks() for text in texts.values() if text.is_numeric()))
    plain_text = [name for name in numbers if sheet.delimiter and is_text(sheet.cells[name])]
    if "," in marks or any(text.either.any() for text in texts.values()):
        # A column such as 1.013 is now in doubt, and one such as 2.5 is evidence.
        for name in plain_text:
            texts[name] = _Text.of(sheet, name, reading, {})
            marks |= texts[name].marks()
            del numbers[name]
    elif any((np.modf(numbers[name][:1000])[0] > 0).any() for name in plain_text):
        marks.add(".")
    given = reading.decimal or sheet.shown.get("decimal")
    if len(marks) == 1 and not given:
        sheet.shown["decimal"] = min(marks)
    for name, text in texts.items():
        if text.is_numeric():
            try:
                numbers[name] = text.read(sheet, name, str(given or text.decimal(sheet, name, marks, usual_mark)))
            except ExframeError as error:
                sheet.unreadable[name] = str(error)
    return {name: _replaced(sheet, name, values, replace.get(name, {})) for name, values in numbers.items()}


def _replaced(sheet: Sheet, name: str, values: np.ndarray, codes: Mapping[Any, float]) -> np.ndarray:
    result = values
    if "" in codes:
        result = np.where(sheet.cells[name].is_null(nan_is_null=True).to_numpy(zero_copy_only=False), codes[""], result)
    for old, new in codes.items():
        if not isinstance(old, str):
            result = np.where(np.abs(values - old) <= TOLERANCE * abs(old), new, result)
    if (infinite := np.isinf(result)).any():
        sheet.notes.append(f"{sheet.place(int(infinite.argmax()))}: {name} is infinite, which counts as missing.")
        result = np.where(infinite, np.nan, result)
    return result


def _is_numeric(kind: pa.DataType) -> bool:
    tests = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean, pa.types.is_null)
    return any(test(kind) for test in tests)


def _cast(column: pa.Array) -> np.ndarray:
    return column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)


def _plain(column: pa.Array, sheet: Sheet) -> np.ndarray | None:
    """The fast way, for a column that needs no thought."""
    try:
        # A cast that fails is slow, so a few rows try it first.
        _cast(column[:1000])
        values = _cast(column)
    except pa.ArrowInvalid:
        return None
    # Beside semicolons, 998 and 1.013 may well be two whole numbers.
    return None if sheet.delimiter == ";" and fits(column.drop_null()[:1000], _EITHER).any() else values


@dataclass(frozen=True)
class _Text:
    """A column's distinct `values`, each row's index among them, and what each value can be read as.

    The values that are `words` stand for their `meaning`, which is NaN for missing.
    """

    values: pa.Array
    rows: np.ndarray
    words: np.ndarray
    meaning: np.ndarray
    readable: dict[str, np.ndarray]
    either: np.ndarray
    counted: dict[str, np.ndarray]

    @classmethod
    def of(cls, sheet: Sheet, name: str, reading: Reading, replace: Mapping[Any, float]) -> "_Text":
        encoded = sheet.cells[name].dictionary_encode(null_encoding="encode")
        values, rows = encoded.dictionary.fill_null(""), encoded.indices.to_numpy()
        if not pc.all(pc.string_is_ascii(values)).as_py():
            # Of the compatible forms, only wide digits and spaces: 10² must not become 102.
            plain = {code: unicodedata.normalize("NFKC", chr(code)) for code in (0xA0, 0x202F, *range(0xFF0B, 0xFF1A))}
            values = pa.array([text.translate(plain | {0x2212: "-", 0x2019: "'"}) for text in values.tolist()])
        values = pc.utf8_lower(_without_unit(sheet, name, pc.utf8_trim_whitespace(values)))
        given = dict.fromkeys([*MISSING, *(word.strip().lower() for word in reading.missing_text)], np.nan)
        given |= {old.strip().lower(): new for old, new in replace.items() if isinstance(old, str)}
        at = pc.index_in(values, pa.array(list(given), values.type)).fill_null(-1).to_numpy()
        meaning = np.where(at < 0, np.nan, np.array(list(given.values()))[at])
        traces = (at < 0) & fits(values, TRACE)
        meaning[traces] = 0
        nothing = (at < 0) & fits(values, NOTHING)
        if nothing.any() and Variable.decide(name).kind != "direction":
            meaning[nothing] = 0
        words = (at >= 0) | traces | nothing | fits(values, GAP)
        if (angles := _angles(sheet, name, values, words)) is not None:
            meaning, words = np.where(words & ~nothing, meaning, angles), np.ones_like(words)
        if (fits(values, "true|false") | words).all():
            values = pc.replace_substring(pc.replace_substring(values, "true", "1"), "false", "0")
        flagged = fits(values, _FLAGGED) & ~words
        # Whole numbers that all have a letter are rather labels, such as 12A.
        flagged &= flagged.any() and (fits(values, r".*\d[.,]\d.*").any() or 2 * flagged[rows].mean() < 1)
        values = pc.if_else(pa.array(flagged), pc.replace_substring_regex(values, f"^{_FLAGGED}$", r"\1"), values)
        readable = {mark: fits(values, pattern) & ~words for mark, pattern in _NUMBER.items()}
        counted = {"trace(s) of rain, which count as 0": traces, "value(s) with a flag, which were kept": flagged}
        return cls(values, rows, words, meaning, readable, fits(values, _EITHER) & ~words, counted)

    def is_numeric(self) -> bool:
        """Whether the column is meant to hold numbers: it is empty, or a good part of its cells are numbers."""
        counts = np.bincount(self.rows, minlength=len(self.values))
        numeric = self.readable["."] | self.readable[","] | fits(self.values, _DRESSED)
        return bool(5 * counts[numeric].sum() >= counts[~self.words].sum())

    def marks(self) -> set[str]:
        """The decimal marks that some value cannot do without."""
        return {mark for mark, other in (".,", ",.") if (self.readable[mark] & ~self.readable[other]).any()}

    def decimal(self, sheet: Sheet, name: str, in_file: set[str], usual: str | None) -> str:
        """The column's decimal mark, from its own values, or else from the file's or those of other files."""
        if own := self.marks():
            return max(own, key=lambda mark: self.readable[mark][self.rows].sum())
        if not self.either.any():
            return "."
        written = "," if "," in self.values[int(self.either.argmax())].as_py() else "."
        # Between commas, 1.013 has decimals whatever the other files have.
        if usual and in_file <= {usual} and (written, sheet.delimiter) != (".", ","):
            return usual
        hundreds = fits(self.values, r"[-+]?[1-9]\d\d").any() and sheet.delimiter != ("," if written == "." else "")
        doubt = in_file - {written} if in_file else hundreds
        if doubt and written not in in_file:
            problem = "may have decimals or thousands. Set reading.decimal to '.' or ','."
            sheet.refuse(name, self.either[self.rows], problem)
        return written

    def read(self, sheet: Sheet, name: str, mark: str) -> np.ndarray:
        """The numbers."""
        bad = ~(self.readable[mark] | self.words)
        word = self.values[int(bad.argmax())].as_py()[:20]
        problem = (
            f"is not a number with '{mark}' for decimals. Mend it, set reading.decimal, list it in "
            f"reading.missing_text if it means missing, or set replace: {{{name}: {{'{word}': NUMBER}}}}."
        )
        sheet.refuse(name, bad[self.rows], problem)
        for what, which in self.counted.items():
            if which.any() and not self.words.all():
                sheet.counts[name, what] = int(which[self.rows].sum())
        digits = pc.replace_substring_regex(self.values, "[ ',]" if mark == "." else "[ '.]", "")
        digits = pc.if_else(pa.array(self.words), None, pc.replace_substring(digits, ",", "."))
        return np.where(self.words, self.meaning, _cast(digits))[self.rows]


def _without_unit(sheet: Sheet, name: str, values: pa.Array) -> pa.Array:
    """The cells without a unit that every number has behind it, as in 12 mph. The sheet gets that unit."""
    numbers = values.filter(pa.array(fits(values, r"[-+]?[.,]?\d.*")))
    found = len(numbers) and re.fullmatch(r"[-+]?[\d.,]+( \D+|[%°]\D*)", numbers[0].as_py())
    if not found or name in ("lat", "lon") or not (unit := known_unit(found[1])):
        return values
    if not pc.all(pc.ends_with(numbers, found[1])).as_py():
        return values
    sheet.units[name] = unit
    return pa.array([text.removesuffix(found[1]) for text in values.tolist()], values.type)


def _angles(sheet: Sheet, name: str, values: pa.Array, words: np.ndarray) -> np.ndarray | None:
    """Degrees for a column of compass points, or of positions with a hemisphere or minutes."""
    if name in ("lat", "lon"):
        if not fits(values, r".*\d.*[nsew°º'].*").any():
            return None
        angles = np.array([degrees(text) for text in values.tolist()], dtype=np.float64)
        return None if np.isnan(angles[~words]).any() else angles
    if words.all() or len(values) > 100 or (found := bearings(name, values.filter(pa.array(~words)).tolist())) is None:
        return None
    sheet.units[name], sheet.descriptions[name] = "degree", "direction by compass points"
    angles = np.full(len(values), np.nan)
    angles[~words] = found
    return angles
