"""The datamodule for a user's own station observations."""

import dataclasses
import functools
import logging
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from exframe.data import tables
from exframe.data.datamodule import Batch, DataModule, Samples
from exframe.data.description import Description, Target
from exframe.data.resolution import is_auto, resolve
from exframe.data.split import PARTS, Partition
from exframe.data.steps import Steps
from exframe.data.store import Store, cached, prepare
from exframe.data.tables.names import matching
from exframe.data.variable import Variable, check_kinds
from exframe.data.window import Window
from exframe.errors import ExframeError, some
from exframe.files import find
from exframe.settings import plain

from .channels import scale, write_scaled
from .extras import Extra
from .gridded import GriddedForecasts
from .notes import check_stations, check_values, check_variables, summarise
from .observations import ObservationTables
from .plan import Plan
from .planner import Planner
from .record import Record
from .rescale import Rescaling, check_setting
from .sampler import check_aggregate
from .spans import planner_for, with_window
from .timeline import YEAR, Timeline, as_time, parse_day_start, parse_step, spell
from .windows import IssueTimes, Roster, Windows

# The arguments that play no part in reading, so that changing them keeps the store.
_AFTER_READING = (
    *("leads", "history", "neighbours", "directions", "minimum_cases", "resolution", "forecasts"),
    *("thresholds", "split", "batch_size", "num_workers", "cache", "rescale", "window", "weights"),
)
log = logging.getLogger(__name__)


class Stations(DataModule):
    """The recent observations of a station and its nearest neighbours (Baggio and Muzy 2026, section 3.3.1).

    A subclass for another file format overrides `sources` and `load`, and `extras` if it has further inputs.

    Args:
        observations: A file, glob, DataFrame or Dataset, or a list of them, with station, time and the variables.
        target: The variable to forecast.
        stations: A table of station, lat, lon and altitude. Not needed if the observations hold them.
        columns: The files' own names for columns, as `{ours: theirs}`, such as `{time: date}`.
        inputs: The variables that the model sees, as names or patterns. By default all but flags and the like.
        leads: In hours. By default 1 to 6, or the next six steps if those are not multiples of the step.
        resolution: The step in which the target is reported: `auto` for each station's own, a number, or 0.
        thresholds: The events, as `{tail: [0.05]}` or `{values: [10, 15]}`, with `wet_only` and `strict`.
        split: `{train_end: DAY, val_end: DAY}` or `{days: [0.85, 0.1, 0.05]}`. By default 70, 15 and 15 % in order.
        history: The time steps in a sample. By default it reaches 6 h back, in 7 to 37 steps, or has 3 days.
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
        kinds: What a variable is where the file does not say: rain, speed, direction, temperature or other.
        accumulated: The variables that are running totals, such as a rain gauge's counter. By default found.
        where: The rows to keep, as `{report_type: [FM-15]}`.
        replace: Numbers for codes and words, as `{rain: {-1: 0}}`; null for missing.
        aggregate: How reports finer than the step are joined, as `{gust: max, rain: sum}`; also min, mean and last.
        coverage: The share of its reports that a joined step needs. By default all for a sum, and 0.8 otherwise.
        day_start: The hour in UTC at which joined days start and end. By default 0.
        window: The target's max, min, sum or mean over the hours that end at the lead, as `{hours: 6, of: max}`.
        weights: Case weights in the loss, as `{column: NAME}` or `{half_life: DAYS}`.
        sun: Whether the sun's height at the station is an input, where the step is shorter than a day.
    """

    fitted_settings = (
        *DataModule.fitted_settings,
        *("history", "neighbours", "step", "directions", "minimum_cases", "rescale"),
        *("kinds", "aggregate", "day_start", "sun"),
    )
    former_defaults = {"rescale": 0, "sun": False}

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
        kinds: dict[str, str] | None = None,
        accumulated: list[str] | None = None,
        where: dict[str, Any] | None = None,
        replace: dict[str, dict[Any, float | None]] | None = None,
        aggregate: dict[str, str] | None = None,
        coverage: float | None = None,
        day_start: float | str | None = None,
        window: dict[str, Any] | None = None,
        weights: dict[str, Any] | None = None,
        sun: bool = True,
    ) -> None:
        super().__init__(thresholds, split, batch_size, num_workers, weights)
        if inputs is not None and not len(inputs):
            raise ExframeError("data.inputs is empty. Name at least one variable, or set it to null for all.")
        check_aggregate(aggregate, coverage)
        self.observations, self.stations, self.columns, self.reading = observations, stations, columns, reading
        self.target, self.inputs = tables.normal_name(target), inputs
        self.resolution, self.step, self.cache = resolution, parse_step(step), cache
        self.screening: dict[str, Any] = {"missing_values": missing_values, "valid_range": valid_range, "units": units}
        self.window = Window.parse(window)
        self._weight = self.weights.column and tables.normal_name(self.weights.column)
        self._tables = ObservationTables(
            self.target,
            inputs,
            self._weight,
            {"columns": columns, "reading": reading, "where": where, "replace": replace},
            {**self.screening, "kinds": check_kinds(kinds)},
            [accumulated] if isinstance(accumulated, str) else accumulated,
            aggregate,
            coverage,
            parse_day_start(day_start),
        )
        self.forecasts = forecasts or {}
        if directions is not None:
            directions = {tables.normal_name(k): v and tables.normal_name(v) for k, v in directions.items()}
        self.planner = Planner(self.target, leads, history, neighbours, directions, minimum_cases, sun)
        self.rescale = check_setting(rescale)
        self._rescaling: Rescaling | None = None

    def sources(self) -> list[Path]:
        """The files of observations."""
        return find(plain(self.observations), "data.observations")

    def positions(self) -> str | None:
        """The table of the stations' positions, if there is one."""
        return plain(self.stations)

    def load(self, files: list[Path], grid: Timeline | int | None, trained: Plan | None = None) -> Record:
        """Read files onto `grid`. `trained` is given for files to forecast from, which may lack the target."""
        return self._tables.record(files, None if trained else self.positions(), grid, trained, new=bool(trained))

    def input_names(self, table: pd.DataFrame) -> list[str]:
        """For a subclass's `load`: the columns that `inputs` stands for."""
        return self._tables.input_names(table)[0]

    def extras(self) -> dict[str, Extra]:
        """The sources of further inputs, by name."""
        return GriddedForecasts.all_of(self.forecasts, self.cache)

    def describe(self) -> Description:
        reports = Record.stored(self._own_store)
        present = np.isfinite(reports.column(self.target)).any(1)
        partition = self.split.fit(as_time(reports.seconds), np.array(reports.stations)[present].tolist())
        record = with_window(reports.without(partition.held_out), self.window, self.target, partition)
        training = partition.of(as_time(record.seconds)) == 0
        planner = planner_for(self.planner, self.window, record.grid.step)
        plan, observed = planner.fit(record, self._inputs_of(record), training)
        variable = Variable.from_dict(plan.variables[planner.target])
        setting = self.window.resolution(self.resolution, plan.grid.step) if self.window else self.resolution
        target = Target.of(observed, planner.target, variable.unit, *resolve(setting, observed), variable)
        if is_auto(self.resolution):
            plan = dataclasses.replace(plan, steps=self._steps(record, target, plan.sites.names, training).latest)
        times = [as_time(record.seconds[training])] * len(observed)
        events = self.thresholds.fit(observed, times, self._levels(plan.sites.names))
        del observed
        inputs = plan.inputs
        for name, extra in self._extras.items():
            query = IssueTimes.of_part(0, partition, plan, record).query(plan.sites, plan, partition)
            more, plan.extras[name] = extra.describe(query)
            if taken := inputs.keys() & more.keys():
                raise ExframeError(f"data.forecasts has the name {some(taken)}, which is taken. Choose another.")
            inputs.update(more)
        pairs = planner.pairs(record, plan, training)
        layout = {"relevance": planner.relevance(pairs, plan)}
        found = Description(inputs, target, plan.lead_hours, plan.sites, events, partition, layout, plan.to_dict())
        self._rescaling = Rescaling.fit(self.rescale, found, plan, pairs, training.sum() * plan.grid.step / YEAR)
        return found

    def select(self, part: str) -> Windows:
        plan, partition, target = self._plan, self.description.partition, self.description.target
        check_variables(Record.stored(self._store), plan, "data.observations")
        seen = partition.seen_by(part)
        record, scaled = self._prepared(seen)
        # A station that training did not see can be scored only where a threshold does not depend on the station.
        only = partition.held_out if part == "test" else ()
        unseen = part == "test" and bool(only or np.isfinite(self.description.events.fixed).all())
        places = Roster.find(plan, record, target.name, absent=True, unseen=unseen, only=only)
        schedule = IssueTimes.of_part(PARTS.index(part), seen, plan, record)
        query = schedule.query(places.sites, plan)
        lookups = [self._extras[name].open(query, state) for name, state in plan.extras.items() if len(query.time)]
        known = np.isin(seen.of(as_time(record.seconds)), range(PARTS.index(part) + 1))
        steps = None if plan.steps is None else self._steps(record, target, places.sites.names, known)
        options = {"steps": steps, "weight": self._weight, "labelled": True}
        return Windows(self.description, record, scaled, places, schedule, lookups, **options)  # type: ignore[arg-type]

    def add_sites(self, earlier: Description, own: Description, added: np.ndarray) -> dict[str, Any]:
        return Plan.from_dict(earlier.state).with_sites(Plan.from_dict(own.state), added).to_dict()

    def augment(self, batch: Batch, seed: int, epoch: int) -> Batch:
        if self._augmentation is None:
            return batch
        return self._augmentation.apply(batch, seed, epoch, len(self.samples("train")))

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
        record, target = with_window(record, self.window, self.target), self.description.target
        needed = plan.history + (self.window.steps(plan.grid.step) - 1 if self.window else 0)
        seconds = record.seconds[record.seconds >= record.seconds[0] + (needed - 1) * plan.grid.step]
        if not len(seconds):
            log.warning(
                "The input is shorter than the model's window of %d steps of %s.", needed, spell(plan.grid.step)
            )
            seconds = record.seconds[-1:]
        places = Roster.find(plan, record, self.target, absent=False, unseen=True)
        if not len(places.sites):
            raise ExframeError(f"{some(tabular)} has no station that the model knows, and none with '{self.target}'.")
        schedule = IssueTimes.at(seconds, plan, record)
        query = schedule.query(places.sites, plan)
        lookups = [self._extras[name].open(query, state, claimed[name]) for name, state in plan.extras.items()]
        scaled = scale(record, plan.channels)
        steps = None
        if plan.steps is not None:
            last = dict(zip(plan.sites.names, plan.steps, strict=True))
            start = np.array([last.get(name, np.full(3, np.nan)) for name in places.sites.names])
            steps = self._steps(record, target, places.sites.names, np.ones(len(record.seconds), dtype=bool), start)
        windows = Windows(self.description, record, scaled, places, schedule, lookups, labelled=False, steps=steps)
        if not len(windows):
            raise ExframeError(f"No forecast can be made from {some(files)}: {some(windows.dropped)}.")
        check_stations(windows, plan)
        return windows

    def observed(self) -> tuple[Sequence[str], np.ndarray, np.ndarray]:
        """The stations that are forecast, the record's times, and where the target was observed (station, time)."""
        record = Record.stored(self._store)
        names = [name for name in self._plan.sites.names if name in record.stations]
        present = np.isfinite(record.column(self.target))
        return names, as_time(record.seconds), present[[record.stations.index(name) for name in names]]

    def notes(self) -> list[str]:
        record = Record.stored(self._store)
        notes = [*summarise(record, self._plan, self.target, self._inputs_of(record))]
        notes += [*record.notes, *record.warnings, *([self._rescaling.note] if self._rescaling else [])]
        for part in PARTS:
            windows = self._parts.get(part) or self.select(part)
            assert isinstance(windows, Windows)
            notes += [f"Dropped {n:,} {part} sample(s), because {why}." for why, n in windows.dropped.items()]
            notes += [note for lookup in windows.lookups for note in lookup.notes]
            if part == PARTS[-1] and windows.steps:
                notes.append(windows.steps.note(self.target))
        return list(dict.fromkeys(notes))

    def _joins(self, samples: Samples) -> bool:
        return type(samples) is Windows and not samples.lookups and type(self).augment is Stations.augment

    @functools.cached_property
    def _plan(self) -> Plan:
        plan = Plan.from_dict(self.description.state)
        if absent := plan.extras.keys() - self._extras.keys():
            raise ExframeError(f"The model was trained with the forecasts {some(absent)}. Keep them in data.forecasts.")
        return plan

    @functools.cached_property
    def _augmentation(self) -> Rescaling | None:
        """With the scaling in use, which in fine-tuning is the earlier run's."""
        current = {"description": self.description, "channels": self._plan.channels}
        return self._rescaling and dataclasses.replace(self._rescaling, **current)  # type: ignore[arg-type]

    @functools.cached_property
    def _extras(self) -> dict[str, Extra]:
        return self.extras()

    def _inputs_of(self, record: Record) -> list[str]:
        """The record's variables that `inputs` stands for. A window is one if the target's reports are."""
        joined = self.window and self.window.name(self.target)
        names = [name for name in record.variables if name != joined]
        if self.inputs is None:
            names = [name for name in names if name != self._weight]
        else:
            names = [name for pattern in self.inputs for name in matching(pattern, names)]
        return sorted({*names, *([joined] if joined in record.variables and self.target in names else [])})

    def _levels(self, sites: Sequence[str]) -> np.ndarray | None:
        """The sites' own thresholds, (site, column), from the table of stations."""
        if not (names := list(self.thresholds.columns)) or not self.positions():
            return None
        listed = pd.DataFrame({"station": sites})
        table = tables.read_sites(self.positions(), listed, columns=self.columns, reading=self.reading, keep=names)
        return table.set_index("station").loc[list(sites), names].to_numpy(np.float64)

    def _steps(
        self, record: Record, target: Target, sites: Sequence[str], known: np.ndarray, start: np.ndarray | None = None
    ) -> Steps:
        """The sites' steps, from their reports at the `known` times. A window's extreme is one of those reports."""
        name = self.target if self.window and self.window.of in ("max", "min") else target.name
        rows = {station: at for at, station in enumerate(record.stations) if name in record.variables}
        absent = np.full(len(known), np.nan, dtype=np.float32)
        series = (
            np.where(known, record.column(name)[rows[site]], absent) if site in rows else absent for site in sites
        )
        return Steps.find(series, target.resolution, target.origin, start)

    def _prepared(self, partition: Partition) -> tuple[Record, np.ndarray]:
        """The record with the window of its target, and its scaled channels. Both lie on disk."""
        record, channels = Record.stored(self._store), self._plan.channels
        settings = {"record": self._store.path.name, "channels": self.description.state["channels"]}
        if self.window:
            settings |= {"window": vars(self.window), "starts": partition.starts, "parts": partition.parts}
            joined = functools.partial(with_window, record, self.window, self.target, partition)
            record = Record.stored(cached("window", settings, [], lambda: joined().pack(), self.cache, self))
        build = functools.partial(write_scaled, record=record, channels=channels)
        return record, prepare("channels", settings, [], build, self.cache, self)["scaled"]

    @functools.cached_property
    def _own_store(self) -> Store:
        """The configured observations, read as the settings say."""
        return self._read(lambda files: self.load(files, self.step), {})

    @functools.cached_property
    def _store(self) -> Store:
        """The configured observations, read as the model's were, if it was trained on others or by format 1."""
        plan, own_format = self._plan, type(self).load is not Stations.load
        if plan.variables or own_format:
            own = Record.stored(self._own_store)
            alike = own.habits.get("running", []) == plan.habits.get("running", []) and all(
                own.habits.get("aggregate", {}).get(k) == v for k, v in plan.habits.get("aggregate", {}).items()
            )
            if own.grid == plan.grid and (own_format or (alike and set(plan.reported) <= set(own.variables))):
                return self._own_store
        if own_format:
            return self._read(lambda files: self.load(files, plan.grid), {"grid": plan.grid})
        follows = {"grid": plan.grid, "inputs": plan.reported, "habits": plan.habits, "ids": plan.stations}
        return self._read(lambda files: self._tables.record(files, self.positions(), plan.grid, plan), follows)

    def _read(self, load: Callable[[list[Path]], Record], follows: dict[str, Any]) -> Store:
        files, positions = self.sources(), self.positions()
        settings = {key: value for key, value in self.init_args.items() if key not in _AFTER_READING}
        read_now = []

        def read() -> tuple[dict[str, np.ndarray], dict[str, Any]]:
            read_now.append(True)
            return load(files).pack()

        sources = [*files, *(find(positions, "data.stations") if positions else [])]
        settings |= {"weight": self._weight, "follows": follows}
        store = cached(type(self).__name__.lower(), settings, sources, read, self.cache, self)
        # The readers log their own notes, but a run that finds the store ready must show them too.
        for warning in [*([] if read_now else store.meta["notes"]), *store.meta["warnings"]]:
            log.warning("%s", warning)
        return store
