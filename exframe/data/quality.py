"""Screening values: the user's settings, codes for "missing", impossible values, and inputs unlike the training's.

Whether a value is masked depends on that value and on its station's other values of the same UTC day alone. Splits
are by whole days, so nothing in one part changes another. The one exception is a code of nines, which is known by
standing apart from the whole record. What else takes the whole record to see is only reported.
"""

import logging
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from exframe.data.suspects import Series, nines, report_suspects
from exframe.data.tables.names import match, matching
from exframe.data.units import convert, parse_unit, unit_at_end
from exframe.data.variable import FILL, POSITIVE_CODES, Variable
from exframe.errors import ExframeError, suggest
from exframe.events import TOLERANCE

log = logging.getLogger(__name__)

CODES = (-99.9, -99.99, -999, -999.9, -999.99, -6999, -7999, -8888, -9999, -9999.9, -32767, -32768, -99999, -999999)
# In SI units, well beyond the records: a gust of 113 m/s, and air at 57 degC.
_POSSIBLE = {"speed": 150.0, "temperature": 373.15}
_TRACES = (-0.1, -0.05, -0.01)


def screen(
    frame: pd.DataFrame,
    variables: Sequence[str],
    missing_values: Any = None,
    valid_range: Mapping[str, Any] | None = None,
    units: Mapping[str, str] | None = None,
    strict: bool = True,
    kinds: Mapping[str, str] | None = None,
    trained: Mapping[str, Sequence[float]] | None = None,
) -> tuple[pd.DataFrame, list[str]]:
    """The table with its variables converted and their bad values made NaN, and notes on what was found.

    Args:
        frame: From `read_table`. It is left as it is. In the result's `attrs`, `units` has the variables' units,
            and `variables` what they are, as far as settings, files and names tell.
        variables: The columns to screen.
        missing_values: Codes, in the file's units: a list for all variables, or lists by name or glob.
        valid_range: `[low, high]` by name or glob, after conversion; null leaves a side open. For such a variable
            the range alone decides, and nothing is guessed.
        units: `UNIT` or `FROM -> TO`, by name or glob.
        strict: Whether a setting that names no column of the table is an error.
        kinds: The user's `kinds` setting.
        trained: The `ranges` of training, for new files that are too short to show a code by themselves.
    """
    names = match(variables, frame, "inputs")
    everywhere = missing_values is not None and not isinstance(missing_values, Mapping)
    codes = _by_name("missing_values", {"*": missing_values} if everywhere else missing_values, frame, strict)
    limits, settings = _by_name("valid_range", valid_range, frame, strict), _by_name("units", units, frame, strict)
    _by_name("kinds", kinds, frame, strict)
    series, decided = Series(frame), dict[str, Variable]()
    result, labels, notes = frame.copy(deep=False), dict(frame.attrs.get("units", {})), list[str]()
    for name in names:
        column = _Column(name, _numbers(frame, name), series)
        unit_setting = str(settings.get(name, ""))
        column.mask(_among(column.values, _codes(name, codes.get(name, ()))), "listed in missing_values")
        given = column.values
        # A name is weak evidence, so a setting that gives the unit overrules it.
        stated = labels.get(name) or ("" if unit_setting.partition("->")[0].strip() else unit_at_end(name))
        column.values, labels[name] = convert(given, unit_setting, stated, name)
        description = frame.attrs.get("descriptions", {}).get(name, "")
        decided[name] = variable = Variable.decide(name, labels[name], description=description, kinds=kinds)
        if variable.kind == "rain":
            column.count_traces(given)
        if name in limits:
            low, high = _range(name, limits[name])
            slack = TOLERANCE * np.abs(column.values)
            column.mask((column.values + slack < low) | (column.values - slack > high), "outside valid_range")
        else:
            column.mask_unasked(given, variable, (trained or {}).get(name))
        result[name] = column.values
        notes += column.notes + report_suspects(name, column.values, series, name in limits, variable.kind)
    for note in notes:
        log.warning(note)
    result.attrs = {**frame.attrs, "units": {name: unit for name, unit in labels.items() if unit}, "notes": []}
    result.attrs["variables"] = decided
    return result, [*frame.attrs.get("notes", []), *notes]


def ranges(values_by_name: Mapping[str, Any]) -> dict[str, list[float]]:
    """Each variable's smallest and largest training value, for `warn_outside`."""
    finite = {name: _finite(values) for name, values in values_by_name.items()}
    return {name: [float(values.min()), float(values.max())] for name, values in finite.items() if len(values)}


def warn_outside(values_by_name: Mapping[str, Any], ranges: Mapping[str, Sequence[float]]) -> list[str]:
    """Log and return a warning for each variable that lies far outside its training range, or mostly outside it."""
    warnings = []
    for name in (name for name in values_by_name if name in ranges):
        values, (low, high) = _finite(values_by_name[name]), ranges[name]
        beyond = np.maximum(low - values, values - high) - TOLERANCE * np.abs(values)
        if len(values) and (beyond.max() > (high - low) / 2 or np.mean(beyond > 0) > 0.5):
            warnings.append(
                f"{name} runs from {values.min():.6g} to {values.max():.6g} here, far outside the training range of "
                f"{low:.6g} to {high:.6g}. Check its unit: if it is wrong, so is the forecast."
            )
            log.warning(warnings[-1])
    return warnings


class _Column:
    """One variable on its way through the screen."""

    def __init__(self, name: str, values: np.ndarray, series: Series) -> None:
        self.name, self.values, self.series = name, values, series
        self.notes: list[str] = []

    def mask(self, bad: np.ndarray, reason: str, remedy: str = "") -> None:
        """Make values missing, and say so."""
        if (bad := bad & ~np.isnan(self.values)).any():
            first = self.series.example(self.values, int(bad.argmax()))
            self.notes.append(f"{self.name}: masked {bad.sum():,} value(s) {reason}, such as {first}.{remedy}")
            self.values = np.where(bad, np.nan, self.values)

    def count_traces(self, given: np.ndarray) -> None:
        """Make 0 of the small negative amount that stands for a trace of rain, if no other is near it."""
        negative = (given < 0) & (given > -1) & ~np.isnan(self.values)
        if negative.any() and any(_among(given[negative], [code]).all() for code in _TRACES):
            code = given[negative][0]
            self.notes.append(f"{self.name} has {negative.sum():,} trace(s) of rain, as {code:g}, which count as 0.")
            self.values = np.where(negative, 0, self.values)

    def mask_unasked(self, given: np.ndarray, variable: Variable, trained: Sequence[float] | None) -> None:
        """Mask what cannot be weather. `given` holds the values before any conversion."""
        remedy = " If they are real, set valid_range."
        label, bounded = variable.unit, variable.kind in POSITIVE_CODES
        coded = _among(given, (*CODES, *POSITIVE_CODES.get(variable.kind, ()))) | (np.abs(given) > FILL)
        self.mask(coded, "that are usual codes for missing", remedy)
        apart = nines(self.name, given, self.values, self.series, trained)
        self.mask(apart, "that are codes of nines, far from all others", remedy)
        # Rain, snow and visibility have their spikes.
        if variable.kind == "rain" or ((unit := parse_unit(label)) and unit.kind == "length"):
            return
        if unit and unit.kind in _POSSIBLE:
            impossible = np.abs(self.values * unit.scale + unit.offset) > _POSSIBLE[unit.kind]
            if impossible.sum() > max(2, 0.2 * np.isfinite(self.values).sum()):
                first = self.series.example(self.values, int(impossible.argmax()))
                raise ExframeError(
                    f"{self.name} cannot be in {label}: it has {first}. Correct units, or set valid_range."
                )
            self.mask(impossible, f"that are impossible in {label}", remedy)
        self.mask(_spikes(self.values, self.series, bounded), "far beyond the rest of their day", remedy)


def _spikes(values: np.ndarray, series: Series, bounded: bool) -> np.ndarray:
    """One or two large values that are many times all others of their station's day.

    A variable that is not known to be bounded could be rain. So 95 % of its day must also be within a factor 10.
    """
    # The lower floor is above 360, or a north wind among readings of 10 degrees would count.
    floor, ratio, company = (400, 10, 5) if bounded else (500, 20, 12)
    size = np.abs(values)
    if series.times is None or not (size > floor).any():
        return np.zeros(len(values), dtype=bool)
    starts, lengths = series.days
    high = size > np.repeat(np.fmax.reduceat(size, starts), lengths) / 4
    rest = np.where(high, np.nan, size)
    largest, count = np.fmax.reduceat(rest, starts), np.add.reduceat(~np.isnan(rest), starts, dtype=np.int64)
    lowest_high = np.fmin.reduceat(np.where(high, size, np.nan), starts)
    days = (lowest_high > np.maximum(floor, ratio * largest)) & (largest > 0)
    days &= np.add.reduceat(high, starts, dtype=np.int64) <= 2
    days &= count >= company
    if not bounded:
        days &= 20 * np.add.reduceat(10 * rest < np.repeat(largest, lengths), starts, dtype=np.int64) <= count
    return high & np.repeat(days, lengths)


def _by_name(setting: str, given: Any, frame: pd.DataFrame, strict: bool) -> dict[str, Any]:
    """A setting for each column. A name wins over a glob."""
    if given is not None and not isinstance(given, Mapping):
        raise ExframeError(f"{setting} is {given!r}. Give it by variable, as {{wind_speed: ...}}.")
    known = list(dict.fromkeys([*frame.columns, *frame.attrs.get("columns", ())]))
    found: dict[str, Any] = {}
    for pattern, value in sorted((given or {}).items(), key=lambda item: not re.search(r"[*?]", str(item[0]))):
        names = matching(pattern, known)
        if strict and not names:
            raise ExframeError(f"{setting} names '{pattern}', which is no column. {suggest(pattern, known)}")
        found |= dict.fromkeys(names, value)
    return found


def _numbers(frame: pd.DataFrame, name: str) -> np.ndarray:
    column = frame[name]
    if column.dtype.kind not in "fiub":
        raise ExframeError(
            f"The column {name} holds text such as '{next(iter(column.dropna()), '')}', not numbers. "
            "Leave it out, or list the words that mean missing in reading.missing_text."
        )
    return column.to_numpy(np.float32 if column.dtype == np.float32 else np.float64, na_value=np.nan)


def _codes(name: str, given: Any) -> list[float]:
    try:
        return [float(code) for code in (given if isinstance(given, list | tuple) else [given])]
    except (TypeError, ValueError):
        raise ExframeError(
            f"missing_values for {name} is {given}. List numbers; words go in reading.missing_text."
        ) from None


def _range(name: str, given: Any) -> tuple[float, float]:
    try:
        low, high = (
            side if value is None else float(value) for value, side in zip(given, (-np.inf, np.inf), strict=True)
        )
        if low < high:
            return low, high
    except (TypeError, ValueError):
        pass
    raise ExframeError(f"valid_range for {name} is {given}. Give [low, high], with null for an open side.")


def _among(values: np.ndarray, codes: Sequence[float]) -> np.ndarray:
    """Which values are one of the codes, in single or double precision."""
    found = np.zeros(len(values), dtype=bool)
    low, high = np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf)
    for code in codes:
        if low <= code + (slack := TOLERANCE * abs(code)) and high >= code - slack:
            found |= (values >= code - slack) & (values <= code + slack)
    return found


def _finite(values: Any) -> np.ndarray:
    values = np.asarray(values)
    return values[np.isfinite(values)]
