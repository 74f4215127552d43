"""The times of a NetCDF or Zarr variable, by their CF roles: issue time, lead, valid time and the period's span."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from exframe.data.fields.roles import find_role
from exframe.errors import ExframeError

_ISSUE = r"forecast_reference_time|(init(ial(i[sz]ation)?)?|issue|ref(erence)?|run|base|analysis)_?time\d*|run|init"
_VALID = r"valid_?time|xtime|times"
_PLAIN = r"time\d*|date|datetime|day"
_SECONDS = {"day": 86400, "d": 86400, "hour": 3600, "h": 3600, "hr": 3600, "minute": 60, "min": 60, "second": 1}
_SECONDS |= {"": 3600, "s": 1, "sec": 1}
_FRACTIONS = {"millisecond": 1e-3, "microsecond": 1e-6, "nanosecond": 1e-9}
# Their dates are real days, though they may skip one. IMERG and others write julian for ordinary dates.
_CALENDARS = ("standard", "gregorian", "proleptic_gregorian", "julian", "noleap", "365_day")
# Dates written as numbers, by their digits.
_DIGITS = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M"}
# The attributes in which WRF, NCL and wgrib2 give the start of a file's run.
_STARTS = {
    "SIMULATION_START_DATE": "%Y-%m-%d_%H:%M:%S",
    "initial_time": "%m/%d/%Y (%H:%M)",
    "reference_date": "%Y.%m.%d %H:%M:%S UTC",
}
_METHODS = {"sum": "sum", "mean": "mean", "maximum": "max", "minimum": "min", "point": "instant"}
_STEP_TYPES = {"accum": "accumulated", "avg": "mean", "max": "max", "min": "min", "instant": "instant"}


@dataclass
class Clocks:
    """Each is in seconds, over some of the variable's dimensions, or None if it cannot be told."""

    issue: xr.Variable | None = None
    lead: xr.Variable | None = None
    valid: xr.Variable | None = None
    span: xr.Variable | None = None

    @property
    def dims(self) -> set[str]:
        """The dimensions that time explains."""
        return {str(dim) for clock in vars(self).values() if clock is not None for dim in clock.dims}


def read_clocks(data: xr.Dataset, labels: Mapping[str, xr.Variable], title: str, attrs: Mapping[str, Any]) -> Clocks:
    """`labels` are the dataset's variables that lie along a variable's dimensions, and `attrs` its attributes.

    With time bounds, the valid time is the period's end, wherever the file stamps it.
    """
    dates = {name: found for name, item in labels.items() if (found := _dates(name, item, title)) is not None}

    def first(pattern: str, standard_name: str, taken: tuple[str | None, ...]) -> str | None:
        free = sorted((name for name in dates if name not in taken), key=lambda name: name.lower() == "times")
        named = [name for name in free if re.fullmatch(pattern, name, re.I)]
        return next(iter(named + [n for n in free if labels[n].attrs.get("standard_name") == standard_name]), None)

    issue = first(_ISSUE, "forecast_reference_time", ())
    valid = first(_VALID, "", (issue,))
    plain = first(_PLAIN, "time", (issue, valid))
    plain = plain or next((name for name in dates if dates[name].dims == (name,) and name not in (issue, valid)), None)
    others = {name: item for name, item in labels.items() if name not in dates}
    lead_name = find_role(others, "lead")
    if lead_name is None and (issue or valid or plain or _start(data.attrs, attrs) is not None):
        lead_name = next((name for name, item in others.items() if item.dims == (name,) and _is_duration(item)), None)
    lead = None if lead_name is None else _durations(labels[lead_name], labels[lead_name], lead_name, title)
    if plain and not issue and _is_start(dates[plain], labels[plain], lead, dates.get(valid or "")):
        issue = plain
    elif not valid:
        valid = plain
    clocks = Clocks(dates.get(issue or ""), lead, dates.get(valid or ""))
    if clocks.issue is None:
        clocks.issue = _start(data.attrs, attrs, labels[valid].attrs if valid else {})
    _complete(clocks)
    for name in (valid, lead_name) if stated_period(attrs)[0] != "instant" else ():
        if name and clocks.span is None and (bounds := _bounds(data, labels[name])) is not None:
            ends = _dates("time", bounds, title) if name == valid else _durations(bounds, labels[name], name, title)
            if ends is not None:
                _bound(clocks, ends, dates[name] if name == valid else lead)
    return clocks


def stated_period(attrs: Mapping[str, Any]) -> tuple[str, str]:
    """What a variable's attributes say of its period, and which of them says so."""
    for names, method in re.findall(r"((?:\w+:\s*)+)(\w+)", re.sub(r"\(.*?\)", "", str(attrs.get("cell_methods", "")))):
        if re.search(r"time|step|period|lead|\bt:", names, re.I) and method in _METHODS:
            return _METHODS[method], f"cell_methods {method}"
    step_type = attrs.get("GRIB_stepType")
    return (_STEP_TYPES[step_type], f"stepType {step_type}") if step_type in _STEP_TYPES else ("", "")


def _start(*attributes: Mapping[str, Any]) -> xr.Variable | None:
    """The start of the run, if one of these sets of attributes gives it for the whole file."""
    for attrs in attributes:
        if re.search("analyses|variable", str(attrs.get("reference_time_description"))):
            continue
        for key in _STARTS.keys() & attrs.keys():
            if pd.notna(start := pd.to_datetime(str(attrs[key]), format=_STARTS[key], errors="coerce")):
                return xr.Variable((), start.timestamp())
    return None


def _is_duration(axis: xr.Variable) -> bool:
    unit = str(axis.attrs.get("units", "")).lower().removesuffix("s")
    return axis.dtype.kind == "m" or (axis.dtype.kind in "fiu" and len(unit) > 1 and unit in _SECONDS)


def _is_start(time: xr.Variable, given: xr.Variable, lead: xr.Variable | None, valid: xr.Variable | None) -> bool:
    """Whether a plain `time` is the start of the run: if something else is the valid time, or leads count from it."""
    if valid is not None:
        return lead is not None or not time.broadcast_equals(valid)
    if lead is None or not set(lead.dims) <= set(time.dims):
        return lead is not None
    if given.attrs.get("standard_name") == "time":
        return False
    return len(np.unique((time - lead).values)) >= len(np.unique(time.values))


def _complete(clocks: Clocks) -> None:
    """Any two give the third. A lone issue time is that of an analysis."""
    if clocks.issue is not None and clocks.valid is not None:
        clocks.lead = clocks.valid - clocks.issue
    elif clocks.issue is not None and clocks.lead is None:
        clocks.issue, clocks.valid = None, clocks.issue
    elif clocks.issue is not None and clocks.lead is not None:
        clocks.valid = clocks.issue + clocks.lead
    elif clocks.valid is not None and clocks.lead is not None:
        clocks.issue = clocks.valid - clocks.lead


def _bounds(data: xr.Dataset, axis: xr.Variable) -> xr.Variable | None:
    name = axis.attrs.get("bounds", axis.encoding.get("bounds"))
    bounds = data.variables.get(name) if isinstance(name, str) else None
    return bounds if bounds is not None and bounds.ndim == axis.ndim + 1 and {*axis.dims} <= {*bounds.dims} else None


def _bound(clocks: Clocks, bounds: xr.Variable, stamp: Any) -> None:
    pair = set(bounds.dims) - set(stamp.dims)
    start, end = bounds.min(pair), bounds.max(pair)
    # A period may be written as ending in its last second, such as 23:59:59.
    end = end + ((end - start) % 60 == 59)
    clocks.span = end - start
    clocks.lead, clocks.valid = (None if time is None else time + (end - stamp) for time in (clocks.lead, clocks.valid))


def _dates(name: str, item: xr.Variable, title: str) -> xr.Variable | None:
    """Seconds since 1970 in UTC, if the variable holds dates."""
    timely = re.fullmatch(f"{_ISSUE}|{_VALID}|{_PLAIN}", name, re.I) or "calendar" in item.encoding
    if not item.size or not (item.dtype.kind == "M" or (timely and item.dtype.kind in "OSUfiu")):
        return None
    values = np.asarray(item.values).ravel()
    if values.dtype.kind in "fiu":
        values = _from_digits(values, str(item.attrs.get("units", "")))
        if np.isnat(values).any():
            return None
    elif calendar := getattr(values[0], "calendar", None):
        if calendar not in _CALENDARS:
            raise ExframeError(
                f"{title}: {name} has the calendar {calendar}, whose days are not real ones. "
                "Convert it, as with xarray's convert_calendar."
            )
        values = np.array([value.isoformat() for value in values])
    elif isinstance(values[0], str | bytes):
        values = np.char.replace(values.astype(str), "_", "T")
    try:
        stamps = pd.to_datetime(values, utc=True, format="ISO8601" if values.dtype.kind == "U" else None)
    except (ValueError, TypeError):
        return None
    # Rounded, because times stored as fractions of days are off by a little.
    seconds = (stamps.tz_localize(None).to_numpy() - np.datetime64(0, "s")) / np.timedelta64(1, "s")
    return xr.Variable(item.dims, seconds.round().reshape(item.shape))


def _from_digits(numbers: np.ndarray, unit: str) -> np.ndarray:
    """Dates written as 2024022706, or as 20240227.25 in CDO's "day as %Y%m%d.%f". Anything else is NaT."""
    whole = np.nan_to_num(numbers).astype(np.int64)
    form = _DIGITS.get(len(str(whole[0])))
    if not form or (unit and not re.search(r"%Y|yyyy", unit, re.I)) or not 18 <= int(str(whole[0])[:2]) <= 21:
        return np.full(len(numbers), np.datetime64("NaT", "s"))
    # A fraction of a day is only as exact as it is printed.
    minutes = np.round((numbers - whole) * 1440).astype("timedelta64[m]")
    return pd.to_datetime(whole.astype(str), format=form, errors="coerce").to_numpy() + minutes


def _durations(item: xr.Variable, axis: xr.Variable, name: str, title: str) -> xr.Variable:
    """Seconds. Numbers are in the units of `axis`, and without any in hours, unless the name says days."""
    values = np.asarray(item.values)
    if values.dtype.kind == "m":
        return xr.Variable(item.dims, np.round(values / np.timedelta64(1, "s")))
    unit = str(axis.attrs.get("units", axis.encoding.get("units", ""))).strip().lower()
    unit = unit or "day" * bool(re.search(r"days?$", name, re.I))
    factor = (_SECONDS | _FRACTIONS).get(unit if len(unit) < 2 else unit.removesuffix("s"))
    if values.dtype.kind not in "fiu" or factor is None or unit == "ms":
        raise ExframeError(f"{title}: {name} does not tell the leads. Give it numbers with units such as hours.")
    return xr.Variable(item.dims, np.round(values.astype(np.float64) * factor))
