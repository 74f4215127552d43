"""Observations as one array by station, time and variable."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd

from exframe.data.allocator import give_back
from exframe.data.store import Store
from exframe.data.variable import Variable
from exframe.errors import ExframeError, suggest

from .sampler import Sampler
from .timeline import Timeline, find_grid, spell

POSITION = ("lat", "lon", "altitude")
_MOST_BYTES = 16e9
# How much of the emptied series may wait to be returned to the system.
_KEPT_BYTES = 100_000_000


@dataclass(frozen=True)
class Record:
    """Each observed value, once.

    `values` (station, time, variable) is float32, in the data's units, with NaN for missing ones. `seconds` (time,)
    are ascending times of `grid`, since 1970, and may have gaps. `positions` (station, 3) holds latitude, longitude
    and altitude, NaN if unknown. `notes` say what was read, and `warnings` what the user should look at.
    `meanings` has the fields of each `Variable` that the reader decided, and `habits` what later files need of it.
    """

    values: np.ndarray
    seconds: np.ndarray
    grid: Timeline
    stations: tuple[str, ...]
    variables: tuple[str, ...]
    positions: np.ndarray
    units: dict[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    meanings: dict[str, Any] = field(default_factory=dict)
    habits: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def from_series(
        cls,
        series: Mapping[str, tuple[np.ndarray, np.ndarray]],
        variables: Sequence[str],
        sites: pd.DataFrame | None = None,
        grid: Timeline | int | None = None,
    ) -> Self:
        """Gather each station's ascending seconds (n,) and values (n, variable).

        `sites` has the columns station, lat, lon and altitude. `grid` is found if it is None or only a step.
        """
        if not isinstance(grid, Timeline):
            grid = find_grid([seconds for seconds, _ in series.values()], grid)
        return cls.gather(dict(series), Sampler(list(map(Variable, variables))), sites, grid)

    @classmethod
    def gather(
        cls,
        series: dict[str, tuple[np.ndarray, np.ndarray]],
        sampler: Sampler,
        sites: pd.DataFrame | None,
        grid: Timeline,
    ) -> Self:
        """As `from_series`. It empties `series` as it goes, so that a large record is never held twice."""
        stations, variables = tuple(sorted(series)), tuple(variable.name for variable in sampler.variables)
        seconds = np.empty(0, dtype=np.int64)
        for name in series:
            times, rows = sampler.apply(name, *series[name], grid)
            if np.array_equal(seconds, times):
                times = seconds
            else:
                seconds = np.union1d(seconds, times)
            series[name] = times, rows
        if not len(seconds):
            raise ExframeError(
                f"No report lies on the model's time grid: every {spell(grid.step)}, "
                f"{spell(grid.phase) if grid.phase else 'none'} past the full step in UTC. Check the time zone."
            )
        shape = (len(stations), len(seconds), len(variables))
        if 4 * np.prod(shape, dtype=float) > _MOST_BYTES:
            raise ExframeError(
                f"{shape[0]} stations, {shape[1]} times and {shape[2]} variables take over {_MOST_BYTES / 1e9:g} GB. "
                "Name fewer variables in data.inputs, or set a longer data.step."
            )
        values = np.empty(shape, dtype=np.float32)
        index = {name: at for at, name in enumerate(stations)}
        for done, name in enumerate(list(series)):
            if done % max(1, _KEPT_BYTES // values[0].nbytes) == 0:
                give_back()
            times, rows = series.pop(name)
            values[index[name]] = np.nan
            values[index[name], np.searchsorted(seconds, times)] = np.where(np.isinf(rows), np.nan, rows)
        positions = _positions(sites, stations)
        return cls(values, seconds, grid, stations, variables, positions, warnings=sampler.warnings(grid))

    @classmethod
    def from_table(
        cls,
        table: pd.DataFrame,
        variables: Sequence[str],
        sites: pd.DataFrame | None = None,
        grid: Timeline | int | None = None,
    ) -> Self:
        """The same from a table with the columns station and time."""
        return cls.from_series(series_of(table, variables), variables, sites, grid)

    def variable(self, name: str) -> Variable:
        """What the reader says a variable is, or else its name and unit."""
        if name in self.meanings:
            return Variable.from_dict(self.meanings[name])
        return Variable.decide(name, self.units.get(name, ""))

    def column(self, name: str) -> np.ndarray:
        """One variable, (station, time)."""
        if name not in self.variables:
            raise ExframeError(f"The observations have no variable '{name}'. {suggest(name, self.variables)}")
        return self.values[..., self.variables.index(name)]

    def rows(self, seconds: np.ndarray) -> np.ndarray:
        """Each time's index along the time axis, or that axis's length if the record lacks it."""
        rows = np.searchsorted(self.seconds, seconds)
        return np.where(self.seconds.take(rows, mode="clip") == seconds, rows, len(self.seconds))

    def without(self, stations: Sequence[str]) -> Self:
        """The record of all other stations."""
        if not stations:
            return self
        kept = ~np.isin(self.stations, stations)
        names = tuple(np.array(self.stations)[kept].tolist())
        return dataclasses.replace(self, values=self.values[kept], stations=names, positions=self.positions[kept])

    def pack(self) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        """Arrays and plain metadata, for a store."""
        fields = {item.name: getattr(self, item.name) for item in dataclasses.fields(self)}
        arrays = {name: fields.pop(name) for name in ("values", "seconds", "positions")}
        return arrays, {name: list(value) if isinstance(value, tuple) else value for name, value in fields.items()}

    @classmethod
    def stored(cls, store: Store) -> Self:
        """From a store of what `pack` gave."""
        return cls.unpack(store, store.meta)

    @classmethod
    def unpack(cls, arrays: Mapping[str, np.ndarray], metadata: Mapping[str, Any]) -> Self:
        """The inverse of `pack`."""
        fields = {name: tuple(value) if isinstance(value, list) else value for name, value in metadata.items()}
        return cls(**{**arrays, **fields, "grid": Timeline(*metadata["grid"])})  # type: ignore[arg-type]


def series_of(table: pd.DataFrame, variables: Sequence[str]) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Each station's ascending seconds (n,) and values (n, variable), from a table with station and time."""
    station, names = pd.factorize(table["station"])
    seconds = table["time"].to_numpy().astype("datetime64[s]").astype(np.int64)
    values = np.empty((len(table), len(variables)), dtype=np.float32)
    for at, name in enumerate(variables):
        values[:, at] = table[name].to_numpy(np.float32, na_value=np.nan)
    if ((np.diff(station) < 0) | ((np.diff(station) == 0) & (np.diff(seconds) < 0))).any():
        order = np.lexsort((seconds, station))
        station, seconds, values = station[order], seconds[order], values[order]
    ends = np.searchsorted(station, np.arange(len(names) + 1))
    return {str(name): (seconds[a:b], values[a:b]) for name, a, b in zip(names, ends, ends[1:], strict=False)}


def _positions(sites: pd.DataFrame | None, stations: Sequence[str]) -> np.ndarray:
    if sites is None:
        return np.full((len(stations), len(POSITION)), np.nan)
    known = sites.set_index(sites["station"].astype(str)).reindex(index=list(stations), columns=list(POSITION))
    return known.to_numpy(np.float64, na_value=np.nan)
