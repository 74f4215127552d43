"""The regular grid of times that reports lie on, and the window and leads that are counted along it."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from exframe.errors import ExframeError

HOUR = 3600
YEAR = 365.2425 * 24 * HOUR
_LEADS = 6
_HISTORY = (7, 37)


class Timeline(NamedTuple):
    """The times `phase + k * step`, in seconds since 1970."""

    step: int
    phase: int

    def snap(self, seconds: np.ndarray) -> np.ndarray:
        """The nearest time of the grid."""
        return (seconds - self.phase + self.step // 2) // self.step * self.step + self.phase


def find_grid(series: Sequence[np.ndarray], step: int | None = None, day_start: int | None = None) -> Timeline:
    """The grid that holds most reports, from each station's ascending times in seconds.

    Steps that are longer than the time between reports start at `day_start`, or at midnight UTC.
    """
    gap = usual_gap(series)
    if step is None:
        if gap is None:
            raise ExframeError("No station has two reports, so there is no time step. Check the time column.")
        if gap >= 28 * 24 * HOUR:
            raise ExframeError(f"The reports are {spell(gap)} apart. Months are no regular step: check the times.")
        step = gap
    if day_start is not None or step > 1.5 * (gap or step):
        return Timeline(step, (day_start or 0) % step)
    return Timeline(step, _commonest(seconds % step for seconds in series) or 0)


def usual_gap(series: Sequence[np.ndarray]) -> int | None:
    """The commonest time between two reports of a station, in seconds, or None if no station has two."""
    return _commonest(gaps[gaps > 0] for gaps in map(gaps_of, series))


def gaps_of(seconds: np.ndarray) -> np.ndarray:
    """The times between reports. Loggers stamp a few seconds early or late, so long ones are whole minutes."""
    gaps = np.diff(seconds)
    return np.where(gaps >= 50, whole_minutes(gaps), gaps)


def whole_minutes(seconds: np.ndarray) -> np.ndarray:
    """Seconds, rounded to a multiple of 60."""
    return (seconds + 30) // 60 * 60


def parse_day_start(start: str | float | None) -> int | None:
    """The `day_start` setting in seconds after midnight UTC. A number counts hours."""
    if start is None:
        return None
    clock = re.fullmatch(r"(\d\d?):([0-5]\d)", str(start))
    hours = int(clock[1]) + int(clock[2]) / 60 if clock else float(start) if _is_number(str(start).lstrip("-")) else 99
    if not -24 < hours <= 24:
        raise ExframeError(f"data.day_start is '{start}'. Give the hour in UTC at which a day starts, as 6 or '05:30'.")
    return round(hours * HOUR) % (24 * HOUR)


def parse_step(step: str | float | None) -> int | None:
    """The `step` setting in seconds. A number counts hours."""
    if step is None:
        return None
    try:
        length = pd.Timedelta(hours=float(step)) if _is_number(step) else pd.Timedelta(str(step))
        seconds = round(length.total_seconds())
    except (ValueError, OverflowError):
        seconds = 0
    if seconds < 1:
        raise ExframeError(f"data.step is '{step}'. Give hours, or a length of time such as 10min, 3h or 1D.")
    return seconds


def lead_steps(leads: Sequence[float] | None, step: int) -> list[int]:
    """Leads in hours as numbers of steps. By default 1 to 6 h, or the next six steps if those are not on the grid."""
    if leads is None:
        return [count * (1 if HOUR % step else HOUR // step) for count in range(1, _LEADS + 1)]
    steps = np.asarray(leads, dtype=np.float64) * HOUR / step
    whole = np.round(steps)
    if not len(steps) or not (np.abs(steps - whole) < 0.03).all() or whole.min() < 1 or len(set(whole)) < len(whole):
        raise ExframeError(
            f"data.leads is {list(leads)}, but the reports come every {spell(step)}. Give different leads, in hours, "
            f"that are multiples of that, such as [{step / HOUR:.4g}, {2 * step / HOUR:.4g}]."
        )
    return sorted(whole.astype(int).tolist())


def history_steps(history: int | None, step: int) -> int:
    """The steps in a window, the issue time included. By default it reaches 6 h back, in 7 to 37 steps.

    Daily data gets 3 steps, because a network uses older days only to learn the training part by heart.
    """
    return history or (3 if step >= 24 * HOUR else int(np.clip(6 * HOUR // step + 1, *_HISTORY)))


def spell(seconds: int) -> str:
    """A length of time for messages."""
    for unit, size in (("d", 24 * HOUR), ("h", HOUR), ("min", 60)):
        if seconds % size == 0:
            return f"{seconds // size} {unit}"
    return f"{seconds} s"


def as_time(seconds: np.ndarray) -> np.ndarray:
    """Seconds since 1970 as `datetime64`."""
    return np.asarray(seconds).astype("datetime64[s]")


def _commonest(arrays: Iterable[np.ndarray]) -> int | None:
    counts = Counter[int]()
    for values in arrays:
        counts.update(dict(zip(*(part.tolist() for part in np.unique(values, return_counts=True)), strict=True)))
    return min(counts, key=lambda value: (-counts[value], value), default=None)


def _is_number(text: str | float) -> bool:
    return str(text).replace(".", "", 1).isdigit()
