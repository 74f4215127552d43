"""Observations as one array by station, time and variable."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd

from exframe.errors import ExframeError, some, suggest

from .timeline import Timeline, find_grid, spell, usual_gap

POSITION = ("lat", "lon", "altitude")
# A report counts for a time of the grid if it is less than this share of a step away: 10 minutes of an hour.
_TOLERANCE = 1 / 6
_MOST_BYTES = 16e9


@dataclass(frozen=True)
class Record:
    """Each observed value, once.

    `values` (station, time, variable) is float32, in the data's units, with NaN for missing ones. `seconds` (time,)
    are ascending times of `grid`, since 1970, and may have gaps. `positions` (station, 3) holds latitude, longitude
    and altitude, NaN if unknown. `notes` say what was read, and `warnings` what the user should look at.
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
        stations = tuple(sorted(series))
        if not isinstance(grid, Timeline):
            grid = find_grid([seconds for seconds, _ in series.values()], grid)
        kept = {name: _on_grid(series[name][0], grid) for name in stations}
        seconds = np.unique(np.concatenate([grid.snap(series[name][0][kept[name]]) for name in stations]))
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
        values = np.full(shape, np.nan, dtype=np.float32)
        for index, name in enumerate(stations):
            times, rows = (array[kept[name]] for array in series[name])
            values[index, np.searchsorted(seconds, grid.snap(times))] = rows
        values[np.isinf(values)] = np.nan
        times_of = {name: series[name][0] for name in stations}
        warnings = _irregularities(times_of, kept, grid)
        return cls(values, seconds, grid, stations, tuple(variables), _positions(sites, stations), warnings=warnings)

    @classmethod
    def from_table(
        cls,
        table: pd.DataFrame,
        variables: Sequence[str],
        sites: pd.DataFrame | None = None,
        grid: Timeline | int | None = None,
    ) -> Self:
        """The same from a table with the columns station and time."""
        seconds = table["time"].to_numpy().astype("datetime64[s]").astype(np.int64)
        values = table[list(variables)].to_numpy(np.float32, na_value=np.nan)
        series = {}
        for name, rows in table.groupby("station", observed=True).indices.items():
            rows = rows[np.argsort(seconds[rows], kind="stable")]
            series[str(name)] = seconds[rows], values[rows]
        return cls.from_series(series, variables, sites, grid)

    def column(self, name: str) -> np.ndarray:
        """One variable, (station, time)."""
        if name not in self.variables:
            raise ExframeError(f"The observations have no variable '{name}'. {suggest(name, self.variables)}")
        return self.values[..., self.variables.index(name)]

    def rows(self, seconds: np.ndarray) -> np.ndarray:
        """Each time's index along the time axis, or that axis's length if the record lacks it."""
        rows = np.searchsorted(self.seconds, seconds)
        return np.where(self.seconds.take(rows, mode="clip") == seconds, rows, len(self.seconds))

    def pack(self) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        """Arrays and plain metadata, for a store."""
        fields = {item.name: getattr(self, item.name) for item in dataclasses.fields(self)}
        arrays = {name: fields.pop(name) for name in ("values", "seconds", "positions")}
        return arrays, {name: list(value) if isinstance(value, tuple) else value for name, value in fields.items()}

    @classmethod
    def unpack(cls, arrays: Mapping[str, np.ndarray], metadata: Mapping[str, Any]) -> Self:
        """The inverse of `pack`."""
        fields = {name: tuple(value) if isinstance(value, list) else value for name, value in metadata.items()}
        return cls(**{**arrays, **fields, "grid": Timeline(*metadata["grid"])})  # type: ignore[arg-type]


def _on_grid(seconds: np.ndarray, grid: Timeline) -> np.ndarray:
    """The indices of the reports that count: for each time of the grid, the closest within the tolerance."""
    snapped = grid.snap(seconds)
    error = np.abs(seconds - snapped)
    order = np.lexsort((error, snapped))
    order = order[error[order] < _TOLERANCE * grid.step]
    return order[np.unique(snapped[order], return_index=True)[1]]


def _irregularities(times: Mapping[str, np.ndarray], kept: Mapping[str, np.ndarray], grid: Timeline) -> tuple[str, ...]:
    found = []
    dropped = {name: len(times[name]) - len(kept[name]) for name in times if len(times[name]) > len(kept[name])}
    if dropped:
        found.append(
            f"{sum(dropped.values()):,} report(s) of {some(sorted(dropped, key=lambda name: -dropped[name]))} lie "
            f"between the steps of {spell(grid.step)} and are left out. Amounts such as rain must cover a whole step."
        )
    slower = [name for name in times if len(times[name]) > 2 and (usual_gap([times[name]]) or 0) > 1.5 * grid.step]
    if slower:
        found.append(f"Station(s) {some(slower)} mostly report less often than every {spell(grid.step)}.")
    return tuple(found)


def _positions(sites: pd.DataFrame | None, stations: Sequence[str]) -> np.ndarray:
    if sites is None:
        return np.full((len(stations), len(POSITION)), np.nan)
    known = sites.set_index(sites["station"].astype(str)).reindex(index=list(stations), columns=list(POSITION))
    return known.to_numpy(np.float64, na_value=np.nan)
