"""From text to numbers, with a point or a comma for decimals. What could be either is refused."""

import unicodedata
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from exframe.data.tables.options import Reading
from exframe.data.tables.sheet import Sheet, fits
from exframe.errors import ExframeError

MISSING = frozenset(
    (
        *("", "na", "n/a", "n.a.", "nan", "-nan", "null", "none", "nil", "<na>", "missing", "\\n", "?", ".", "-", "--"),
        *("---", "–", "—", "#n/a", "#na", "#nv", "#value!", "#div/0!", "#ref!", "#num!", "#null!", "#name?"),
    )
)
_EXPONENT = r"(?:e[-+]?\d+)?"
# For each decimal mark: a number, with or without marks between its thousands.
_NUMBER = {
    ".": rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[, ']\d{{3}})+)(?:\.\d*)?|\.\d+){_EXPONENT}|[-+]?inf(?:inity)?",
    ",": rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[. ']\d{{3}})+)(?:,\d*)?|,\d+){_EXPONENT}|[-+]?inf(?:inity)?",
}
# A number with brackets, a sign behind it or a unit: not read, but no text either.
_DRESSED = r"\([\d.,]+\)|[<>]? ?-?[\d.,]+(?:-| ?[%°]\w?| [a-z/]{1,5})?"
_EITHER = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"


def to_numbers(sheet: Sheet, names: list[str], reading: Reading) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """The columns of numbers among `names`, as float64; and, for those that are numbers only in part, why not."""
    numbers: dict[str, np.ndarray] = {}
    texts: dict[str, _Text] = {}
    for name in names:
        column = sheet.cells[name]
        textual = pa.types.is_string(column.type) or pa.types.is_large_string(column.type)
        if not textual:
            if _is_numeric(column.type):
                numbers[name] = _cast(column)
        elif reading.decimal == "," or reading.missing_text or (plain := _plain(column, sheet.delimiter)) is None:
            texts[name] = _Text.of(column, reading)
        else:
            numbers[name] = plain
    marks = set().union(*(text.marks() for text in texts.values() if text.is_numeric()))
    if marks or any(text.either.any() for text in texts.values()):
        # A column such as 1.013 is now in doubt, and one such as 2.5 is evidence.
        for name in [name for name in numbers if sheet.delimiter and pa.types.is_large_string(sheet.cells[name].type)]:
            texts[name] = _Text.of(sheet.cells[name], reading)
            marks |= texts[name].marks()
            del numbers[name]
    unreadable = {}
    for name, text in texts.items():
        if text.is_numeric():
            try:
                numbers[name] = text.read(sheet, name, reading.decimal or text.decimal(sheet, name, marks))
            except ExframeError as error:
                unreadable[name] = str(error)
    for name, values in numbers.items():
        if (infinite := np.isinf(values)).any():
            sheet.notes.append(f"{sheet.place(int(infinite.argmax()))}: {name} is infinite, which counts as missing.")
            numbers[name] = np.where(infinite, np.nan, values)
    return numbers, unreadable


def _is_numeric(kind: pa.DataType) -> bool:
    tests = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean, pa.types.is_null)
    return any(test(kind) for test in tests)


def _cast(column: pa.Array) -> np.ndarray:
    return column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)


def _plain(column: pa.Array, delimiter: str | None) -> np.ndarray | None:
    """The fast way, for a column that needs no thought."""
    try:
        # A cast that fails is slow, so a few rows try it first.
        _cast(column[:1000])
        values = _cast(column)
    except pa.ArrowInvalid:
        return None
    # Beside semicolons, 998 and 1.013 may well be two whole numbers.
    return None if delimiter == ";" and fits(column.drop_null()[:1000], _EITHER).any() else values


@dataclass(frozen=True)
class _Text:
    """A column's distinct `values`, each row's index among them, and what each value can be read as."""

    values: pa.Array
    rows: np.ndarray
    missing: np.ndarray
    readable: dict[str, np.ndarray]
    either: np.ndarray

    @classmethod
    def of(cls, column: pa.Array, reading: Reading) -> "_Text":
        encoded = column.dictionary_encode(null_encoding="encode")
        values = encoded.dictionary.fill_null("")
        if not pc.all(pc.string_is_ascii(values)).as_py():
            # Of the compatible forms, only wide digits and spaces: 10² must not become 102.
            plain = {code: unicodedata.normalize("NFKC", chr(code)) for code in (0xA0, 0x202F, *range(0xFF0B, 0xFF1A))}
            values = pa.array([text.translate(plain | {0x2212: "-", 0x2019: "'"}) for text in values.tolist()])
        values = pc.utf8_lower(pc.utf8_trim_whitespace(values))
        words = pa.array([*MISSING, *(word.strip().lower() for word in reading.missing_text)], values.type)
        missing = pc.is_in(values, words).to_numpy(zero_copy_only=False)
        if (fits(values, "true|false") | missing).all():
            values = pc.replace_substring(pc.replace_substring(values, "true", "1"), "false", "0")
        readable = {mark: fits(values, pattern) & ~missing for mark, pattern in _NUMBER.items()}
        return cls(values, encoded.indices.to_numpy(), missing, readable, fits(values, _EITHER) & ~missing)

    def is_numeric(self) -> bool:
        """Whether the column is meant to hold numbers: it is empty, or a good part of its cells are numbers."""
        counts = np.bincount(self.rows, minlength=len(self.values))
        numeric = self.readable["."] | self.readable[","] | fits(self.values, _DRESSED)
        return bool(5 * counts[numeric].sum() >= counts[~self.missing].sum())

    def marks(self) -> set[str]:
        """The decimal marks that some value cannot do without."""
        return {mark for mark, other in (".,", ",.") if (self.readable[mark] & ~self.readable[other]).any()}

    def decimal(self, sheet: Sheet, name: str, in_file: set[str]) -> str:
        """The column's decimal mark, from its own values or else from the file's."""
        if own := self.marks():
            return max(own, key=lambda mark: self.readable[mark][self.rows].sum())
        if not self.either.any():
            return "."
        written = "," if "," in self.values[int(self.either.argmax())].as_py() else "."
        hundreds = fits(self.values, r"[-+]?[1-9]\d\d").any() and sheet.delimiter != ("," if written == "." else "")
        doubt = in_file - {written} if in_file else hundreds
        if doubt and written not in in_file:
            problem = "may have decimals or thousands. Set reading.decimal to '.' or ','."
            sheet.refuse(name, self.either[self.rows], problem)
        return written

    def read(self, sheet: Sheet, name: str, mark: str) -> np.ndarray:
        """The numbers."""
        problem = (
            f"is not a number with '{mark}' for decimals. Mend it, set reading.decimal, "
            "or list it in reading.missing_text if it means missing."
        )
        sheet.refuse(name, ~(self.readable[mark] | self.missing)[self.rows], problem)
        digits = pc.replace_substring_regex(self.values, "[ ',]" if mark == "." else "[ '.]", "")
        digits = pc.if_else(pa.array(self.missing), None, pc.replace_substring(digits, ",", "."))
        return _cast(digits)[self.rows]
