"""Finding the columns that tell the time, and joining them into UTC."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from exframe.data.tables.dates import calendar_days, date_part, is_clock, parse_clock, parse_stamps
from exframe.data.tables.names import CALENDARS, CLOCKS, MAYBE_CLOCKS, STAMPS
from exframe.data.tables.options import Reading, zone
from exframe.data.tables.sheet import Sheet, distinct

_HOURS = {"": 1, "h": 1, "hr": 1, "hour": 1, "d": 24, "day": 24, "min": 1 / 60, "minute": 1 / 60}


def take_time(sheet: Sheet, series: pd.DataFrame, reading: Reading) -> np.ndarray | None:
    """Each row's time in UTC, or None if the sheet tells none. The columns that were used leave the sheet.

    `series` holds the other keys, which tell apart the two rows of the hour that autumn repeats.
    """
    cells = sheet.cells
    stamps = [name for name in STAMPS if name in cells]
    calendar = next((names for names in CALENDARS if set(names) <= set(cells)), ())
    clocks = [name for name in MAYBE_CLOCKS if name in cells and is_clock(cells[name])]
    stamp = next((name for name in stamps if name not in clocks), None if calendar or not stamps else stamps[0])
    clock = next((name for name in (*clocks, *CLOCKS) if name in cells and name != stamp), None)
    if stamp:
        used = [stamp]
        times, offsets = parse_stamps(sheet, stamp, reading)
    elif calendar:
        used = list(calendar)
        times = calendar_days(*(date_part(cells[name]) for name in calendar))
        offsets = np.full(len(times), np.nan)
        sheet.refuse(calendar[2], np.isnat(times), "makes no date with the row's year and month. Mend it.")
    else:
        return None
    if clock and _dates_only(times) and np.isnan(offsets).all():
        used.append(clock)
        seconds, offsets = parse_clock(sheet, clock, reading)
        times = times + seconds
        if "minute" in cells and not (seconds.astype(np.int64) % 3600).any():
            used.append("minute")
            minutes = date_part(cells["minute"])
            sheet.refuse("minute", ~(minutes < 60), "is not a minute. Mend it.")
            times = times + (minutes * 60).astype("timedelta64[s]")
    # A day's total belongs to its date, wherever the station is.
    dates = len(used) in (1, 3) and _dates_only(times) and not _tells_clock(cells[used[0]])
    times = times if dates and np.isnan(offsets).all() else to_utc(sheet, used[0], times, offsets, series, reading)
    for name in used:
        del cells[name]
    return times


def take_lead(sheet: Sheet) -> np.ndarray:
    """The `lead` column in hours, from numbers, time differences or text such as 24h. It leaves the sheet."""
    column = sheet.cells["lead"]
    if pa.types.is_duration(column.type):
        hours = column.to_numpy(zero_copy_only=False) / np.timedelta64(1, "h")
    else:
        text, rows = distinct(column)
        values = pd.Series(pc.utf8_lower(text).tolist(), dtype=object)
        parts = values.str.replace(",", ".").str.extract(r"^\+?(-?\d+\.?\d*(?:e[-+]?\d+)?) *([a-z]*?)s?$")
        parsed = parts[0].astype(float) * parts[1].map(_HOURS).astype(float)
        spans = values.where(values.str.fullmatch(r"(\d+ days?,? )?\d+:\d\d:\d\d"))
        parsed = parsed.where(~values.str.fullmatch(r"[\d.]+ *s"))
        hours = parsed.fillna(pd.to_timedelta(spans) / pd.Timedelta(hours=1)).to_numpy()[rows]
        given = ~values.isin(["", "nan", "na"]).to_numpy()[rows]
        sheet.refuse("lead", np.isnan(hours) & given, "is not a lead. Give hours, as 24 or 24h.")
    del sheet.cells["lead"]
    return hours


def to_utc(
    sheet: Sheet, name: str, times: np.ndarray, offsets: np.ndarray, series: pd.DataFrame, reading: Reading
) -> np.ndarray:
    """Times without an offset of their own are in `reading.timezone`, or else UTC. NaT where that cannot be told."""
    naive = np.isnan(offsets)
    if not reading.timezone and not naive.all():
        sheet.refuse(name, naive, "has no time zone, but other rows have one. Set reading.timezone.")
    utc = times - np.nan_to_num(offsets).astype(np.int64).astype("timedelta64[s]")
    if not reading.timezone or not naive.any():
        return utc
    local = pd.DatetimeIndex(times)
    both = [
        local.tz_localize(zone(reading.timezone), ambiguous=np.full(len(local), summer), nonexistent="NaT")
        .tz_convert(None)
        .to_numpy("datetime64[s]")
        for summer in (True, False)
    ]
    early, late = np.minimum(*both), np.maximum(*both)
    sheet.refuse(
        name,
        naive & np.isnat(early),
        f"falls in the hour that {reading.timezone} skips in spring. If the clock keeps standard time all year, "
        "set reading.timezone to an offset such as UTC+01:00.",
    )
    utc = np.where(naive, early, utc)
    if (repeated := naive & (early != late)).any():
        turn = _turns(series, times, repeated)
        utc = np.where(repeated, np.select([turn == 0, turn == 1], [early, late], np.datetime64("NaT", "s")), utc)
        if (lost := np.isnat(utc)).any():
            sheet.notes.append(
                f"{sheet.place(int(lost.argmax()))}: dropped {lost.sum()} row(s) in the hour that {reading.timezone} "
                "has twice in autumn, as the file does not show which of the two is meant. Offsets such as +02:00 do."
            )
    return utc


def _turns(series: pd.DataFrame, times: np.ndarray, repeated: np.ndarray) -> np.ndarray:
    """0 or 1 for the earlier or later of two rows with one clock time; -1 unless there are two, in an ordered file."""
    rows = series.assign(_time=times, _repeated=repeated, _all=0)
    keys = [*series.columns, "_all"]
    turns = np.full(len(rows), -1)
    for _, group in rows.groupby(keys, dropna=False, sort=False):
        steps = np.diff(group["_time"][~group["_repeated"]].to_numpy()).astype(np.int64)
        forward, backward = (steps >= 0).all(), (steps <= 0).all()
        if forward or backward:
            pairs = group[group["_repeated"]].groupby("_time")["_time"]
            turn = pairs.cumcount(ascending=bool(forward)).where(pairs.transform("size") == 2, -1)
            turns[turn.index] = turn
    return turns


def _dates_only(times: np.ndarray) -> bool:
    return not (times.astype(np.int64) % 86400).any()


def _tells_clock(column: pa.Array) -> bool:
    if pa.types.is_timestamp(column.type):
        return False
    first = distinct(column[:1])[0][0].as_py()
    return ":" in first or (first.isdigit() and len(first) > 8)
