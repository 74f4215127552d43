"""Joining the columns that tell the time into UTC."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from exframe.data.tables.dates import calendar_days, date_part, full_year, parse_clock, parse_stamps
from exframe.data.tables.header import zone_named
from exframe.data.tables.options import Reading, zone
from exframe.data.tables.sheet import Sheet, distinct

_HOURS = {"h": 1, "hr": 1, "hour": 1, "d": 24, "day": 24, "min": 1 / 60, "minute": 1 / 60}


def take_time(sheet: Sheet, series: pd.DataFrame, reading: Reading, usual_order: bool | None) -> np.ndarray | None:
    """Each row's time in UTC, or None if the sheet tells none. The columns that were used leave the sheet.

    `series` holds the other keys, which tell apart the two rows of the hour that autumn repeats.
    """
    cells, roles = sheet.cells, sheet.naming.time
    if not (used := [roles[role] for role in ("stamp", "year", "month", "day", "day_of_year") if role in roles]):
        return None
    if "stamp" in roles:
        times, offsets = parse_stamps(sheet, used[0], reading, usual_order)
    else:
        year, *others = (date_part(cells[name]) for name in used)
        times, offsets = _days(full_year(year), *others), np.full(len(year), np.nan)
        sheet.refuse(used[-1], np.isnat(times), "makes no date with the row's year and month. Mend it.")
    # A day's total belongs to its date, wherever the station is.
    dates = _dates_only(times) and np.isnan(offsets).all()
    if "clock" in roles and dates:
        used.append(roles["clock"])
        seconds, offsets = parse_clock(sheet, roles["clock"], reading)
        times, dates = times + seconds, False
        if "minute" in roles and not (seconds.astype(np.int64) % 3600).any():
            used.append(roles["minute"])
            minutes = date_part(cells[used[-1]])
            sheet.refuse(used[-1], ~(minutes < 60), "is not a minute. Mend it.")
            times = times + (minutes * 60).astype("timedelta64[s]")
    if not dates or tells_clock(cells[used[0]]):
        offsets = _with_zones(sheet, offsets, reading)
        times = to_utc(sheet, used[0], times, offsets, series, reading)
    for name in used:
        del cells[name]
    return times


def take_lead(sheet: Sheet, unit: str) -> np.ndarray:
    """The `lead` column in hours, from numbers in `unit`, time differences or text such as 24h. It leaves the sheet."""
    column = sheet.cells["lead"]
    if pa.types.is_duration(column.type):
        hours = column.to_numpy(zero_copy_only=False) / np.timedelta64(1, "h")
    else:
        text, rows = distinct(column)
        values = pd.Series(pc.utf8_lower(text).tolist(), dtype=object)
        parts = values.str.replace(",", ".").str.extract(r"^\+?(-?\d+\.?\d*(?:e[-+]?\d+)?) *([a-z]*?)s?$")
        parsed = parts[0].astype(float) * parts[1].replace("", unit).map(_HOURS).astype(float)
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
    """Times without an offset are in the zone of the setting or else the file, or in UTC. NaT if in doubt."""
    naive, timezone = np.isnan(offsets), reading.timezone or sheet.zone
    if timezone == "" and naive.any():
        sheet.notes.append("The header speaks of local time, which was taken as UTC. Set reading.timezone.")
    sheet.zoneless = not timezone and bool(naive.any())
    if timezone in (None, "", "UTC") and naive.all():
        return times
    if timezone and naive.any():
        sheet.shown["timezone"] = timezone
    if not timezone and not naive.all():
        sheet.refuse(name, naive, "has no time zone, but other rows have one. Set reading.timezone.")
    utc = times - np.nan_to_num(offsets).astype(np.int64).astype("timedelta64[s]")
    if not timezone or not naive.any():
        return utc
    local = pd.DatetimeIndex(times)
    both = [
        local.tz_localize(zone(timezone), ambiguous=np.full(len(local), summer), nonexistent="NaT")
        .tz_convert(None)
        .to_numpy("datetime64[s]")
        for summer in (True, False)
    ]
    early, late = np.minimum(*both), np.maximum(*both)
    sheet.refuse(
        name,
        naive & np.isnat(early),
        f"falls in the hour that {timezone} skips in spring. If the clock keeps standard time all year, "
        "set reading.timezone to an offset such as UTC+01:00.",
    )
    utc = np.where(naive, early, utc)
    if (repeated := naive & (early != late)).any():
        turn = _turns(series, times, repeated)
        utc = np.where(repeated, np.select([turn == 0, turn == 1], [early, late], np.datetime64("NaT", "s")), utc)
        if (lost := np.isnat(utc)).any():
            sheet.notes.append(
                f"{sheet.place(int(lost.argmax()))}: dropped {lost.sum()} row(s) in the hour that {timezone} "
                "has twice in autumn, as the file does not show which of the two is meant. Offsets such as +02:00 do."
            )
    return utc


def _with_zones(sheet: Sheet, offsets: np.ndarray, reading: Reading) -> np.ndarray:
    """The offsets, with those that a column of zones gives. One zone with summer time becomes that of the sheet."""
    name = sheet.naming.zone
    if name not in sheet.cells or not np.isnan(offsets).any() or reading.timezone:
        return offsets
    text, rows = distinct(sheet.cells[name])
    zones = [zone_named(cell) if cell else None for cell in text.tolist()]
    spans = [found and zone(found).utcoffset(None) for found in zones]
    given = np.array([np.nan if span is None else span.total_seconds() for span in spans])  # type: ignore[union-attr]
    if any(found and found != "UTC" for found in zones):
        sheet.notes.append(
            f"The times were taken to be in the zone of the column {name}. reading.timezone overrules it."
        )
    if len(zones) == 1 and zones[0]:
        sheet.zone = zones[0]
    elif not np.isnan(given).any():
        return np.where(np.isnan(offsets), given[rows], offsets)
    elif any(text.tolist()):
        problem = "is no offset from UTC that all rows have. Set reading.timezone, or give the times in UTC."
        sheet.refuse(name, np.isnan(given)[rows], problem)
    return offsets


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


def _days(year: np.ndarray, first: np.ndarray, day: np.ndarray | None = None) -> np.ndarray:
    """Midnight of each day, from its month and day, or from its number in the year alone."""
    if day is not None:
        return calendar_days(year, first, day)
    start = calendar_days(year, np.ones_like(year), np.ones_like(year))
    days = start + (86400 * (first - 1)).astype("timedelta64[s]")
    return np.where(days.astype("datetime64[Y]") == start.astype("datetime64[Y]"), days, np.datetime64("NaT", "s"))


def _dates_only(times: np.ndarray) -> bool:
    return not (times.astype(np.int64) % 86400).any()


def tells_clock(column: pa.Array) -> bool:
    """Whether a column of dates is written with a time of day."""
    if pa.types.is_timestamp(column.type):
        return False
    first = distinct(column[:1])[0][0].as_py()
    return ":" in first or (first.isdigit() and len(first) > 8)
