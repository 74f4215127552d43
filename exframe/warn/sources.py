"""Listing the fields that files or datasets hold, with their times, and reading one at a time."""

import fnmatch
import functools
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from exframe.data.arrays import find_coordinate, open_arrays
from exframe.data.units import convert, parse_unit, same_unit
from exframe.errors import ExframeError, some, suggest
from exframe.files import find
from exframe.warn.grid import Grid, with_positions
from exframe.warn.neighbourhood import floating

Source = str | os.PathLike[str] | xr.Dataset | xr.DataArray
_CASES = ("case", "cases", "sample", "time", "date", "day", "valid_time")
_OPEN = 4


@dataclass(frozen=True, slots=True)
class Field:
    """One variable of one source at one time, with all its members. Times are in seconds, None if unknown.

    `at` is its position along the variable's other dimensions, and `apart` the part of `at` that no time explains.
    """

    source: int
    name: str
    at: tuple[tuple[str, int], ...]
    apart: tuple[tuple[str, int], ...]
    issue: int | None
    lead: int | None
    valid: int | None
    members: tuple[str, ...]
    # Whether the file names the members, so that those of several files can be told apart.
    named: bool


class Sources:
    """Files, globs, addresses and xarray objects. Only a few files are open at once."""

    def __init__(
        self,
        sources: Source | Sequence[Source],
        member_dimension: str | None = None,
        missing_values: Sequence[float] = (),
    ) -> None:
        self.items: list[Any] = []
        self.member_dimension, self.missing_values = member_dimension, missing_values
        self._open: dict[int, xr.Dataset] = {}
        self._layout = functools.lru_cache(_OPEN)(self._read_layout)
        self.add(sources)

    def add(self, sources: Source | Sequence[Source]) -> range:
        """Take further sources, and return their numbers."""
        given = [sources] if isinstance(sources, str | os.PathLike | xr.Dataset | xr.DataArray) else sources
        found: dict[object, Any] = {}
        for item in given:
            if isinstance(item, xr.DataArray):
                found[id(item)] = item.to_dataset(name=item.name or "forecast")
            elif isinstance(item, xr.Dataset) or "://" in str(item):
                found[id(item)] = item
            else:
                found |= {path.resolve(): path for path in find(item, "FILE")}
        if not found:
            raise ExframeError("There is nothing to read. Give at least one file or dataset.")
        self.items += found.values()
        return range(len(self.items) - len(found), len(self.items))

    def protect(self, *outputs: str | os.PathLike[str] | None) -> None:
        """Refuse to write over a source."""
        inputs = {item.resolve() for item in self.items if isinstance(item, Path)}
        for path in outputs:
            if path is not None and Path(path).resolve() in inputs:
                raise ExframeError(f"{path} is one of the input files. Choose another name for the output.")

    def title(self, source: int) -> str:
        """A source's name in messages."""
        item = self.items[source]
        return f"dataset {source + 1}" if isinstance(item, xr.Dataset) else str(item)

    def dataset(self, source: int) -> xr.Dataset:
        """The source, opened lazily."""
        if isinstance(self.items[source], xr.Dataset):
            return with_positions(self.items[source])
        if source not in self._open:
            if len(self._open) == _OPEN:
                self._open.pop(next(iter(self._open))).close()
            self._open[source] = open_arrays(self.items[source])
        self._open[source] = self._open.pop(source)
        return with_positions(self._open[source])

    def close(self) -> None:
        """Close the files."""
        self._layout.cache_clear()
        while self._open:
            self._open.popitem()[1].close()

    def variables(self, source: int, pattern: str) -> list[str]:
        """The variable with this name, or else those that match it as a pattern."""
        names = [str(name) for name in self.dataset(source).data_vars]
        return [pattern] if pattern in names else [n for n in names if fnmatch.fnmatchcase(n.lower(), pattern.lower())]

    def lacks(self, source: int, pattern: str) -> ExframeError:
        """The error for a source without the variable."""
        hint = suggest(pattern, self.dataset(source).data_vars)
        return ExframeError(f"{self.title(source)} has no variable '{pattern}'. {hint}")

    def array(self, field: Field) -> xr.DataArray:
        """The field's whole variable, unread."""
        return self._layout(field.source, field.name)[0]

    def fields(self, source: int, name: str, cases: Sequence[object] = (), label: str = "") -> Iterator[Field]:
        """The variable's fields. The dimensions `cases` count cases even without times. `label` names a lone member."""
        array, grid, member = self._layout(source, name)
        dims = [str(dim) for dim in array.dims if dim not in grid.dims and dim != member]
        clocks = _clocks(array, dims)
        timed = {dim for clock in clocks if clock is not None for dim in clock.dims}
        for dim in dims:
            if array.sizes[dim] > 1 and dim not in timed and dim not in cases and dim.lower() not in _CASES:
                raise ExframeError(
                    f"'{name}' in {self.title(source)} has the dimension '{dim}', which is not place, time, lead or "
                    f"member. If it holds the members, say so with --member-dimension {dim}; else select one value."
                )
        coordinate = member or find_coordinate(array, "member")
        labels = [_text(item) for item in np.atleast_1d(array[coordinate].values)] if coordinate else [""]
        if len(set(labels)) < len(labels):
            labels = [str(index) for index in range(len(labels))]
        members = tuple(f"{label} {item}".strip() for item in labels)
        sizes = {dim: array.sizes[dim] for dim in dims}
        times = [None if clock is None else clock.set_dims(sizes).values for clock in clocks]
        for index in np.ndindex(*sizes.values()):
            if any(values is not None and np.isnat(values[index]) for values in times):
                raise ExframeError(f"'{name}' in {self.title(source)} has a missing time. Remove that field.")
            issue, lead, valid = (None if values is None else _seconds(values[index]) for values in times)
            at = tuple(zip(dims, index, strict=True))
            apart = tuple(item for item in at if item[0] not in timed and sizes[item[0]] > 1)
            yield Field(source, name, at, apart, issue, lead, valid, members, bool(label) or coordinate in array.coords)

    def read(self, field: Field, units: str, expected: Grid | None = None) -> tuple[Grid, np.ndarray]:
        """The field's grid, and its values (members, cells) in `units`, with NaN where they are missing."""
        array, grid, _ = self._layout(field.source, field.name)
        if expected is not None and grid != expected:
            raise ExframeError(f"{self.title(field.source)} has another grid than the fields it goes with. Regrid it.")
        try:
            values = floating(array.variable.isel(dict(field.at)).load().transpose(..., *grid.dims).values)
        except Exception as error:  # Each library has errors of its own for a damaged file.
            raise ExframeError(f"Cannot read '{field.name}' in {self.title(field.source)}: {error}") from error
        # 9.97e36 is NetCDF's mark for values that were never written.
        missing = np.abs(values) > 1e30
        for value in self.missing_values:
            missing |= values == value
        values = np.where(missing, np.nan, values) if missing.any() else values
        stated = str(array.attrs.get("units", ""))
        if units and stated and not same_unit(stated, units):
            theirs, ours = parse_unit(stated), parse_unit(units)
            if not theirs or not ours or theirs.kind != ours.kind:
                raise ExframeError(
                    f"'{field.name}' in {self.title(field.source)} is in {stated}, which does not convert to "
                    f"{units}. Check the variable, or correct its units attribute."
                )
            values = convert(values.astype(np.float64), f"{stated} -> {units}", stated, field.name)[0]
        return grid, values.reshape(-1, len(grid))

    def _read_layout(self, source: int, name: str) -> tuple[xr.DataArray, Grid, str | None]:
        array = self.dataset(source)[name]
        try:
            grid = Grid.of(array)
        except ExframeError as error:
            raise ExframeError(f"{self.title(source)}: {error}") from error
        if array.dtype.kind not in "fiub":
            raise ExframeError(f"'{name}' in {self.title(source)} does not hold numbers. Name another variable.")
        found = self.member_dimension if self.member_dimension in array.dims else find_coordinate(array, "member")
        dims = [str(dim) for dim in array[found].dims if dim not in grid.dims] if found else []
        if len(dims) > 1:
            raise ExframeError(f"'{found}' in {self.title(source)} spans {some(dims)}. Give --member-dimension.")
        return array, grid, dims[0] if dims else None


def is_rain(units: str) -> bool:
    """Whether the units are millimetres, however they are spelt."""
    return same_unit(units, "mm")


def describe_time(seconds: int | None) -> str:
    """A time in messages."""
    return "an unknown time" if seconds is None else str(np.datetime64(seconds, "s"))[:16]


def _clocks(array: xr.DataArray, dims: list[str]) -> list[xr.Variable | None]:
    """Issue time, lead and valid time, each over some of `dims`, or None if it cannot be told."""
    usable = {str(key): item.variable for key, item in array.coords.items() if set(item.dims) <= set(dims)}
    dates = {key: item for key, item in usable.items() if item.dtype.kind == "M"}
    standard = {item.attrs.get("standard_name"): key for key, item in dates.items()}
    lead = usable.get(find_coordinate(array, "lead") or "")
    if lead is not None and lead.dtype.kind in "fiu":
        lead = xr.Variable(lead.dims, np.round(lead.values * 3600.0).astype("timedelta64[s]"))
    elif lead is not None and lead.dtype.kind != "m":
        lead = None
    starts = [standard.get("forecast_reference_time"), "forecast_reference_time", "init_time", "issue_time", "reftime"]
    issue_name = next((key for key in starts if key in dates), None)
    valid_name = "valid_time" if "valid_time" in dates else None
    if (time := find_coordinate(array, "time")) in dates and time not in (issue_name, valid_name):
        # A plain "time" is the start of the run if something else gives the valid time, or leads count on from it.
        is_start = valid_name or (
            lead is not None and (not set(lead.dims) <= set(dates[time].dims) or standard.get("time") != time)
        )
        if is_start and not issue_name:
            issue_name = time
        elif not valid_name:
            valid_name = time
    issue, valid = dates.get(issue_name or ""), dates.get(valid_name or "")
    if issue is not None and valid is not None:
        return [issue, valid - issue, valid]
    if issue is not None:
        return [None, None, issue] if lead is None else [issue, lead, issue + lead]
    return [valid - lead if valid is not None and lead is not None else None, lead, valid]


def _seconds(value: np.datetime64 | np.timedelta64) -> int:
    """Rounded, because times stored as fractions of days are off by a little."""
    return (int(value.astype(f"{value.dtype.kind}8[ms]").astype(np.int64)) + 500) // 1000


def _text(label: Any) -> str:
    if isinstance(label, bytes):
        return label.decode(errors="replace").strip()
    return f"{label:g}" if isinstance(label, float | np.floating) else str(label)
