"""Columns of numbers that are no weather: ids, counters, flags of quality and times of day."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from exframe.data.tables.names import folded, role_of

_ROWS = 200_000
_MOST_FLAGS = 40
_NAMES = {
    "an id": r"id|.*_id|id_.*|no|nr|index|row|record|unnamed_\d+|version(_num)?|wban(no)?|usaf"
    r"|.*_(number|nr)|(sou|source|sensor|device|logger|site)id|(.*_)?call_sign",
    "a flag": r"(.*_)?(flags?|[mqs]flag|qc|qa|ind|indicator|attributes|status|source|valid)(_\d+)?|(flag|qc|q|qn)(_.*)?"
    r"|.*_(source|measurement|qc)_code|.*_uncert(ainty)?(_code)?|.*플래그"
    r"|(?!air_qual)(.*_)?(qualit(y|at|aet|e|a)|qual|kvalitet|kwaliteit|calidad)\w*|.*_[qj]|.*(品質|均質|現象なし).*",
    "a time of day": r"(time|hour|hora|heure|uhrzeit)_(of|de|du|der)_.*|hora_?(t?max|t?min|racha|pres|hr)\w*"
    r"|.*_(\w?time|hhmm)|sunrise|sunset",
}
_PARTS = ("year", "month", "day", "hour", "minute", "day_of_year")


def is_flag(name: str) -> bool:
    """Whether a name is that of a flag."""
    return re.fullmatch(_NAMES["a flag"], folded(name)) is not None


def bookkeeping(table: pd.DataFrame, names: Sequence[str]) -> dict[str, str]:
    """Those of `names` that are no variables, each with what it is instead. `table` is from `read_table`."""
    rows, aside = table[:_ROWS], table.attrs.get("aside", {})
    found = {name: aside.get(name) or _by_name(rows, name) or _by_values(rows, name) for name in names}
    return {name: what for name, what in found.items() if what}


def _by_name(rows: pd.DataFrame, name: str) -> str | None:
    """The values can refute a name: Q may be a flag or the radiation, and station_pressure is no id."""
    if role_of(name) == "station":
        return "an id"
    if folded(name).startswith("station_") and np.max(_by_station(rows, name).nunique()) < 2:
        return "an id"
    what = next((what for what, pattern in _NAMES.items() if re.fullmatch(pattern, folded(name))), None)
    if what in ("an id", "a flag") and len(distinct := rows[name].dropna().unique()) > _MOST_FLAGS:
        return None if what == "a flag" or (distinct % 1).any() else what
    return what


def _by_station(rows: pd.DataFrame, name: str) -> Any:
    return rows.groupby("station")[name] if "station" in rows else rows[name]


def _by_values(rows: pd.DataFrame, name: str) -> str | None:
    rows = rows[rows[name].notna()] if rows[name].hasnans else rows
    values = rows[name].to_numpy()
    if len(values) < 20 or (values % 1).any():
        return None
    distinct = np.unique(values)
    # Services put a letter before or after a variable's name for its flag. But QFF is also a pressure.
    marked = {name[1:].lstrip("_")} if name[0] in "qm" else {name[:-1].rstrip("_")} if name[-1] == "q" else set()
    if (
        marked & {*rows.attrs.get("columns", rows.columns)}
        and len(distinct) <= 12
        and (name[0] != "m" or len(name) > 5)
    ):
        return "a flag"
    if len(distinct) < 2:
        return None
    steps = _by_station(rows, name).diff().dropna()
    if len(steps) and max((steps > 0).mean(), (steps < 0).mean()) > 0.98:
        return "a counter"
    times = rows["time"].dt
    days = (rows["time"] + pd.Timedelta(days=shift) for shift in (-1, 0, 1))
    dates = [
        part for day in days for part in (day.dt.day_of_year, 10000 * day.dt.year + 100 * day.dt.month + day.dt.day)
    ]
    # The file's own clock may run in another zone, with summer time.
    shifts = np.bincount((values - times.hour.to_numpy()).astype(np.int64) % 24, minlength=24)
    hourly = len(distinct) >= 20 and distinct[0] >= 0 and distinct[-1] <= 24
    matches = [*(getattr(times, part) == values for part in _PARTS), np.any([date == values for date in dates], axis=0)]
    # Rain is nearly always 0, and so is the minute of an hourly report.
    unusual = values != rows[name].mode()[0]
    if any(min(same.mean(), same[unusual].mean()) > 0.9 for same in matches) or (
        hourly and (shifts + np.roll(shifts, 1)).max() > 0.9 * len(values)
    ):
        return "a part of the time"
    hours, minutes = np.divmod(distinct, 100)
    clock = distinct[0] >= 0 and 13 <= hours[-1] <= 24 and hours[0] < 12 and minutes.max() < 60
    return "a time of day" if clock and len(distinct) >= 20 and (minutes > 0).mean() > 0.5 else None
