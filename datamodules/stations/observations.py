"""From tables of observations to a `Record`, a group of stations at a time."""

import dataclasses
import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from exframe.data import quality, tables
from exframe.data.suspects import Series, keeps_rising
from exframe.data.tables.names import matching
from exframe.data.variable import Variable
from exframe.errors import ExframeError, some, suggest
from exframe.geodesy import distance

from .plan import Plan
from .record import Record, series_of
from .sampler import Sampler, operations_of
from .timeline import Timeline, find_grid

log = logging.getLogger(__name__)
_UNNAMED = (["site"], ["station"])
_SAME_PLACE_KM = 0.01


@dataclass(frozen=True)
class ObservationTables:
    """The settings of `Stations` that say how its tables are read. `weight` is a column to read as it is."""

    target: str
    inputs: Sequence[str] | None
    weight: str | None
    reading: Mapping[str, Any]
    screening: Mapping[str, Any]
    accumulated: Sequence[str] | None
    aggregate: Mapping[str, str] | None
    coverage: float | None
    day_start: int | None

    def record(
        self,
        files: list[Path],
        stations: str | None,
        grid: Timeline | int | None,
        trained: Plan | None = None,
        new: bool = False,
    ) -> Record:
        """Read the files, as for the model with the plan `trained` if that is given.

        `new` files are those to forecast from, which may lack the target.
        """
        series: dict[str, tuple[np.ndarray, np.ndarray]] = {}
        places, notes, variables = list[pd.DataFrame](), list[str](), list[Variable]()
        for table in tables.read_groups(files, "input" if new else "data.observations", **self._request(trained, new)):
            sites = _sites(table, stations, self.reading, trained)
            names = [variable.name for variable in variables] or self._names(table, trained, new, notes)
            screened = [name for name in names if name != self.weight]
            ranges = trained.ranges if trained and new else None
            table, found = quality.screen(table, screened, **self.screening, strict=not new, trained=ranges)
            variables = variables or self._variables(table, names, trained, new, notes)
            series |= series_of(table, names)
            places.append(sites)
            notes += [*found, *sites.attrs.get("notes", [])]
            attrs = table.attrs
        del table
        if not isinstance(grid, Timeline):
            grid = find_grid([seconds for seconds, _ in series.values()], grid, self.day_start)
        sampler = self._sampler(variables, attrs["columns"], trained)
        record = Record.gather(series, sampler, pd.concat(places), grid)
        self._refuse_lost_rain(record, sampler)
        offsets = {name: offset for name, offset in sampler.offsets.items() if offset}
        habits = {"learned": attrs["learned"], "aggregate": dict(sampler.operations), "offsets": offsets}
        habits["running"] = [variable.name for variable in variables if variable.period == "total"]
        return dataclasses.replace(
            record,
            units={variable.name: variable.unit for variable in variables if variable.unit},
            notes=tuple(dict.fromkeys(notes)),
            meanings={v.name: dataclasses.asdict(_over_a_step(v, sampler, grid)) for v in variables},
            habits=habits,
        )

    def input_names(self, table: pd.DataFrame) -> tuple[list[str], dict[str, str]]:
        """The inputs, sorted so that the order of columns does not matter; and what the other columns are instead."""
        if self.inputs is not None:
            return sorted(tables.match(self.inputs, table, "data.inputs")), {}
        names = [name for name in tables.variables(table) if name != self.weight]
        aside = tables.bookkeeping(table, [name for name in names if name != self.target])
        return sorted(set(names) - set(aside)), aside

    def _request(self, trained: Plan | None, new: bool) -> dict[str, Any]:
        """The keywords for the table reader."""
        wanted = trained.reported if trained else self.inputs
        extra = [self.weight] * bool(self.weight and not new)
        request = {**self.reading, "unique": True, "stations": trained.stations if trained else ()}
        request["require"] = ("time",) if new else ("time", self.target, *extra)
        request["keep"] = wanted and [self.target, *wanted]
        if trained:
            request["learned"] = trained.habits.get("learned", {})
            if not trained.variables:
                # Format 1 took no time zone or bounds from a file, so its models know the times as they are written.
                request["reading"] = {"timezone": "UTC", "time_bounds": False} | {
                    k: v for k, v in (request["reading"] or {}).items() if v is not None
                }
        return request

    def _names(self, table: pd.DataFrame, trained: Plan | None, new: bool, notes: list[str]) -> list[str]:
        """The columns to take. A note on those set aside is added to `notes`."""
        inputs, aside = (trained.reported, {}) if trained else self.input_names(table)
        if aside:
            listed = some((f"{name} ({what})" for name, what in aside.items()), 12)
            notes.append(f"Not taken as inputs: {listed}. data.inputs can name them.")
            log.warning(notes[-1])
        names = dict.fromkeys([*inputs, self.target, *([self.weight] if self.weight and not new else [])])
        return [name for name in names if name in table]

    def _variables(
        self, table: pd.DataFrame, names: list[str], trained: Plan | None, new: bool, notes: list[str]
    ) -> list[Variable]:
        """What each column is, before the training values have their say. Notes on running totals go to `notes`."""
        variables = [table.attrs["variables"].get(name, Variable(name)) for name in names]
        running = dict.fromkeys(trained.habits.get("running", ()) if trained else (), "training")
        for variable in variables if self.accumulated is None and not trained else ():
            name = variable.name
            if variable.kind == "rain" and keeps_rising(table[name].to_numpy(), Series(table)):
                if variable.named_as_total:
                    running[name] = "its name, and values that keep rising"
                    notes.append(
                        f"{name} is a running total, so its increments count. accumulated: [] keeps it as it is."
                    )
                else:
                    notes.append(
                        f"{name} keeps rising, as a running total does. If it is one, set accumulated: [{name}]."
                    )
                log.warning(notes[-1])
        for pattern in self.accumulated or ():
            if not (found := matching(pattern, table.attrs["columns"])) and not new:
                raise ExframeError(f"data.accumulated names '{pattern}', which is no column. {suggest(pattern, names)}")
            running |= dict.fromkeys(found, "the setting accumulated")
        return [v.over("total", None, running[v.name]) if v.name in running else v for v in variables]

    def _sampler(self, variables: list[Variable], columns: list[str], trained: Plan | None) -> Sampler:
        if not trained:
            return Sampler(variables, operations_of(self.aggregate, variables, columns), self.coverage)
        offsets = dict.fromkeys(trained.stations, 0) | trained.habits.get("offsets", {})
        return Sampler(variables, trained.habits.get("aggregate", {}), self.coverage, offsets, not trained.variables)

    def _refuse_lost_rain(self, record: Record, sampler: Sampler) -> None:
        """A target of unknown kind that behaves as rain does must not lose most of its reports, nor rain its sums."""
        variable = next((variable for variable in sampler.variables if variable.name == self.target), None)
        if code := sampler.negative.get(self.target):
            raise ExframeError(
                f"'{self.target}' has negative amounts such as {code:g}, which cannot be summed. If that means a trace "
                f"or no rain, set replace: {{{self.target}: {{{code:g}: 0}}}}; if it means missing, set missing_values."
            )
        if variable and sampler.thinned(self.target) and variable.seen(record.column(self.target)).kind == "rain":
            raise ExframeError(
                f"'{self.target}' comes more often than the steps, and looks like rain. Say how to join its reports, "
                f"as in aggregate: {{{self.target}: sum}}, or last for the one at each step's end."
            )


def _over_a_step(variable: Variable, sampler: Sampler, grid: Timeline) -> Variable:
    """A variable as the record has it."""
    operation = sampler.joined().get(variable.name, "last")
    if variable.period == "total":
        operation = sampler.operations.get(variable.name, "last")
    if operation == "last" or variable.period == "rate":
        return variable
    return variable.over(operation, grid.step / 3600, "the step")


def _sites(table: pd.DataFrame, stations: str | None, reading: Mapping[str, Any], trained: Plan | None) -> pd.DataFrame:
    """The positions of a table's stations. The table gets a station column, with the ids that the model knows."""
    files = some(table.attrs["files"])
    for key in ("lead", "member"):
        if key in table and table[key].nunique() > 1:
            raise ExframeError(
                f"{files} has several rows for one time, by {key}. Stations takes observations; "
                "for a table of forecasts, use EnsembleTable."
            )
    sites = tables.read_sites(stations, table, columns=reading["columns"], reading=reading["reading"])
    known = trained.stations if trained else []
    if "station" not in table and len(known) > 1:
        raise ExframeError(f"{files} has no station column. Add one, with {some(known)}.")
    if "station" not in table or (known in _UNNAMED and len(sites) == 1):
        table["station"] = sites["station"] = known[0] if known else sites["station"].iloc[0]
    elif trained and not trained.variables and not set(known) & set(sites["station"]):
        ids = _by_position(sites, trained)
        table["station"], sites["station"] = table["station"].replace(ids), sites["station"].replace(ids)
    return sites


def _by_position(sites: pd.DataFrame, trained: Plan) -> dict[str, str]:
    """Format 1 numbered the stations of some NetCDF files, and missed their ids. Their positions tell them apart."""
    here = sites[["lat", "lon"]].to_numpy(np.float64).T[..., None]
    same = distance(*here, *trained.positions[:, :2].T) < _SAME_PLACE_KM
    same &= (same.sum(0) == 1) & (same.sum(1, keepdims=True) == 1)
    return {sites["station"].iloc[row]: trained.stations[at] for row, at in np.argwhere(same)}
