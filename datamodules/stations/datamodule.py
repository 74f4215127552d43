"""The datamodule for a user's own station observations."""

import dataclasses
import functools
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from exframe.data import quality, tables
from exframe.data.datamodule import Batch, DataModule
from exframe.data.description import Description, Target
from exframe.data.resolution import resolve
from exframe.data.split import PARTS
from exframe.data.store import Store, cached
from exframe.errors import ExframeError, some
from exframe.files import find
from exframe.settings import plain

from .channels import scale, variables_of
from .extras import Extra
from .gridded import GriddedForecasts
from .notes import check_stations, check_values, check_variables, summarise
from .plan import Plan
from .planner import Recipe
from .record import Record
from .rescale import Rescaling, check_setting
from .timeline import YEAR, Timeline, as_time, parse_step, spell
from .windows import Places, Schedule, Windows

# Raise it when a correction changes what is stored.
_REVISION = 1
# The arguments that play no part in reading, so that changing them keeps the store.
_AFTER_READING = (
    *("leads", "history", "neighbours", "directions", "minimum_cases", "resolution", "forecasts"),
    *("thresholds", "split", "batch_size", "num_workers", "cache", "rescale"),
)
log = logging.getLogger(__name__)


class Stations(DataModule):
    """The recent observations of a station and its nearest neighbours (Baggio and Muzy 2026, section 3.3.1).

    A subclass for another file format overrides `sources` and `load`, and `extras` if it has further inputs.

    Args:
        observations: A file, glob or list of CSV, Parquet or NetCDF, with station, time and the variables.
        target: The variable to forecast.
        stations: A table of station, lat, lon and altitude. Not needed if the observations hold them.
        columns: The files' own names for columns, as `{ours: theirs}`, such as `{time: date}`.
        inputs: The variables that the model sees, as names or patterns. By default every variable.
        leads: In hours. By default 1 to 6, or the next six steps if those are not multiples of the step.
        resolution: The step in which the target is reported: `auto`, a number, or 0 for none.
        thresholds: The events, as `{tail: [0.05]}` or `{values: [10, 15]}`, with `wet_only` and `strict`.
        split: `{train_end: DAY, val_end: DAY}` or `{days: [0.85, 0.1, 0.05]}`. By default 70, 15 and 15 % in order.
        history: The time steps in a sample. By default it reaches 6 h back, in 7 to 37 steps.
        neighbours: How many of the nearest stations a sample holds; fewer if there are fewer.
        step: The time step, in hours or as 10min, 3h or 1D. By default the commonest.
        directions: The inputs in degrees, each with its speed or null, as `{dd: ff}`. By default found by name.
        minimum_cases: A station with fewer training values of the target is not forecast.
        forecasts: Gridded forecasts by the weather model's name; see docs/weather-models.md.
        reading: How to read the tables, such as `{timezone: Europe/Paris}`; see docs/files.md.
        missing_values: Codes that mean missing, as a list, or as lists by variable.
        valid_range: Values outside it are missing, as `{wind_speed: [0, 75]}`.
        units: A label, as `{wind_speed: m/s}`, or a conversion, as `{wind_speed: knots -> m/s}`.
        cache: The folder for prepared arrays. By default `$EXFRAME_CACHE`, or else `~/.cache/exframe`.
        batch_size: Samples in a batch, on each process.
        num_workers: Processes that cut batches. The result does not depend on it.
        rescale: The spread of a random factor on each training sample: `auto` for wind alone, a number, or 0 for none.
    """

    fitted_settings = (
        *DataModule.fitted_settings,
        *("history", "neighbours", "step", "directions", "minimum_cases", "rescale"),
    )
    former_defaults = {"rescale": 0}

    def __init__(
        self,
        observations: str | list[str],
        target: str,
        stations: str | None = None,
        columns: dict[str, str] | None = None,
        inputs: list[str] | None = None,
        leads: list[float] | None = None,
        resolution: float | str = "auto",
        thresholds: dict[str, Any] | None = None,
        split: dict[str, Any] | None = None,
        history: int | None = None,
        neighbours: int = 10,
        step: float | str | None = None,
        directions: dict[str, str | None] | None = None,
        minimum_cases: int = 1,
        forecasts: dict[str, dict[str, Any]] | None = None,
        reading: dict[str, Any] | None = None,
        missing_values: list[float] | dict[str, list[float]] | None = None,
        valid_range: dict[str, list[float | None]] | None = None,
        units: dict[str, str] | None = None,
        cache: str | None = None,
        batch_size: int = 512,
        num_workers: int = 0,
        rescale: float | str = "auto",
    ) -> None:
        super().__init__(thresholds, split, batch_size, num_workers)
        if inputs is not None and not len(inputs):
            raise ExframeError("data.inputs is empty. Name at least one variable, or set it to null for all.")
        self.observations, self.stations, self.columns, self.reading = observations, stations, columns, reading
        self.target, self.inputs = tables.normal_name(target), inputs
        self.resolution, self.step, self.cache = resolution, parse_step(step), cache
        self.screening: dict[str, Any] = {"missing_values": missing_values, "valid_range": valid_range, "units": units}
        self.forecasts = forecasts or {}
        if directions is not None:
            directions = {tables.normal_name(k): v and tables.normal_name(v) for k, v in directions.items()}
        self.recipe = Recipe(self.target, leads, history, neighbours, directions, minimum_cases)
        self.rescale = check_setting(rescale)
        self._rescaling: Rescaling | None = None
        self._stores: dict[Timeline | None, Store] = {}

    def sources(self) -> list[Path]:
        """The files of observations."""
        return find(plain(self.observations), "data.observations")

    def positions(self) -> str | None:
        """The table of the stations' positions, if there is one."""
        return plain(self.stations)

    def load(self, files: list[Path], grid: Timeline | int | None, trained: Plan | None = None) -> Record:
        """Read files onto `grid`. `trained` is given for files to forecast from, which may lack the target."""
        wanted = variables_of(trained.channels) if trained else self.inputs
        table = tables.read_table(
            files,
            "input" if trained else "data.observations",
            columns=self.columns,
            require=("time",) if trained else ("time", self.target),
            reading=self.reading,
            keep=wanted and [*wanted, self.target],
            unique=True,
            stations=trained.stations if trained else (),
        )
        for key in ("lead", "member"):
            if key in table and table[key].nunique() > 1:
                raise ExframeError(
                    f"{some(files)} has several rows for one time, by {key}. Stations takes observations; "
                    "for a table of forecasts, use EnsembleTable."
                )
        sites = tables.read_sites(
            None if trained else self.positions(), table, columns=self.columns, reading=self.reading
        )
        if "station" not in table:
            if trained and len(trained.stations) > 1:
                raise ExframeError(f"{some(files)} has no station column. Add one, with {some(trained.stations)}.")
            table["station"] = sites["station"] = trained.stations[0] if trained else sites["station"].iloc[0]
        names = self.input_names(table) if trained is None else variables_of(trained.channels)
        variables = [name for name in dict.fromkeys([*names, self.target]) if name in table]
        table, notes = quality.screen(table, variables, **self.screening, strict=trained is None)
        record = Record.from_table(table, variables, sites, grid)
        notes += sites.attrs.get("notes", [])
        return dataclasses.replace(record, units=dict(table.attrs.get("units", {})), notes=tuple(notes))

    def extras(self) -> dict[str, Extra]:
        """The sources of further inputs, by name."""
        return GriddedForecasts.all_of(self.forecasts, self.cache)

    def input_names(self, table: pd.DataFrame) -> list[str]:
        """The columns that `inputs` stands for, by name, so that the files' order of columns does not matter."""
        return sorted(
            tables.variables(table) if self.inputs is None else tables.match(self.inputs, table, "data.inputs")
        )

    def describe(self) -> Description:
        record = self._record()
        partition = self.split.fit(as_time(record.seconds))
        training = partition.of(as_time(record.seconds)) == 0
        plan, observed = self.recipe.fit(record, self._inputs_of(record), training)
        step, origin = resolve(self.resolution, observed)
        target = Target.of(observed, self.target, record.units.get(self.target, ""), step, origin)
        events = self.thresholds.fit(observed)
        inputs = plan.inputs
        for name, extra in self._extras.items():
            query = Schedule.of_part(0, partition, plan, record).query(plan.sites, plan, partition)
            more, plan.extras[name] = extra.describe(query)
            if taken := inputs.keys() & more.keys():
                raise ExframeError(f"data.forecasts has the name {some(taken)}, which is taken. Choose another.")
            inputs.update(more)
        pairs = self.recipe.pairs(record, plan, training)
        layout = {"relevance": self.recipe.relevance(pairs, plan)}
        found = Description(inputs, target, plan.lead_hours, plan.sites, events, partition, layout, plan.to_dict())
        self._rescaling = Rescaling.fit(self.rescale, found, plan, pairs, training.sum() * plan.grid.step / YEAR)
        return found

    def select(self, part: str) -> Windows:
        plan, record = self._plan, self._record(self._plan.grid)
        check_variables(record, plan, "data.observations")
        settings = {"record": self._stores[plan.grid].path.name, "channels": self.description.state["channels"]}
        scaled = cached("channels", settings, [], lambda: ({"scaled": scale(record, plan.channels)}, {}), self.cache)
        # A station that training did not see can be scored only where a threshold does not depend on the station.
        unseen = part == "test" and bool(np.isnan(self.description.events.tail).all())
        places = Places.find(plan, record, self.target, absent=True, unseen=unseen)
        schedule = Schedule.of_part(PARTS.index(part), self.description.partition, plan, record)
        query = schedule.query(places.sites, plan)
        lookups = [self._extras[name].open(query, state) for name, state in plan.extras.items() if len(query.time)]
        return Windows(self.description, record, scaled["scaled"], places, schedule, lookups, labelled=True)

    def augment(self, batch: Batch, seed: int, epoch: int) -> Batch:
        if self._rescaling is None:
            return batch
        return self._rescaling.apply(batch, seed, epoch, len(self.samples("train")))

    def read(self, files: list[Path]) -> Windows:
        """Every issue time whose whole window lies within the files, or the last time alone if there is none."""
        plan = self._plan
        claimed = {name: [path for path in files if self._extras[name].claims(path)] for name in plan.extras}
        tabular = [path for path in files if not any(path in paths for paths in claimed.values())]
        if not tabular:
            raise ExframeError(f"The input has no station observations. Add a file with the last {plan.history} steps.")
        record = self.load(tabular, plan.grid, plan)
        for warning in record.warnings:
            log.warning("%s", warning)
        check_variables(record, plan, some(tabular))
        check_values(record, plan)
        reach = (plan.history - 1) * plan.grid.step
        seconds = record.seconds[record.seconds >= record.seconds[0] + reach]
        if not len(seconds):
            log.warning(
                "The input is shorter than the model's window of %d steps of %s.", plan.history, spell(plan.grid.step)
            )
            seconds = record.seconds[-1:]
        places = Places.find(plan, record, self.target, absent=False, unseen=True)
        if not len(places.sites):
            raise ExframeError(f"{some(tabular)} has no station that the model knows, and none with '{self.target}'.")
        schedule = Schedule.at(seconds, plan, record)
        query = schedule.query(places.sites, plan)
        lookups = [self._extras[name].open(query, state, claimed[name]) for name, state in plan.extras.items()]
        scaled = scale(record, plan.channels)
        windows = Windows(self.description, record, scaled, places, schedule, lookups, labelled=False)
        if not len(windows):
            raise ExframeError(f"No forecast can be made from {some(files)}: {some(windows.dropped)}.")
        check_stations(windows, plan)
        return windows

    def observed(self) -> tuple[Sequence[str], np.ndarray, np.ndarray]:
        """The stations that are forecast, the record's times, and where the target was observed (station, time)."""
        record = self._record(self._plan.grid)
        names = [name for name in self._plan.sites.names if name in record.stations]
        present = np.isfinite(record.column(self.target))
        return names, as_time(record.seconds), present[[record.stations.index(name) for name in names]]

    def notes(self) -> list[str]:
        record = self._record(self._plan.grid)
        notes = [*summarise(record, self._plan, self.target, self._inputs_of(record))]
        notes += [*record.notes, *record.warnings, *([self._rescaling.note] if self._rescaling else [])]
        for part in PARTS:
            windows = self._parts.get(part) or self.select(part)
            assert isinstance(windows, Windows)
            notes += [f"Dropped {n:,} {part} sample(s), because {why}." for why, n in windows.dropped.items()]
            notes += [note for lookup in windows.lookups for note in lookup.notes]
        return list(dict.fromkeys(notes))

    @functools.cached_property
    def _plan(self) -> Plan:
        plan = Plan.from_dict(self.description.state)
        if absent := plan.extras.keys() - self._extras.keys():
            raise ExframeError(f"The model was trained with the forecasts {some(absent)}. Keep them in data.forecasts.")
        return plan

    @functools.cached_property
    def _extras(self) -> dict[str, Extra]:
        return self.extras()

    def _inputs_of(self, record: Record) -> list[str]:
        return self.input_names(pd.DataFrame(columns=list(record.variables), dtype=float))

    def _record(self, grid: Timeline | None = None) -> Record:
        """The configured observations, on their own grid, or on `grid` if a checkpoint has another."""
        if grid not in self._stores:
            own = None if grid is None else self._record().grid
            self._stores[grid] = self._stores[None] if grid is not None and own == grid else self._prepare(grid)
        return Record.unpack(self._stores[grid], self._stores[grid].meta)

    def _prepare(self, grid: Timeline | None) -> Store:
        files, positions = self.sources(), self.positions()
        settings = {key: value for key, value in self.init_args.items() if key not in _AFTER_READING}
        read_now = []

        def read() -> tuple[dict[str, np.ndarray], dict[str, Any]]:
            read_now.append(True)
            return self.load(files, grid or self.step).pack()

        store = cached(
            type(self).__name__.lower(),
            {**settings, "grid": grid, "revision": _REVISION},
            [*files, *(find(positions, "data.stations") if positions else [])],
            read,
            self.cache,
        )
        # The readers log their own notes, but a run that finds the store ready must show them too.
        for warning in [*([] if read_now else store.meta["notes"]), *store.meta["warnings"]]:
            log.warning("%s", warning)
        return store
