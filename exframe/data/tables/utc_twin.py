"""Finding the columns that tell a table's time in UTC, where others tell the same time by a local clock."""

import dataclasses
import re
from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from exframe.data.tables.cells import are_epochs
from exframe.data.tables.header import zone_in
from exframe.data.tables.names import folded
from exframe.data.tables.options import Reading
from exframe.data.tables.sheet import Naming, Sheet
from exframe.data.tables.time_columns import START, time_columns
from exframe.data.tables.times import take_time, tells_clock
from exframe.errors import ExframeError

_OFFSET = re.compile(r"\d:\d\d(\.\d+)? ?(z|utc|gmt|[+-]\d\d(:?\d\d)?)\b", re.I)
_OF_FORECAST = re.compile(r"valid|target|verif|forecast|issue|init|run|ref|base|cycle")
_HOUR = 3600


@dataclasses.dataclass(frozen=True)
class Twin:
    """The columns to take by their role, as `time_columns` gives them, and any `local` ones that differ from them."""

    time: dict[str, int]
    local: list[int]


def utc_twin(
    names: Sequence[str],
    sample: Sequence[Sequence[str]],
    taken: Collection[str],
    usual: Mapping[str, str],
    reading: Reading,
) -> Twin | None:
    """Columns that state their zone, if they run beside the others as two clocks do. `usual` columns stay.

    `reading.timezone` would overrule a name that says UTC. Where it fits the local columns, those are taken.
    """
    zoned = [at for at, name in enumerate(names) if name not in taken and _states_zone(name, sample[at])]
    if not zoned or reading.timezone == "UTC" or "valid_time" in names:
        return None
    if usual and set(usual.values()) <= set(names) and not {names[at] for at in zoned} >= set(usual.values()):
        return None

    def among(columns: Collection[int]) -> dict[str, int]:
        shown = [name if at in columns or name == "station" else "" for at, name in enumerate(names)]
        return time_columns(shown, sample, taken, {})

    local = among(set(range(len(names))) - set(zoned))
    if not local or "valid_time" in local or not _has_clock(sample, local):
        return None
    moments = {word for at in local.values() for word in _moments(names[at])}
    others = [at for at in zoned if _moments(names[at]) <= moments]
    stations = sample[names.index("station")] if "station" in names else None
    for time in filter(None, (among(others), *({"stamp": at} for at in others))):
        if not reading.timezone and {names[at] for at in time.values()} == set(usual.values()):
            return Twin(time, [])
        # Some programs count local time from 1970 as if it were UTC.
        counted = any(are_epochs(sample[at]) for at in time.values())
        for day_first in () if reading.time_format else (True, False):
            utc = _times(sample, time, dataclasses.replace(reading, timezone=None), day_first)
            shift = (_times(sample, local, reading, day_first) - utc) / np.timedelta64(1, "s")
            if not reading.timezone and _is_zone(shift, stations) and (shift.any() or not counted):
                return Twin(time, list(local.values()) * bool(shift.any()))
            if reading.timezone and (shift == 0).any() and not np.nan_to_num(shift).any():
                return None if any(_has_offset(sample[at]) for at in time.values()) else Twin(local, [])
    return None


def _states_zone(name: str, cells: Sequence[str]) -> bool:
    return bool(cells) and (zone_in(name) == "UTC" or _has_offset(cells))


def _has_offset(cells: Sequence[str]) -> bool:
    return are_epochs(cells) or all(map(_OFFSET.search, cells))


def _moments(name: str) -> set[str]:
    """The words that mark another moment, such as a run's start, which may also lie whole hours away."""
    return {*_OF_FORECAST.findall(name), *START.findall(folded(name))}


def _has_clock(sample: Sequence[Sequence[str]], time: Mapping[str, int]) -> bool:
    """A date without a time of day keeps its day."""
    stamps = sample[time["stamp"]] if "stamp" in time else ()
    return "clock" in time or (bool(stamps) and tells_clock(pa.array(stamps)))


def _times(sample: Sequence[Sequence[str]], time: Mapping[str, int], reading: Reading, day_first: bool) -> np.ndarray:
    """The sample's times as these columns tell them, or NaT."""
    cells = {role: pa.array(sample[at], pa.string()) for role, at in time.items()}
    rows = np.arange(max(map(len, sample)))
    sheet = Sheet("", cells, rows, Naming(time={role: role for role in time}))
    try:
        times = take_time(sheet, pd.DataFrame(index=rows), reading, day_first)
    except ExframeError:
        times = None
    return np.full(len(rows), "NaT", "datetime64[s]") if times is None else times


def _is_zone(seconds: np.ndarray, stations: Sequence[str] | None) -> bool:
    """Whether each station has one offset from UTC, or two for summer and winter."""
    if not ((seconds % (_HOUR / 4) == 0) & (abs(seconds) <= 14 * _HOUR)).all():
        return False
    least = pd.Series(seconds).groupby(np.array(stations or [""] * len(seconds))).transform("min")
    return bool((seconds - least).isin([0, _HOUR]).all())
