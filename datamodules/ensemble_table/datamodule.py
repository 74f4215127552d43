"""The user's own ensemble forecasts and observations."""

import dataclasses
import functools
import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from exframe.data import quality, tables
from exframe.data.datamodule import Samples
from exframe.data.description import Description, Sites
from exframe.data.drafts import Draft
from exframe.data.fields import Grid, Options
from exframe.data.pairing import Places, Sources
from exframe.data.pairing.places import check_interpolation
from exframe.data.pairing.sources import listed
from exframe.data.store import Store, prepare
from exframe.data.variable import Variable
from exframe.errors import ExframeError, some
from exframe.files import find
from exframe.settings import plain

from ..ensembles.archive import Archive
from ..ensembles.base import EnsembleDataModule
from .request import ONE_SITE, Request

_SITE_FACTS = ("lat", "lon", "altitude", "height_difference")
# The settings that the prepared arrays depend on, besides the request.
_READ_WITH = (
    *("table", "target", "observations", "stations", "columns", "reading", "missing_values", "valid_range", "units"),
    *("kinds", "accumulated", "periods", "replace", "where"),
)

log = logging.getLogger(__name__)


class EnsembleTable(EnsembleDataModule):
    """Ensemble forecasts at stations or on a grid, from tables, NetCDF, Zarr or GRIB, with observations at stations.

    In a table, a row is a `time` of issue, with a `station` and a `lead` in hours if there are several. The members are
    columns, or rows told apart by `member`. Dates may be irregular, and stations and members absent.

    Args:
        table: The forecasts: a file, folder, glob or list of files, or a DataFrame or Dataset.
        target: The column or variable with the observations.
        members: The forecasts of the target: column names or globs, or the one variable that has a member dimension.
        predictors: Other forecast variables. Each entry is a name or glob that stands for one column, or for one
            column for each member.
        leads: The leads to use, in hours. By default all.
        observations: Files with `station`, `time` and the target, if the table does not hold it. They are matched
            to the forecasts by valid time, and set the period and the unit.
        stations: A table of station, lat, lon and altitude, if the table does not hold them.
        columns: New names for columns, as `{ours: theirs}`.
        reading: How the files are written, where that is ambiguous: encoding, decimal, day_first, timezone, ...
        missing_values: Codes for missing: a list, or lists by column name or glob.
        valid_range: `[low, high]` by column name or glob. Other values count as missing.
        units: `UNIT` or `FROM -> TO`, by column name or glob.
        transform: How the members are given to the network: none, sqrt, log, or auto (sqrt for rain).
        station_bias: Whether the network is told each station's mean error in training.
        resolution: The step in which the target is reported: auto (by station and period), a number, or 0 for none.
        thresholds: The events, as `{tail: [0.05]}` or `{values: [10, 15]}`, with `wet_only` and `strict`.
        split: `{train_end: DAY, val_end: DAY}` or `{days: [0.85, 0.1, 0.05]}`. By default 70, 15 and 15 % in order.
        cache: The folder for the prepared arrays. By default `$EXFRAME_CACHE`, or else `~/.cache/exframe`.
        batch_size: Issue times in a batch, on each process. By default it suits the size of the data.
        num_workers: Processes that cut batches. The result does not depend on it.
        interpolation: How a grid's values get to a station: nearest, bilinear, or the mean or max within `radius`.
        radius: In km.
        level: The level to read where a variable has several, such as 850 or surface.
        kinds: What a variable is, where its file does not say: rain, speed, direction, temperature or other.
        accumulated: The variables that are totals since the start of the run. An empty list says that none is.
        periods: By variable, the hours that each value covers, where its file does not say.
        replace: Codes into values in a table, as `{rain: {-1: 0}}`.
        where: The rows of a table to keep, as `{report_type: [FM-15]}`.
        window: The target over some hours that end at the lead, as `{hours: 24, of: sum}`; also max, min or mean.
        weights: Case weights in the loss, as `{column: NAME}` or `{half_life: DAYS}`.
        recent_errors: Whether each station's errors in the 30 days up to the issue time are inputs. By default they
            are, except for rain, if the table has leads and holds the target itself.
    """

    steps_by_station = True
    former_defaults = {"recent_errors": False}

    def __init__(
        self,
        table: str | list[str],
        target: str,
        members: str | list[str],
        predictors: list[str] | None = None,
        leads: list[float] | None = None,
        observations: str | list[str] | None = None,
        stations: str | None = None,
        columns: dict[str, str] | None = None,
        reading: dict[str, Any] | None = None,
        missing_values: list[float] | dict[str, list[float]] | None = None,
        valid_range: dict[str, list[float | None]] | None = None,
        units: dict[str, str] | None = None,
        transform: str = "auto",
        station_bias: bool = True,
        resolution: float | str = "auto",
        thresholds: dict[str, Any] | None = None,
        split: dict[str, Any] | None = None,
        cache: str | None = None,
        batch_size: int | None = None,
        num_workers: int = 0,
        interpolation: str = "nearest",
        radius: float = 0.0,
        level: float | str | None = None,
        kinds: dict[str, str] | None = None,
        accumulated: list[str] | None = None,
        periods: dict[str, float] | None = None,
        replace: dict[str, dict[Any, Any]] | None = None,
        where: dict[str, Any] | None = None,
        window: dict[str, Any] | None = None,
        weights: dict[str, Any] | None = None,
        recent_errors: bool | None = None,
    ) -> None:
        name = tables.normal_name(target)
        super().__init__(
            name, transform, station_bias, resolution, thresholds, split, batch_size, num_workers, window, weights
        )
        if not members:
            raise ExframeError("data.members is empty. Name the members' columns, as in ['fc_*'].")
        check_interpolation(interpolation, radius)
        self.members = [members] if isinstance(members, str) else list(members)
        self.table, self.observations, self.stations, self.cache = table, observations, stations, cache
        # A model's own files hold no observations, and `predict` is given nothing else.
        if recent_errors and observations is not None:
            raise ExframeError("data.recent_errors needs the target in the table, and not in observations. Remove it.")
        self.recent_errors = recent_errors if observations is None else False
        self.predictors, self.leads, self.reading = list(predictors or ()), leads, reading
        self.columns = {tables.normal_name(ours): theirs for ours, theirs in (columns or {}).items()}
        self._table = {"reading": reading, "replace": replace, "where": where, "unique": True}
        self._options = Options(
            self.columns, level, kinds, accumulated, periods, units, missing_values, valid_range, target, quality.CODES
        )
        self._request = Request(
            self.members, self.predictors, leads, level, interpolation, radius, self.window, self.weights.column
        )

    def archive(self, part: str) -> Archive:
        return _archive(self._store, self._store.meta)

    def target_variable(self) -> Variable:
        return Variable.from_dict(self._store.meta["target"])

    def notes(self) -> list[str]:
        return self._store.meta["notes"]

    def own_levels(self) -> np.ndarray | None:
        if not self.thresholds.columns or self.stations is None:
            return None
        names = pd.DataFrame({"station": self._store.meta["stations"]})
        columns = [tables.normal_name(name) for name in self.thresholds.columns]
        sites = tables.read_sites(self.stations, names, columns=self.columns, reading=self.reading, keep=columns)
        return sites.set_index("station").loc[names["station"], columns].to_numpy(np.float64)

    def describe(self) -> Description:
        description = super().describe()
        state = {name: self._store[name].copy() for name in _SITE_FACTS[2:]} | {"read": self._store.meta["read"]}
        return dataclasses.replace(description, state=description.state | state)

    def add_sites(self, earlier: Description, own: Description, added: np.ndarray) -> dict[str, Any]:
        unknown = np.full(len(earlier.sites), np.nan)
        facts = {name: np.append(earlier.state.get(name, unknown), own.state[name][added]) for name in _SITE_FACTS[2:]}
        return super().add_sites(earlier, own, added) | facts

    def read(self, files: list[Path]) -> Samples:
        description = self.description
        facts, known = description.state.get("read", {}), description.sites
        table = self._as_trained() | {"learned": facts.get("learned"), "stations": list(known.names)}
        # The members may bear the target's name.
        options = self._options if self.observations is None else dataclasses.replace(self._options, observed=None)
        with Sources(listed(files, "--input"), options, [*self.members, *self.predictors], table=table) as sources:
            stations = Grid.of_stations(known.names, known.latitude, known.longitude)
            extraction = self._request.for_forecasting(
                sources, facts, stations, description.leads, "recent" in description.state
            )
            tasks = extraction.tasks()
            blocks = [extraction.block(*task) for task in tasks]
        tallies = [extraction.tally(block, *task) for block, task in zip(blocks, tasks, strict=True)]
        # That the latest forecasts have no observation yet is no news.
        for note in extraction.remarks([tally | {"known": 0, "both": 0} for tally in tallies], self.target):
            log.warning(note)
        arrays = {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}
        sites = self._new_sites(extraction.sites)
        arrays |= {name: sites[name].to_numpy(np.float64) for name in _SITE_FACTS}
        arrays["time"] = extraction.seconds.astype("datetime64[s]")
        arrays.setdefault("observed", np.full(np.delete(arrays["field_0"].shape, 2), np.nan))
        labels = {"variables": extraction.names, "stations": list(sites.index), "leads": extraction.leads}
        return self.unobserved(_archive(arrays, labels | {"step": extraction.step}))

    @functools.cached_property
    def _store(self) -> Store:
        trained = vars(self).get("description")
        request = dataclasses.replace(self._request, as_given=trained is not None and "read" not in trained.state)
        given = {name: self.init_args.get(name) for name in _READ_WITH}
        named = {name: plain(getattr(self, name)) for name in ("table", "observations", "stations")}
        files = {name: listed(source, name) for name, source in named.items() if source is not None}
        sources = [str(path) for paths in files.values() for path in paths]
        build = functools.partial(self._build, request, files)
        return prepare("ensemble", given | dataclasses.asdict(request), sources, build, self.cache, owner=self)

    def _build(self, request: Request, files: dict[str, list[Any]], draft: Draft) -> dict[str, Any]:
        wanted, beside = [*self.members, *self.predictors], list(filter(None, [request.weights]))
        options: dict[str, Any] = {"stations": files.get("stations"), "table": self._as_trained(), "beside": beside}
        with Sources(files["table"], self._options, wanted, files.get("observations", ()), **options) as sources:
            extraction, facts, notes = request.for_training(sources)
            sites, names = extraction.sites, extraction.sites.labels()
            altitude = np.full(len(sites), np.nan) if sites.altitude is None else sites.altitude
            heights = altitude - _ground(sources, sites)
            for name, values in zip(_SITE_FACTS, (sites.y, sites.x, altitude, heights), strict=True):
                draft.put(name, values if sites.on_sphere or name in _SITE_FACTS[2:] else values * np.nan)
            draft.put("time", extraction.seconds.astype("datetime64[s]"))
            for name, shape in extraction.shapes().items():
                draft.allocate(name, shape, np.float32 if name.startswith("field") else np.float64)
            # No file may be open when the workers are forked.
            sources.catalogue.close()
            tallies = draft.run("Extracting the forecasts", extraction.store, extraction.tasks())
        found = extraction.remarks(tallies, self.target)
        if not any(tally["both"] for tally in tallies):
            raise ExframeError(
                f"No forecast has an observation of '{self.target}'. Check that the stations are spelt alike, and "
                "that the observations' times are the forecasts' time plus lead."
            )
        if len(sites) > 1 and len(lost := np.flatnonzero(np.isnan(sites.y))):
            found.append(f"Station(s) {some(sites.labels(lost))} have no position, and so no neighbours. See stations.")
        for note in found:
            log.warning(note)
        if np.isfinite(heights).any():
            found.append(
                f"The stations lie {np.nanmin(heights):.0f} to {np.nanmax(heights):.0f} m above the model's ground."
            )
        variable = dataclasses.replace(extraction.pairings["observed"].variable, name=self.target)
        return {
            "variables": extraction.names,
            "stations": [ONE_SITE] if sites.names is None and len(sites) == 1 else names,
            "leads": extraction.leads,
            "step": extraction.step,
            "target": dataclasses.asdict(variable),
            "read": facts,
            "notes": [*notes, *found],
        }

    def _as_trained(self) -> dict[str, Any]:
        """The table reader's keywords. Format 1 found no time zone, bounds or unusual keys, and its models don't."""
        if (trained := vars(self).get("description")) is None or "read" in trained.state:
            return self._table
        given = {key: value for key, value in (self.reading or {}).items() if value is not None}
        return self._table | {"reading": {"timezone": "UTC", "time_bounds": False} | given, "forecasts": False}

    def _new_sites(self, grid: Grid) -> pd.DataFrame:
        """Facts for `read`: those of training, else the input's own, else those of the table of stations."""
        known, state = self.description.sites, self.description.state
        trained = {"lat": known.latitude, "lon": known.longitude} | {
            key: state.get(key, np.nan) for key in _SITE_FACTS[2:]
        }
        given = {"lat": grid.y, "lon": grid.x, "altitude": np.nan if grid.altitude is None else grid.altitude}
        sites = (
            pd.DataFrame(trained, list(known.names)).reindex(grid.labels()).fillna(pd.DataFrame(given, grid.labels()))
        )
        lacking = pd.DataFrame({"station": sites.index[sites["lat"].isna()].difference(known.names)})
        if len(lacking) and self.stations is not None:
            try:
                file = find(self.stations, "stations")
            except ExframeError:
                return sites
            sites = sites.fillna(
                tables.read_sites(file, lacking, columns=self.columns, reading=self.reading).set_index("station")
            )
        return sites


def _ground(sources: Sources, sites: Grid) -> np.ndarray | float:
    """The height of the model's ground at the sites, if its files have it."""
    if sites.altitude is None or (found := sources.catalogue.ground()) is None:
        return np.nan
    field, factor = found
    return field.read(np.zeros(1, dtype=np.intp), Places(sites).cells).values[0, 0] * factor


def _archive(arrays: Mapping[str, np.ndarray], meta: dict[str, Any]) -> Archive:
    latitude, longitude, altitude, height = (np.array(arrays[name]) for name in _SITE_FACTS)
    return Archive(
        time=np.array(arrays["time"]),
        leads=tuple(meta["leads"]),
        sites=Sites(tuple(meta["stations"]), latitude, longitude),
        fields={name: arrays[f"field_{index}"] for index, name in enumerate(meta["variables"])},
        observed=arrays["observed"],
        statics={"altitude": altitude, "height_difference": height},
        loss_weight=arrays.get("loss_weight"),
        step=meta["step"],
    )
