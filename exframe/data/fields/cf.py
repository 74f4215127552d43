"""Variables of NetCDF, Zarr and xarray objects: what each of their dimensions is, and reading slices of them."""

import functools
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from exframe.data.fields.clocks import Clocks, read_clocks, stated_period
from exframe.data.fields.handles import Handles, blamed
from exframe.data.fields.options import Options, matching
from exframe.data.fields.part import Chances, Entry, Event, Holder, Part, Times, Values
from exframe.data.fields.positions import numbered_grid, read_grid
from exframe.data.fields.roles import OPERATOR, find_role
from exframe.errors import ExframeError, some

_SAMPLE = "sample"
_CASES = rf"cases?|{_SAMPLE}|time|date|day|valid_time"
# ERA5 keeps final and preliminary data apart along this dimension. The final data comes first.
_VERSION = "expver"
_OPERATORS = {"greater_than": ">", "greater_than_or_equal_to": ">=", "less_than": "<", "less_than_or_equal_to": "<="}
_OPERATORS |= {"above": "above", "below": "below", ">": ">", ">=": ">=", "<": "<", "<=": "<="}
_MOST_VALUES, _FEW_VALUES = 8_000_000, 200_000


class ArrayHolder(Holder):
    """A NetCDF file, a Zarr store or a dataset."""

    def __init__(self, source: str | xr.Dataset, title: str, handles: Handles, options: Options) -> None:
        self.source, self.title, self.handles, self.options = source, title, handles, options
        data = handles[source]
        self.names = {str(name): (str(name),) for name, item in data.data_vars.items()}
        self.is_table = _is_table(data)
        self._entries: dict[tuple[str, bool], list[Entry]] = {}

    def entries(self, name: str, probability: bool = False) -> list[Entry]:
        if (name, probability) not in self._entries:
            with blamed(self.title):
                self._entries[name, probability] = list(self._find(name, probability))
        return self._entries[name, probability]

    def _find(self, name: str, probability: bool) -> Iterator[Entry]:
        data = self.handles[self.source]
        variable = data.variables[name]
        if variable.dtype.kind not in "fiub":
            raise ExframeError(f"'{name}' in {self.title} does not hold numbers. Name another variable.")
        observed = matching(self.options.observed or "", list(self.names))
        labels = _labels(data, name, observed)
        period, evidence = stated_period(variable.attrs)
        clocks = read_clocks(data, labels, self.title, variable.attrs)
        chances = self._chances(data, labels) if probability else None
        across = chances[1] if chances else self._member(name, labels, clocks, variable)
        beside = set(data[observed[0]].dims) if observed else set()
        # Generative models call their members samples. Samples are cases if they have times or observations.
        if not (across.dims or chances) and clocks.dims and _SAMPLE in {*variable.dims} - {*clocks.dims, *beside}:
            across = _members_along(data, _SAMPLE)
        taken = {*clocks.dims, *map(str, across.dims), _VERSION}
        grid = read_grid(data, name, labels, taken | _named(variable, _CASES), self.title)
        loose = [str(dim) for dim, size in variable.sizes.items() if size > 1 and dim not in taken]
        loose = [dim for dim in loose if grid is None or dim not in grid.dims]
        level = find_role(_coordinates(data, labels), "level", tuple(loose))
        spare = [dim for dim in loose if dim not in beside and dim != level and not re.fullmatch(_CASES, dim, re.I)]
        if beside and len(spare) == 1 and not across.dims and not chances:
            across = _members_along(data, spare[0])
            loose.remove(spare[0])
        cases = [dim for dim in loose if re.fullmatch(_CASES, dim, re.I) or (grid and dim in beside and dim != level)]
        loose = [dim for dim in loose if dim not in cases]
        if grid is None:
            sites, loose = sorted(dim for dim in loose if dim != level), [dim for dim in loose if dim == level]
            grid = numbered_grid(data, sites, nameless=len(sites) == 1 and bool(beside) and not (clocks.dims or cases))
        if len(loose) > 1:
            raise ExframeError(
                f"'{name}' in {self.title} also varies along {some(loose)}. If one holds the members, add "
                f"{self.options.say('columns', loose[0], 'member')}, and likewise for the lead. Of any other, select "
                "one value first."
            )
        moments = {str(dim): size for dim, size in variable.sizes.items() if dim in {*clocks.dims, *cases}}
        attrs = variable.attrs
        part = ArrayPart(
            title=self.title,
            names=(name,),
            grid=grid,
            times=_times(clocks, moments, cases),
            unit="" if attrs.get("units") == "unknown" else str(attrs.get("units", "")),
            description=next((str(attrs[k]) for k in _DESCRIPTIONS if attrs.get(k, "unknown") != "unknown"), ""),
            members=tuple(np.atleast_1d(across.values).tolist()),
            named=across.attrs["named"],
            period=period,
            evidence=", ".join(filter(None, [evidence, "time bounds" * (clocks.span is not None)])),
            source=self.source,
            handles=self.handles,
            moments=moments,
            across=next(map(str, across.dims), None),
            step=abs(float(variable.encoding.get("scale_factor", 0))),
        )
        if chances:
            limits = chances[2] and replace(part, names=(chances[2],), unit=chances[0].unit, step=0.0)
            part.chances = replace(chances[0], limits=limits or None)
        yield from _levels(data, part, loose[0] if loose else level, bool(loose))

    def _member(self, name: str, labels: dict[str, xr.Variable], clocks: Clocks, variable: xr.Variable) -> xr.Variable:
        """The members' labels, along their dimension if they have one."""
        data, found = self.handles[self.source], find_role(labels, "member", tuple(map(str, variable.dims)))
        if found is None:
            return xr.Variable((), "", {"named": False})
        dims = [dim for dim in data[found].dims if dim not in clocks.dims or data.sizes[dim] > 1]
        if len(dims) > 1 or {*dims} & clocks.dims:
            raise ExframeError(
                f"'{name}' in {self.title}: the members '{found}' span {some(dims)}, or differ in their times. "
                f"Give them one dimension of their own, and name it: {self.options.say('columns', 'NAME', 'member')}."
            )
        return _members_along(data, found)

    def _chances(
        self, data: xr.Dataset, labels: dict[str, xr.Variable]
    ) -> tuple[Chances, xr.Variable, str | None] | None:
        """The events, their labels along their dimension, and the variable with each site's thresholds, if any."""
        if (name := find_role(labels, "threshold")) is None:
            return None
        limit, tail = labels[name], labels.get("tail", xr.Variable((), np.nan))
        title = labels.get("event_name", xr.Variable((), ""))
        dims = tail.dims or title.dims or limit.dims
        if len(dims) > 1 or limit.dtype.kind not in "fiu":
            raise ExframeError(
                f"{self.title}: {name} must be numbers along one dimension. If they are each site's own, name their "
                "event in a coordinate `event_name` or `tail`."
            )
        others = [dim for dim in limit.dims if dim not in dims]
        low, high, tails, titles = (
            np.atleast_1d(item.to_base_variable().set_dims({dim: data.sizes[dim] for dim in dims}).values).tolist()
            for item in (limit.load().min(others), limit.max(others), tail, title)
        )
        events = tuple(
            Event.of(float(high[at]), float(tails[at]), _text(titles[at]) or f"level {at + 1}" * (low[at] < high[at]))
            for at in range(len(high))
        )
        stated = limit.attrs.get(OPERATOR, limit.attrs.get("relative_to_threshold", data.attrs.get("operator", "")))
        if stated and stated not in _OPERATORS:
            raise ExframeError(f"{self.title} gives the chance of '{stated}' a threshold. Give that of above or below.")
        chances = Chances(events, str(limit.attrs.get("units", "")), _OPERATORS.get(stated, ""))
        across = xr.Variable(dims, np.reshape(chances.labels(), [-1] * len(dims)), {"named": True})
        return chances, across, name if chances.by_site else None


_DESCRIPTIONS = ("standard_name", "long_name", "description")


@dataclass(eq=False, kw_only=True)
class ArrayPart(Part):
    """`moments` are the dimensions that count moments, `across` that of the members, and `at` fixes the level.

    `step` is the distance between packed values.
    """

    source: str | xr.Dataset
    handles: Handles
    moments: dict[str, int]
    across: str | None
    step: float
    at: dict[str, int] = field(default_factory=dict)

    def read(self, rows: np.ndarray, cells: np.ndarray | None) -> Values:
        with blamed(self.title):
            data = self.handles[self.source]
            variable = data.variables[self.names[0]].isel(self.at, missing_dims="ignore")
            versions = np.argsort(data[_VERSION].values).tolist() if _VERSION in variable.dims else [0]
            box, within = _box(cells, dict(zip(self.grid.dims, self.grid.shape, strict=True)))
            values, *later = (
                self._slices(variable.isel({_VERSION: version}, missing_dims="ignore"), rows, box, within)
                for version in versions
            )
        for version in later:
            values = np.where(np.isnan(values), version, values)
        return Values(values, np.full(len(rows), self.step / 2))

    def _slices(self, variable: xr.Variable, rows: np.ndarray, box: dict[str, slice], cells: Any) -> np.ndarray:
        """The library reads a slice at once, but a list item by item. So rows are halved until they fill a slice."""
        when, within = _box(rows, self.moments)
        sizes = {dim: at.stop - at.start for dim, at in when.items()}
        sizes |= {self.across: len(self.members)} if self.across else {}
        sizes |= {dim: at.stop - at.start for dim, at in box.items()}
        count, size = math.prod(at.stop - at.start for at in when.values()), math.prod(sizes.values())
        if len(rows) > 1 and (size > _MOST_VALUES or (count > 2 * len(rows) and size > _FEW_VALUES)):
            return np.concatenate([self._slices(variable, half, box, cells) for half in np.array_split(rows, 2)])
        lone = {dim: 0 for dim in variable.dims if dim not in sizes}
        chosen = variable.isel({**lone, **when, **box}, missing_dims="ignore").to_base_variable().compute()
        values = chosen.set_dims(sizes).values.reshape(count, len(self.members), -1)
        values = values if count == len(rows) else values[within]
        values = values if cells is None else values[..., cells]
        return values if values.dtype in (np.float32, np.float64) else values.astype(np.float64)


def _box(flat: np.ndarray | None, sizes: dict[str, int]) -> tuple[dict[str, slice], np.ndarray | None]:
    """The slices that hold these positions of a flattened array, and the positions within them."""
    if flat is None or not sizes:
        return {dim: slice(0, size) for dim, size in sizes.items()}, flat
    index = np.unravel_index(flat, tuple(sizes.values()))
    box = {dim: slice(int(at.min()), int(at.max()) + 1) for dim, at in zip(sizes, index, strict=True)}
    shape = tuple(at.stop - at.start for at in box.values())
    return box, np.asarray(np.ravel_multi_index(tuple(at - at.min() for at in index), shape))


def _labels(data: xr.Dataset, name: str, observed: list[str]) -> dict[str, xr.Variable]:
    """The variables that may label this one, whether the file lists them as coordinates or not."""
    dims = set(data.variables[name].dims)
    labels = {str(key): item for key, item in data.variables.items() if {*item.dims} <= dims}
    # A step or a number with the whole shape of a field is a field.
    whole = {key for key, item in labels.items() if key in data.data_vars and item.ndim > 3}
    return {key: item for key, item in labels.items() if key not in (name, *observed, *whole)}


def _coordinates(data: xr.Dataset, labels: dict[str, xr.Variable]) -> dict[str, xr.Variable]:
    """A field of pressure is no level, whatever its standard name."""
    return {key: item for key, item in labels.items() if key in data.coords and item.dims in ((), (key,))}


def _named(variable: xr.Variable, pattern: str) -> set[str]:
    return {str(dim) for dim in variable.dims if re.fullmatch(pattern, str(dim), re.I)}


def _members_along(data: xr.Dataset, name: str) -> xr.Variable:
    axis = data[name].variable
    axis = axis.squeeze() if axis.ndim > 1 else axis
    labels = [_text(item) for item in np.atleast_1d(axis.values).tolist()]
    named = name in data.variables and len(set(labels)) == len(labels)
    labels = labels if named else [str(index) for index in range(len(labels))]
    return xr.Variable(axis.dims, np.reshape(labels, axis.shape), {"named": named})


def _text(label: Any) -> str:
    if isinstance(label, bytes):
        return label.decode(errors="replace").strip()
    return f"{label:g}" if isinstance(label, float) else str(label)


def _times(clocks: Clocks, moments: dict[str, int], cases: list[str]) -> Times:
    shape = [moments[dim] for dim in cases]
    case = xr.Variable(cases, np.arange(math.prod(shape), dtype=np.float64).reshape(shape))
    unknown = xr.Variable((), np.nan)
    columns = (clocks.issue, clocks.lead, clocks.valid, clocks.span, case)
    return Times(*((unknown if item is None else item).set_dims(moments).values.ravel() for item in columns))


def _levels(data: xr.Dataset, part: "ArrayPart", name: str | None, several: bool) -> Iterator[Entry]:
    if name is None or (data[name].dtype.kind not in "fiu" and not several):
        yield Entry(functools.partial(list, [part]))
        return
    attrs = data[name].attrs
    unit = str(attrs.get("units", "")).lower()
    pressure = unit in ("pa", "hpa", "mb", "mbar", "millibar", "millibars") or re.match("isob|pres|plev", name, re.I)
    for index, value in enumerate(np.atleast_1d(data[name].values).tolist()):
        number = round(value / (100 if unit == "pa" else 1), 5) if isinstance(value, int | float) else None
        yield Entry(
            functools.partial(list, [replace(part, at={name: index} if several else {})]),
            name if number is not None else _text(value),
            number,
            downward=bool(pressure) or attrs.get("positive") == "down",
            doubtful=several and not pressure,
        )


def _is_table(data: xr.Dataset) -> bool:
    """Whether it is a list of rows, each with its own time and station, as ragged arrays are."""
    variables = {str(name): item for name, item in data.variables.items()}
    if any(item.attrs.keys() & {"sample_dimension", "instance_dimension"} for item in variables.values()):
        return True
    timed = {item.dims for item in variables.values() if item.dtype.kind == "M" and item.ndim}
    for role in ("station", "latitude", "member"):
        key = variables.get(find_role(variables, role) or "")
        if key is not None and key.ndim == 1 and key.dims in timed and len(np.unique(key.values)) > 1:
            return True
        # Each station with times of its own.
        if key is not None and role != "member" and key.ndim == 1 and any({*key.dims} < {*dims} for dims in timed):
            return True
    return False
