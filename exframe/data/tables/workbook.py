"""The sheets of an xlsx workbook, as text for the reader of text."""

import csv
import datetime
import fnmatch
import io
import warnings
from collections.abc import Iterator
from typing import IO

from exframe.data.tables.cells import is_date, is_value
from exframe.errors import ExframeError, some

# So many dated rows are a series, and no note on the period.
_SERIES = 5


def worksheets(name: str, stream: IO[bytes], pattern: str | None) -> Iterator[tuple[str, IO[bytes]]]:
    """Each sheet that `pattern` names, or else those that hold a series, with a line for each of its rows."""
    sheets = _rows(name, stream)
    if pattern:
        chosen = fnmatch.filter(sheets, pattern)
    else:
        counts = {
            title: [sum(any(map(test, row)) for row in rows[:500]) for test in (is_date, is_value)]
            for title, rows in sheets.items()
        }
        # Beside sheets of dated rows, the others are legends and lists of stations.
        fewest = min(_SERIES, max((dates for dates, _ in counts.values()), default=0))
        dated = [title for title, (dates, values) in counts.items() if 2 * dates > values and dates >= fewest]
        most = max((values for _, values in counts.values()), default=0)
        chosen = dated or [title for title, (_, values) in counts.items() if 2 * values > most]
    if not chosen:
        raise ExframeError(f"{name} has no table to read among its sheets {some(sheets)}. Set reading.archive_files.")
    for title in chosen:
        text, width = io.StringIO(), max(map(len, sheets[title]), default=0)
        rows = (row + [""] * (width - len(row)) for row in sheets[title])
        csv.writer(text, delimiter="\t", lineterminator="\n").writerows(rows)
        yield f"{name}/{title}" if len(sheets) > 1 else name, io.BufferedReader(io.BytesIO(text.getvalue().encode()))


def _rows(name: str, stream: IO[bytes]) -> dict[str, list[list[str]]]:
    import openpyxl

    sheets = {}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # Of styles, which are not read.
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # Some programs state too few rows.
                sheets[sheet.title] = [list(map(_text, row)) for row in sheet.iter_rows(values_only=True)]
    except Exception as error:  # The library has many errors for a damaged file.
        raise ExframeError(f"Cannot read the workbook {name}: {error}. Save it again, as xlsx or CSV.") from error
    return sheets


def _text(value: object) -> str:
    if isinstance(value, datetime.datetime):
        # A workbook keeps times as fractions of a day, and a date as its midnight.
        value += datetime.timedelta(milliseconds=500)
        return f"{value:%Y-%m-%d %H:%M:%S}".removesuffix(" 00:00:00")
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02d}:{minutes % 60:02d}:{seconds:02d}"
    return "" if value is None else " ".join(str(value).split())
