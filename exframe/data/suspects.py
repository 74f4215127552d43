"""What looks wrong over a whole record: codes of nines, lone extremes and stuck sensors."""

import functools
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from exframe.errors import ExframeError, some

STUCK_HOURS = 48
_STUCK_READINGS = 12
# Each can be real, so it counts as a code only if the other values stay below this share of it.
_NINES = re.compile(r"-?99+(\.9+)?|-9(\.9+)?|32767")
_APART, _FAR_APART = 0.8, 0.5
# A record that is exactly a code may happen once or twice, but no more often.
_REPEATED, _FEWEST = 3, 20
# Four nines are a code even once, if the other values stay below this share of them.
_LONG, _PLAINLY = 999.5, 0.2
# To these, 9999 is a value: nothing in the way.
_UNLIMITED = re.compile(r"(^|_)(vis|vv|vsby|sicht|sikt|ceil)")
_ENOUGH = 100
# Cloud cover and weather codes have few values, and keep them for days.
_CLASSES = 12


class Series:
    """The stations and times of a sorted table's rows."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self.stations = frame.get("station")
        self.times = frame["time"].to_numpy() if "time" in frame else None
        self.first = np.zeros(len(frame), dtype=bool)
        if self.stations is not None:
            self.first[1:] = np.diff(pd.factorize(self.stations)[0]) != 0
        self.first[:1] = True

    @functools.cached_property
    def days(self) -> tuple[np.ndarray, np.ndarray]:
        """The first row and the number of rows of each station's day."""
        days = np.asarray(self.times).astype("datetime64[D]")
        starts = np.flatnonzero(self.first | (days != np.roll(days, 1)))
        return starts, np.diff(starts, append=len(days))

    def example(self, values: np.ndarray, row: int) -> str:
        """A value with its station and time."""
        station = "" if self.stations is None else f" at {self.stations.iloc[row]}"
        time = "" if self.times is None else f" on {pd.Timestamp(self.times[row]):%Y-%m-%d %H:%M}"
        return f"{values[row]:.6g}{station}{time}"


def nines(
    name: str, given: np.ndarray, values: np.ndarray, series: Series, trained: Sequence[float] | None
) -> np.ndarray:
    """Which values are a code of nines that stands apart from all others, and from the range that was `trained` on.

    `given` holds the `values` in the file's unit. A code that may be a lone record is an error.
    """
    coded = np.zeros(len(given), dtype=bool)
    for sign in (1, -1):
        rest = np.where(np.isnan(values), np.nan, sign * given)
        while (top := np.fmax.reduce(rest, initial=0)) and _NINES.fullmatch(f"{sign * top:.7g}"):
            count, at = np.count_nonzero(~np.isnan(rest)), rest == top
            rest[at] = np.nan
            # -9.9 is a code only in what is otherwise never negative.
            others = np.fmax.reduce(rest, initial=0) / (top if top > 10 else 1e-9)
            if others >= _APART or (sign * top > 9000 and _UNLIMITED.search(name)):
                break
            if trained is not None:
                low, high = trained
                if max(low - values[at][0], values[at][0] - high) <= (1 / _APART - 1) * (high - low):
                    break
            elif count < _FEWEST or (at.sum() < _REPEATED and (top < _LONG or others >= _PLAINLY)):
                if others < _FAR_APART and count > _ENOUGH:
                    raise ExframeError(
                        f"{name} has {series.example(given, int(at.argmax()))}, which looks like a code for missing. "
                        f"Add {sign * top:g} to missing_values or, if it is real, set valid_range."
                    )
                break
            coded |= at
    return coded


def keeps_rising(values: np.ndarray, series: Series) -> bool:
    """Whether amounts behave as a running total does: once above 0, they stay or rise until they start again."""
    rows = np.flatnonzero(~np.isnan(values))
    before, after = values[rows[:-1]], values[rows[1:]]
    wet = (before > 0) & (np.diff(np.cumsum(series.first)[rows]) == 0)
    fell, drifted = wet & (after < before), wet & (after < before) & (after > before / 2)
    return bool(wet.sum() >= _FEWEST and fell.sum() < 0.3 * wet.sum() and drifted.sum() <= 0.02 * wet.sum())


def report_suspects(name: str, values: np.ndarray, series: Series, vouched: bool, kind: str) -> list[str]:
    """Notes on one variable of a `Variable`'s kind. Extremes pass if the user has `vouched` for a range."""
    present = ~np.isnan(values)
    if not present.any():
        return [f"{name} has no values."]
    if kind == "rain" and _FEWEST <= present.sum() < len(values) / 2 and np.nanmin(values) > 0:
        return [
            f"{name} is never 0, and mostly empty. If an empty cell means no rain, set replace: {{{name}: {{'': 0}}}}."
        ]
    if present.sum() < _ENOUGH:
        return []
    notes = _stuck(name, values, series, zero_is_rare=kind in ("speed", "direction", "temperature"))
    return notes if vouched else notes + _extremes(name, values, series, kind == "rain")


def _extremes(name: str, values: np.ndarray, series: Series, rain: bool) -> list[str]:
    """Values that lie several times the data's usual span beyond it, and negative rain."""
    present = values[~np.isnan(values)]
    notes = []
    if rain and (negative := values < -1e-3).any():
        first = series.example(values, int(negative.argmax()))
        notes.append(
            f"{name}: {negative.sum():,} value(s) are negative, such as {first}. If that means a trace or no rain, "
            f"set replace: {{{name}: {{{values[negative][0]:g}: 0}}}}; if it means missing, set missing_values."
        )
    pool = present[present != 0]
    if len(pool) >= _ENOUGH:
        low, high = np.quantile(pool[:: -(-len(pool) // 200_000)], [0.01, 0.99])
        reach = (20 if rain or len(pool) < 0.8 * len(present) else 3) * (high - low)
        if reach and (far := (values != 0) & ((values > high + reach) | (values < low - reach))).any():
            worst = series.example(values, int(np.argmax(np.where(far, np.abs(values - high), -1))))
            notes.append(
                f"{name}: kept {far.sum():,} suspicious value(s), such as {worst}, where most are {low:.4g} to "
                f"{high:.4g}. If they are wrong, set valid_range."
            )
    return notes


def _stuck(name: str, values: np.ndarray, series: Series, zero_is_rare: bool) -> list[str]:
    """Runs of one value over days, in a variable that otherwise keeps changing."""
    if series.times is None:
        return []
    starts = np.flatnonzero(series.first | (values != np.roll(values, 1)))
    counts = np.diff(starts, append=len(values))
    starts, counts = starts[counts >= _STUCK_READINGS], counts[counts >= _STUCK_READINGS]
    hours = (series.times[starts + counts - 1] - series.times[starts]) / np.timedelta64(1, "h")
    level = values[starts]
    # Dry spells, fog and unlimited visibility are weather; so is a constant, such as a model's altitude.
    top = np.nanmax(values)
    resting = (level == top) | ((level >= 97) & (top <= 105)) | ((level == 0) & (not zero_is_rare))
    stuck = (hours >= STUCK_HOURS) & ~resting
    if not stuck.any() or counts[~resting].sum() > 0.5 * len(values) or len(pd.unique(values)) <= _CLASSES:
        return []
    longest = np.flatnonzero(stuck)[np.argsort(-hours[stuck], kind="stable")]
    runs = some((f"{series.example(values, starts[run])} for {hours[run]:.0f} h" for run in longest), 2)
    return [f"{name}: a sensor may be stuck; the value stays {runs}. These values were kept."]
