"""What looks wrong over a whole record: likely codes, lone extremes and stuck sensors. Nothing here changes a value."""

import functools

import numpy as np
import pandas as pd

from exframe.errors import ExframeError, some

STUCK_HOURS = 48
_STUCK_READINGS = 12
# Each can be real, so it counts as a code only if the other values stay far from it.
_DOUBTFUL_CODES = (-99, 999, 999.9, 9999, 9999.9, 32767, 99999, 999999)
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


def report_suspects(name: str, values: np.ndarray, series: Series, vouched: bool, kind: str | None) -> list[str]:
    """Notes on one variable. A likely code is an error, unless the user has `vouched` for a range."""
    present = ~np.isnan(values)
    if not present.any():
        return [f"{name} has no values."]
    if present.sum() < _ENOUGH:
        return []
    notes = _stuck(name, values, series, zero_is_rare=kind == "bounded")
    if not vouched:
        _refuse_codes(name, values, series)
        notes += _extremes(name, values, series, kind == "rain")
    return notes


def _refuse_codes(name: str, values: np.ndarray, series: Series) -> None:
    for extreme in (np.nanmin(values), np.nanmax(values)):
        if np.isclose(extreme, _DOUBTFUL_CODES, rtol=2e-7, atol=0).any() and "vis" not in name:
            others = values[(values != extreme) & ~np.isnan(values)]
            if len(others) >= _ENOUGH and (others / extreme).max() < 0.5:
                raise ExframeError(
                    f"{name} has {series.example(values, int((values == extreme).argmax()))}, which looks like a code "
                    f"for missing. Add {extreme:g} to missing_values or, if it is real, set valid_range."
                )


def _extremes(name: str, values: np.ndarray, series: Series, rain: bool) -> list[str]:
    """Values that lie several times the data's usual span beyond it, and negative rain."""
    present = values[~np.isnan(values)]
    notes = []
    if rain and (negative := values < -1e-3).any():
        first = series.example(values, int(negative.argmax()))
        notes.append(f"{name}: {negative.sum():,} value(s) are negative, such as {first}. See missing_values.")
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
