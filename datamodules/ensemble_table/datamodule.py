"""The user's own ensemble forecasts and observations."""

import dataclasses
import functools
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from exframe.data import quality, tables
from exframe.data.datamodule import Samples
from exframe.data.description import Description, Sites
from exframe.data.store import Store, cached
from exframe.errors import ExframeError, some
from exframe.files import Source, find

from ..ensembles.archive import Archive
from ..ensembles.base import EnsembleDataModule
from .arranging import MEMBERS, Grid, present, remarks, variable_columns

_POSITION = ["lat", "lon", "altitude"]
_ONE_SITE = "site"
# The settings that the prepared arrays depend on.
_READ_WITH = (
    *("table", "target", "members", "predictors", "leads", "observations", "stations", "columns", "reading"),
    *("missing_values", "valid_range", "units"),
)
log = logging.getLogger(__name__)


class EnsembleTable(EnsembleDataModule):
    """Ensemble forecasts at stations, from tables, NetCDF or Zarr.

    A row is a `time` of issue, with a `station` and a `lead` in hours if there are several. The members are columns,
    or rows told apart by `member`, or a dimension. Dates may be irregular, and stations and members absent.

    Args:
        table: A file, glob or list of files.
        target: The column or variable with the observations.
        members: The forecasts of the target: column names or globs, or the one variable that has a member dimension.
        predictors: Other forecast variables. Each entry is a name or glob that stands for one column, or for one
            column for each member.
        leads: The leads to use, in hours. By default all.
        observations: Files with `station`, `time` and the target, if the table does not hold it. They are matched
            to the forecasts by valid time.
        stations: A table of station, lat, lon and altitude, if the table does not hold them.
        columns: New names for columns, as `{ours: theirs}`.
        reading: How the files are written, where that is ambiguous: encoding, decimal, day_first, timezone, ...
        missing_values: Codes for missing: a list, or lists by column name or glob.
        valid_range: `[low, high]` by column name or glob. Other values count as missing.
        units: `UNIT` or `FROM -> TO`, by column name or glob. The members must end up in the target's unit.
        transform: How the members are given to the network: none, sqrt, log, or auto (sqrt for rain).
        station_bias: Whether the network is told each station's mean error in training.
        resolution: The step in which the target is reported: auto, a number, or 0 for none.
        thresholds: The events, as `{tail: [0.05]}` or `{values: [10, 15]}`, with `wet_only` and `strict`.
        split: `{train_end: DAY, val_end: DAY}` or `{days: [0.85, 0.1, 0.05]}`. By default 70, 15 and 15 % in order.
        cache: The folder for the prepared arrays. By default `$EXFRAME_CACHE`, or else `~/.cache/exframe`.
        batch_size: Issue times in a batch, on each process. By default it suits the size of the data.
        num_workers: Processes that cut batches. The result does not depend on it.
    """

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
    ) -> None:
        target = tables.normal_name(target)
        super().__init__(target, transform, station_bias, resolution, thresholds, split, batch_size, num_workers)
        if not members:
            raise ExframeError("data.members is empty. Name the members' columns, as in ['fc_*'].")
        self.members = [members] if isinstance(members, str) else list(members)
        self.table, self.observations, self.stations, self.cache = table, observations, stations, cache
        self.predictors, self.leads, self.reading = list(predictors or ()), leads, reading
        self.columns = {tables.normal_name(ours): theirs for ours, theirs in (columns or {}).items()}
        self._screening: dict[str, Any] = {"missing_values": missing_values, "valid_range": valid_range, "units": units}

    def archive(self, part: str) -> Archive:
        return _archive(self._store, self._store.meta)

    def target_units(self) -> str:
        return self._store.meta["units"]

    def notes(self) -> list[str]:
        return self._store.meta["notes"]

    def describe(self) -> Description:
        description = super().describe()
        return dataclasses.replace(description, state={**description.state, "altitude": self._store["altitude"].copy()})

    def read(self, files: list[Path]) -> Samples:
        known = self.description.sites
        frame = self._read(files, "--input", ["time", *self.predictors], known.names)
        members = present(frame, self.members) or self.members
        if absent := [name for name in self.members if name not in members]:
            log.warning("The input lacks the member(s) %s. The forecast uses the others.", some(absent))
        if "station" not in frame:
            if len(known) > 1:
                raise ExframeError(f"{files[0]} has no station column, but the model knows {len(known)}. Add one.")
            frame["station"] = known.names[0]
        if np.isnan(self.description.leads[0]) and "lead" in frame:
            if frame["lead"].nunique() > 1:
                raise ExframeError(f"{files[0]} has several leads, but the model was trained without. Keep just one.")
            frame = frame.drop(columns="lead")
        if "lead" not in frame and len(self.description.leads) == 1:
            frame["lead"] = self.description.leads[0]
        _, arrays, meta = self._arrange(frame, members, self._new_sites(frame), self.description.leads, training=False)
        arrays["observed"] = np.full(np.delete(arrays["field_0"].shape, 2), np.nan)
        archive = _archive(arrays, meta)
        for note in remarks(archive.fields, archive.observed, self.target):
            log.warning(note)
        return self.unobserved(archive)

    @functools.cached_property
    def _store(self) -> Store:
        named = {"table": self.table, "observations": self.observations, "stations": self.stations}
        sources = [path for setting, source in named.items() if source for path in find(source, setting)]
        settings = {name: self.init_args.get(name) for name in _READ_WITH}
        return cached("ensemble", {**settings, "revision": 1}, sources, self._build, self.cache)

    def _build(self) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        wanted = ["time", *([] if self.observations else [self.target]), *self.members, *self.predictors]
        frame = self._read(self.table, "table", wanted)
        sites = tables.read_sites(self.stations, frame, columns=self.columns, reading=self.reading)
        reports, notes = self._reports(frame, sites) if self.observations else (None, [])
        if "station" not in frame:
            frame["station"] = _ONE_SITE
        if "lead" not in frame and not self.leads:
            frame["lead"] = np.nan
        leads = sorted(set(self.leads or ())) or np.unique(frame["lead"].dropna()).tolist() or [np.nan]
        grid, arrays, meta = self._arrange(frame, self.members, sites, leads, training=True)
        arrays["observed"] = grid.observed(self.target) if reports is None else grid.looked_up(reports, self.target)
        archive = _archive(arrays, meta)
        if not np.isfinite(archive.observed).any():
            raise ExframeError(
                f"No forecast has an observation of '{self.target}'. Check that the stations are spelt alike, and "
                "that the observations' times are the forecasts' time plus lead."
            )
        for note in (found := remarks(archive.fields, archive.observed, self.target)):
            log.warning(note)
        meta["notes"] += [*sites.attrs["notes"], *notes, *found]
        meta["units"] = (grid.frame if reports is None else reports).attrs["units"].get(self.target, "")
        return arrays, meta

    def _read(self, source: Source, setting: str, require: list[str], stations: Sequence[str] = ()) -> pd.DataFrame:
        options: dict[str, Any] = {"columns": self.columns, "reading": self.reading, "unique": True}
        return tables.read_table(source, setting, require=require, keep=self.members, stations=stations, **options)

    def _reports(self, frame: pd.DataFrame, sites: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
        """The table of observations, screened."""
        reports = tables.read_table(
            self.observations or (),
            columns={ours: theirs for ours, theirs in self.columns.items() if ours not in ("lead", "member")},
            require=["time", self.target, *(["station"] if len(sites) > 1 else [])],
            reading=self.reading,
            keep=(),
            unique=True,
            stations=list(sites["station"]),
        )
        if "station" not in reports or ("station" not in frame and reports["station"].nunique() == 1):
            reports["station"] = sites["station"].iloc[0]
        if "lead" in reports or "member" in reports:
            raise ExframeError("observations has a lead or member column. Give one row for each station and time.")
        # A setting may name a column of either table.
        frame.attrs["columns"] = [*frame.attrs["columns"], *reports.attrs["columns"]]
        return quality.screen(reports, [self.target], **self._screening, strict=False)

    def _arrange(
        self, frame: pd.DataFrame, members: list[str], sites: pd.DataFrame, leads: Sequence[float], training: bool
    ) -> tuple[Grid, dict[str, np.ndarray], dict[str, Any]]:
        """Screen the forecasts at these leads and put them into arrays."""
        groups = variable_columns(frame, members, self.predictors, self.target, bool(self.observations))
        screened = [column for columns in groups.values() for column in columns]
        screened += [self.target] if training and not self.observations else []
        frame, notes = quality.screen(_at_leads(frame, leads, training), screened, **self._screening, strict=training)
        grid = Grid(frame, list(sites["station"]), leads)
        arrays = {f"field_{index}": grid.field(columns) for index, columns in enumerate(groups.values())}
        if not np.isfinite(arrays["field_0"]).any():
            raise ExframeError(f"The members ({some(groups[MEMBERS])}) have no values. Check members and the files.")
        arrays |= {name: sites[name].to_numpy(np.float64) for name in _POSITION} | {"time": grid.time}
        notes.insert(0, f"{arrays['field_0'].shape[2]} member(s), from {some(groups[MEMBERS], 60)}.")
        if len(sites) > 1 and len(lost := sites["station"][sites["lat"].isna() | sites["lon"].isna()]):
            notes.append(f"Station(s) {some(lost)} have no position, and so no neighbours. See the stations setting.")
            log.warning(notes[-1])
        labels = {"variables": list(groups), "stations": list(sites["station"]), "leads": list(map(float, leads))}
        return grid, arrays, {**labels, "notes": notes}

    def _new_sites(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Positions for `read`: those of training, else the input's own, else those of the table of stations."""
        known = self.description.sites
        trained = {"lat": known.latitude, "lon": known.longitude, "altitude": self.description.state["altitude"]}
        own = tables.read_sites(None, frame).set_index("station")
        sites = pd.DataFrame(trained, list(known.names)).reindex(own.index).fillna(own)
        lacking = frame["station"].isin(sites.index[sites["lat"].isna()].difference(known.names))
        if lacking.any() and self.stations and Path(self.stations).expanduser().exists():
            listed = tables.read_sites(self.stations, frame[lacking], columns=self.columns, reading=self.reading)
            sites = sites.fillna(listed.set_index("station"))
        return sites.reset_index()


def _at_leads(frame: pd.DataFrame, leads: Sequence[float], all_needed: bool) -> pd.DataFrame:
    """The rows at these leads."""
    if "lead" not in frame:
        raise ExframeError(f"{some(frame.attrs['files'], 2)} has no lead. Name it with columns: {{lead: NAME}}.")
    kept, found = frame["lead"].isin(leads), np.unique(frame["lead"])
    absent = [f"{lead:g}" for lead in leads if lead not in found and not np.isnan(lead)]
    if not kept.any() or (absent and all_needed):
        raise ExframeError(f"The data lacks the lead(s) {some(absent)} h. It has {some(found, 10)}; see data.leads.")
    if absent:
        log.warning("The input lacks the lead(s) %s h. They stay empty, and the others may suffer.", some(absent))
    if not all_needed and not kept.all():
        log.warning("The model was not trained for the lead(s) %s h.", some(np.unique(frame["lead"][~kept])))
    if unknown := (frame["lead"].isna() & ~kept).sum():
        log.warning("Dropped %d row(s) without a lead.", unknown)
    return frame if kept.all() else frame[kept].reset_index(drop=True)


def _archive(arrays: Any, meta: dict[str, Any]) -> Archive:
    latitude, longitude, altitude = (np.array(arrays[name]) for name in _POSITION)
    return Archive(
        time=np.array(arrays["time"]),
        leads=tuple(meta["leads"]),
        sites=Sites(tuple(meta["stations"]), latitude, longitude),
        fields={name: arrays[f"field_{index}"] for index, name in enumerate(meta["variables"])},
        observed=arrays["observed"],
        statics={"altitude": altitude},
    )
