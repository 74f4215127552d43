"""From the many spellings of a date and a time of day to numbers. Each distinct text is parsed once."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from exframe.data.tables.cells import EPOCH
from exframe.data.tables.options import ZONES, Reading
from exframe.data.tables.sheet import Sheet, UndecidedError, distinct, fits, is_text
from exframe.errors import ExframeError

# In English, German, Dutch, the Nordic languages, French, Spanish, Portuguese and Italian.
_MONTHS = (
    *(
        "january januar jänner januari janvier enero janeiro gennaio",
        "february februari février febrero fevereiro febbraio",
    ),
    *(
        "march märz mrz maart mrt mars marts marzo março",
        "april avril abril aprile",
        "may mai mei maj mayo maio maggio",
    ),
    *("june juni juin junio junho giugno", "july juli juillet julio julho luglio", "augustus augusti août agosto"),
    *("september septembre septiembre setembro settembre", "october oktober octobre octubre outubro ottobre"),
    *("november novembre noviembre novembro", "december dezember desember décembre diciembre dezembro dicembre"),
)
_CLOCK = (
    r"(?P<hour>\d\d?)(?:[:h]?(?P<minute>\d\d)(?::?(?P<second>\d\d(?:\.\d+)?))?)?h? *(?P<half>[ap]\.?m\.?|[ap]\b)?"
    r" *(?P<zone>(?:utc|gmt)?[+-]\d\d?(?::?\d\d)?(?: [a-z]{3,4})?|[a-z]{1,4})?"
)
_STAMP = (
    r"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +)?"
    r"(?P<a>\d{1,4}|[a-z]{3,9})(?P<mark>[-/. ]) ?(?P<b>\d\d?|\pL{3,10})(?:st|nd|rd|th)?[-/., ]+(?P<c>\d{4}|\d\d?)"
    rf"(?:[t _,:-]+{_CLOCK})?$"
)
_EPOCHS = {"unix": ("1970-01-01", 1), "unix_ms": ("1970-01-01", 1e-3), "excel": ("1899-12-30", 86400)}
_FEWEST_EPOCHS = 20
_NOT_A_TIME = "is not a date or time in a known spelling. Mend it, or set reading.time_format (%Y-%j, unix, excel)."


def parse_stamps(sheet: Sheet, name: str, reading: Reading, usual_order: bool | None) -> tuple[np.ndarray, np.ndarray]:
    """Each row's time as written (datetime64[s]), and its offset from UTC in seconds, NaN if it gives none.

    `usual_order` is `day_first` in other files, for dates that do not show it.
    """
    column = sheet.cells[name]
    sheet.refuse(name, column.is_null().to_numpy(zero_copy_only=False), "leaves the row without a time. Fill it in.")
    if pa.types.is_timestamp(column.type) or pa.types.is_date(column.type):
        times = column.to_numpy(zero_copy_only=False).astype("datetime64[ms]") + np.timedelta64(500, "ms")
        return times.astype("datetime64[s]"), np.full(len(times), 0.0 if getattr(column.type, "tz", None) else np.nan)
    if not reading.time_format and (iso := _by_iso(column)):
        return iso
    text, rows = distinct(column)
    if not reading.time_format and (epoch := _epoch(text, name)):
        sheet.shown["time_format"] = epoch
        times, offsets = _by_format(text, epoch)
        return times[rows], offsets[rows]
    if reading.time_format:
        times, offsets = _by_format(text, reading.time_format)
        if not np.isnat(times).any():
            return times[rows], offsets[rows]
        # New files for predict may have ISO dates, whatever the training files had.
        if not fits(text, r"\d{4}-\d\d-\d\d.*").all():
            sheet.refuse(name, np.isnat(times)[rows], f"does not fit reading.time_format '{reading.time_format}'.")
    spelled = pc.replace_substring_regex(pc.utf8_lower(text), r"^(\d{8,})\.0$", r"\1")
    # Of an ISO 8601 interval, the end.
    spelled = pc.replace_substring_regex(spelled, r"^\d{4}-\d\d-\d\dt[^/]+/(\d{4}-\d\d-\d\dt.+)$", r"\1")
    spelled = pc.replace_substring_regex(
        spelled, r"^(\d+)年(\d+)月(\d+)日 ?(?:(\d+)時(?:(\d\d)分)?)?", r"\1-\2-\3 \4\5"
    )
    spelled = pc.replace_substring_regex(spelled, r"^((?:1[7-9]|2[01])\d\d)(\d\d)(\d\d)[t _:]?(\d.*)?$", r"\1-\2-\3 \4")
    parts = pc.extract_regex(pc.utf8_trim_whitespace(spelled), _STAMP)
    sheet.refuse(name, parts.is_null().to_numpy(zero_copy_only=False)[rows], _NOT_A_TIME)
    days = calendar_days(*_year_month_day(sheet, name, parts, rows, reading.day_first, usual_order))
    seconds, offsets = _time_of_day(sheet, name, parts, rows, reading)
    sheet.refuse(name, np.isnat(days)[rows], _NOT_A_TIME)
    return (days + seconds)[rows], offsets[rows]


def parse_clock(sheet: Sheet, name: str, reading: Reading) -> tuple[np.ndarray, np.ndarray]:
    """Times of day (0 to 24, HHMM or HH:MM) as timedelta64[s], and their offsets from UTC."""
    text, rows = distinct(sheet.cells[name])
    text = pc.replace_substring_regex(pc.utf8_lower(text), r"^(\d+)\.0*$", r"\1")
    if fits(text, r"\d{1,6}").all() and (longest := pc.max(pc.utf8_length(text)).as_py()) > 2:
        text = pc.utf8_lpad(text, 4 if longest <= 4 else 6, "0")
    parts = pc.extract_regex(text, f"^{_CLOCK}$")
    sheet.refuse(name, parts.is_null().to_numpy(zero_copy_only=False)[rows], "is not a time of day. Write HH:MM.")
    seconds, offsets = _time_of_day(sheet, name, parts, rows, reading)
    return seconds[rows], offsets[rows]


def calendar_days(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    """Midnight of each day as datetime64[s], or NaT if there is no such day."""
    sound = (year >= 1700) & (year < 2262) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
    sound &= (np.floor(year) == year) & (np.floor(month) == month) & (np.floor(day) == day)
    months = np.where(sound, (year - 1970) * 12 + month - 1, 0).astype(np.int64).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + np.where(sound, day - 1, 0).astype(np.int64)
    return np.where(sound & (days.astype("datetime64[M]") == months), days, np.datetime64("NaT")).astype(
        "datetime64[s]"
    )


def full_year(year: np.ndarray) -> np.ndarray:
    """Years of two digits as 1950 to 2049."""
    return year + (year < 100) * np.where(year < 50, 2000, 1900)


def date_part(text: pa.Array) -> np.ndarray:
    """Numbers or the names of months as floats, NaN for anything else."""
    values, rows = distinct(text)
    return np.array([_number(value) for value in values.tolist()], dtype=np.float64)[rows]


def _number(text: str) -> float:
    if re.fullmatch(r"[0-9]+(\.[0-9]*)?", text):
        return float(text)
    named = [index for index, month in enumerate(_MONTHS, 1) if len(text) > 2 and f" {text.lower()}" in f" {month}"]
    return named[0] if len(named) == 1 else np.nan


def _year_month_day(
    sheet: Sheet, name: str, parts: pa.StructArray, rows: np.ndarray, day_first: bool | None, usual: bool | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    a, b, c = (date_part(parts.field(key)) for key in "abc")
    year_first, month_named = fits(parts.field("a"), r"\d{3,4}"), fits(parts.field("a"), "[a-z]+")
    open_order = ~year_first & ~month_named & ~fits(parts.field("b"), r"\pL+")
    short_year = ~year_first & (c < 100)
    if day_first is None and open_order.any():
        remedy = "Set reading.day_first to true or false, or give reading.time_format."
        dashed = open_order & short_year & fits(parts.field("mark"), "-")
        sheet.refuse(name, dashed[rows], f"may start with the day, the month or the year. {remedy}")
        day_first = bool((open_order & ((a > 12) | fits(parts.field("mark"), r"\."))).any())
        month_first = open_order & (b > 12)
        if day_first:
            sheet.refuse(name, month_first[rows], "has the month first, but other rows have the day first. Mend it.")
        if day_first or month_first.any():
            sheet.shown["day_first"] = day_first
        elif usual is None:
            problem = f"may have the day or the month first. {remedy}"
            sheet.refuse(name, (open_order & (a != b))[rows], problem, UndecidedError)
        else:
            day_first = usual
    if short_year.any():
        sheet.notes.append(f"{sheet.name} has years of two digits, which were read as 1950 to 2049.")
    month_leads = month_named | (open_order & (not day_first))
    year = np.where(year_first, a, full_year(c))
    return year, np.where(month_leads, a, b), np.where(year_first, c, np.where(month_leads, b, a))


def _time_of_day(
    sheet: Sheet, name: str, parts: pa.StructArray, rows: np.ndarray, reading: Reading
) -> tuple[np.ndarray, np.ndarray]:
    hour, minute, second = (np.nan_to_num(date_part(parts.field(key))) for key in ("hour", "minute", "second"))
    morning, afternoon = fits(parts.field("half"), "a.*"), fits(parts.field("half"), "p.*")
    halved = morning | afternoon
    seconds = np.where(halved, hour % 12 + 12 * afternoon, hour) * 3600 + minute * 60 + np.round(second)
    bad = (seconds > 86400) | (minute > 59) | (second >= 61) | (halved & (hour > 12))
    sheet.refuse(name, bad[rows], f"is not a time of day. If it is a lead, set columns: {{lead: {name}}}.")
    zones, index = distinct(parts.field("zone"))
    offsets = np.array([_offset(zone) for zone in zones.tolist()], dtype=np.float64)[index]
    if not (reading.timezone or sheet.zone):
        unknown = np.isnan(offsets) & fits(parts.field("zone"), ".+")
        sheet.refuse(name, unknown[rows], "names no single time zone. Set reading.timezone, as in America/Chicago.")
    return seconds.astype(np.int64).astype("timedelta64[s]"), offsets


def _offset(zone: str) -> float:
    if found := re.search(r"([+-])(\d\d?):?(\d\d)?(?: |$)", zone):
        return (int(found[2]) * 3600 + int(found[3] or 0) * 60) * (-1 if found[1] == "-" else 1)
    return ZONES.get(zone, np.nan) * 3600


def _by_iso(column: pa.Array) -> tuple[np.ndarray, np.ndarray] | None:
    """The fast way, for ISO 8601 throughout."""
    if not is_text(column) or not fits(column[:100], r"\d{4}-\d\d-\d\d.*").all():
        return None
    zoned = bool(fits(column[:1], r".{11,}[-+z].*")[0])
    try:
        column[:100].cast(kind := pa.timestamp("s", "UTC" if zoned else None))
        times = column.cast(kind).to_numpy()
    except pa.ArrowInvalid:
        return None
    sound = np.datetime64("1700") <= times.min() and times.max() < np.datetime64("2262")
    return (times, np.full(len(times), 0.0 if zoned else np.nan)) if sound else None


def _epoch(text: pa.Array, column: str) -> str | None:
    """`unix` or `unix_ms`, for counts since 1970 that are many or named so, and mostly no dates without marks."""
    enough = len(text) >= _FEWEST_EPOCHS or re.search("unix|epoch", column)
    clock = r"(0[1-9]|1[0-2])[0-3]\d[0-2]\d"
    for name, digits in (("unix", EPOCH), ("unix_ms", EPOCH + r"\d{3}")):
        if enough and len(text) and fits(text[:1], digits + r"(\.0*)?").all():
            dated = fits(text, rf"((18|19|20)\d\d{clock}|\d?\d{clock}[0-5]\d)([0-5]\d)?(\.0*)?")
            return name if fits(text, digits + r"(\.0*)?").all() and dated.mean() < 0.5 else None
    return None


def _by_format(text: pa.Array, spelling: str) -> tuple[np.ndarray, np.ndarray]:
    values = pd.Series(text.tolist(), dtype=object)
    if spelling in _EPOCHS:
        start, unit = _EPOCHS[spelling]
        seconds = (pd.to_numeric(values.str.replace(",", "."), errors="coerce") * unit).round().to_numpy(np.float64)
        seconds = np.where(abs(seconds) < 9e9 + 2.3e9 * (spelling == "excel"), seconds, np.nan)
        times, zoned = np.datetime64(start, "s") + seconds.astype("timedelta64[s]"), spelling != "excel"
    else:
        try:
            parsed = pd.to_datetime(values, format=spelling, errors="coerce", utc=True)
        except (ValueError, re.error) as error:
            raise ExframeError(f"reading.time_format: {error}. Give one such as '%d/%m/%Y %H:%M'.") from error
        times, zoned = parsed.dt.tz_localize(None).to_numpy("datetime64[s]"), "%z" in spelling.lower()
    return times, np.full(len(times), 0.0 if zoned else np.nan)
