"""The ERA5 datamodule."""

import functools
import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from exframe.data.datamodule import DataModule, Samples
from exframe.data.description import Description
from exframe.data.fields import Options
from exframe.data.fields.options import matching
from exframe.data.pairing.sources import listed
from exframe.data.split import PARTS
from exframe.data.store import Store
from exframe.data.variable import Variable
from exframe.errors import ExframeError, some, suggest
from exframe.settings import plain
from exframe.sphere.cube import Cube
from exframe.sphere.latlon import LatLon
from exframe.sphere.regrid import METHODS, Regridder

from .climatology import SeasonalCycle
from .cube_days import in_memory, prepared
from .daily import DailyMeans
from .maps import to_maps
from .reanalysis import Reanalysis
from .samples import CubeSamples, DayWindows
from .statistics import channels_in, describe
from .variables import MASK, NAMES, TABLE, usual_name

_SPELLINGS = {"level": "variables: [NAME:{value}]"}

log = logging.getLogger(__name__)


class ERA5(DataModule):
    """Daily means of global fields on the cube sphere. The target is the local anomaly of the 2 m temperature.

    Args:
        root: A WeatherBench 2 Zarr store, as a path or a URL; NetCDF or GRIB files, as a folder, a glob or a list;
            or a Dataset.
        variables: The inputs besides the temperature. By default those of the paper that `root` can give.
        levels: Pressure levels in hPa; by default 500 and 700.
        face_size: The cells along each face of the cube.
        regrid: The way to the cube: conservative, nearest, or a TempestRemap or ESMF weight file.
        regrid_back: The way back, for the maps. By default as `regrid`, or conservative if that is a file.
        time_step: The hours between the input days, a multiple of 24.
        history: The number of input days, the issue day included.
        leads: In hours, multiples of 24. By default 1 to 12 time steps.
        harmonics: The annual harmonics of each cell's climatological mean and variance. By default 1 to 3, by
            cross-validation between the training years.
        score_every: Validate and test on every so-many-th issue day. Scoring holds all its cases in memory.
        cache: The folder for the prepared store. By default $EXFRAME_CACHE, or else ~/.cache/exframe.
        thresholds: `{tail: [0.1]}` for anomalies above the normal quantile 0.9, or `{values: [2]}` in deviations.
            With `below`, the events are cold.
        split: `{train_end: DAY, val_end: DAY}`. With `train_start` and `test_end`, only the days between are read.
        batch_size: Issue days in a batch, on each process.
        num_workers: Processes that cut batches.
        kinds: What a variable is, where its file does not say: rain, speed, direction, temperature or other.
        accumulated: The variables that are totals since 00 UTC. An empty list says that none is.
        periods: By variable, the hours that each value covers, where its file does not say.
        columns: The roles of dimensions with unusual names, as `{ours: theirs}`.
    """

    fitted_settings = (
        *DataModule.fitted_settings,
        "variables",
        "levels",
        "face_size",
        "time_step",
        "history",
        "harmonics",
    )

    def __init__(
        self,
        root: str | list[str],
        variables: list[str] | None = None,
        levels: list[float] | None = None,
        face_size: int = 48,
        regrid: str = "conservative",
        regrid_back: str | None = None,
        time_step: int = 24,
        history: int = 4,
        leads: list[int] | None = None,
        harmonics: int | None = None,
        score_every: int = 1,
        cache: str | None = None,
        thresholds: dict[str, Any] | None = None,
        split: dict[str, Any] | None = None,
        batch_size: int = 8,
        num_workers: int = 0,
        kinds: dict[str, str] | None = None,
        accumulated: list[str] | None = None,
        periods: dict[str, float] | None = None,
        columns: dict[str, str] | None = None,
    ) -> None:
        super().__init__(thresholds, split, batch_size, num_workers)
        self.root, self.cache, self.cube = root, cache, Cube(face_size)
        self.variables = None if variables is None else [usual_name(name) for name in variables]
        self.levels = [500.0, 700.0] if levels is None else list(dict.fromkeys(map(float, levels)))
        self.regrid, self.regrid_back = str(regrid), regrid_back and str(regrid_back)
        self.time_step, self.history, self.harmonics, self.score_every = time_step, history, harmonics, score_every
        self.leads = [time_step * step for step in range(1, 13)] if leads is None else sorted(set(leads))
        for key, hours in {"time_step": [time_step], "leads": self.leads}.items():
            if not hours or any(value <= 0 or value % 24 for value in hours):
                raise ExframeError(
                    f"data.{key} is {some(hours) or 'empty'}. Give hours that make whole days: 24, 48..."
                )
        if min(history, score_every, (harmonics or 0) + 1) < 1:
            raise ExframeError("data.history and data.score_every must be at least 1, and data.harmonics at least 0.")
        if self.thresholds.wet_only or self.thresholds.columns or len(self.thresholds.return_periods):
            raise ExframeError("ERA5's anomalies have no wet_only, columns or return_periods. Use tail or values.")
        self.options = Options(columns or {}, None, kinds, accumulated, periods, spellings=_SPELLINGS)
        known = [*NAMES, *(name.partition(":")[0] for name in variables or ())]
        for key in ("kinds", "accumulated", "periods"):
            for name in (name for name in getattr(self.options, key) or () if not matching(name, known)):
                raise ExframeError(f"data.{key} names '{name}', which is not in data.variables. {suggest(name, known)}")
        self._new_grid: Regridder | None = None

    @functools.cached_property
    def store(self) -> Store:
        """The prepared daily fields."""
        _require_method("regrid", self.regrid)
        _require_method("regrid_back", self.regrid_back)
        period = self.split.dates.get("train_start"), self.split.dates.get("test_end")
        files, trained = list(map(str, listed(plain(self.root), "root"))), vars(self).get("description")
        as_given = trained is not None and "variables" not in trained.state
        settings = self.variables, self.levels, self.cube.size, self.regrid, period, self.cache
        return prepared(files, *settings, self.options, as_given)

    def describe(self) -> Description:
        description = describe(
            self.store,
            self.cube,
            self.split.fit(self.store["days"]),
            self.thresholds,
            harmonics=self.harmonics,
            history=self.history,
            time_step=self.time_step,
            leads=self.leads,
        )
        grid = self.store["latitude"], self.store["longitude"]
        if weights := Regridder(*grid, self.cube.size, self.regrid, self.regrid_back).file_weights():
            description.state["weights"] = weights
        for note in self._notes(description):
            log.info(note)
        return description

    def select(self, part: str) -> Samples:
        windows, code = self._windows(self.description), PARTS.index(part)
        parts = self.description.partition.of(windows.days)
        allowed = (windows.targets >= 0) & (parts[windows.targets] == code)
        chosen = np.flatnonzero(
            (parts == code) & windows.complete() & (parts[windows.history] <= code).all(axis=1) & allowed.any(axis=1)
        )
        if not len(chosen) and (parts == code).any():
            raise ExframeError(
                f"No day of the {part} part has {self.history} input days {self.time_step} hours apart and a target. "
                f"The days are mostly {_spacing(windows.days)} hours apart: check data.time_step and data.split."
            )
        return CubeSamples(self.description, windows, chosen[:: self.score_every if code else 1], allowed)

    def read(self, files: list[Path]) -> Samples:
        state = self.description.state
        trained = state.get("variables")
        archive = Reanalysis(listed(files, "--input"), self.options, self.variables or (), trained, trained is None)
        with archive.catalogue:
            daily = DailyMeans(archive, channels_in(state), state["clock"])
            self._new_grid = self._regridder(*daily.grid.given)
            arrays = in_memory(daily, self._new_grid)
        windows = DayWindows(arrays, list(range(len(daily.channels))), self.description)
        if not windows.complete().any():
            whole = windows.days[windows.present.all(axis=1)]
            gaps = [name for name, present in zip(daily.channels, windows.present.T, strict=True) if not present.all()]
            raise ExframeError(
                f"A forecast needs {self.history} whole days, {self.time_step} hours apart, but the input has "
                f"{some(whole) or 'none'}{f' ({some(gaps)} with gaps)' if gaps else ''}. Add the days before."
            )
        _check_like_training(arrays, daily.clock, state)
        if windows.days[windows.complete()][-1] < (last := daily.last_day):
            log.warning("There is no forecast from %s, the input's last day: it or a day before is incomplete.", last)
        return CubeSamples(self.description, windows, np.flatnonzero(windows.complete()))

    def arrange(self, forecasts: xr.Dataset) -> xr.Dataset:
        state = self.description.state
        regridder = self._new_grid or self._regridder(state["latitude"], state["longitude"])
        return to_maps(forecasts, regridder, SeasonalCycle(**state["climatology"]), self.description.events.below)

    def notes(self) -> list[str]:
        return self._notes(self.description)

    def _regridder(self, latitude: np.ndarray, longitude: np.ndarray) -> Regridder:
        state = self.description.state
        regridder = Regridder(latitude, longitude, self.description.layout["face_size"], self.regrid, self.regrid_back)
        if regridder.grid.matches(LatLon(state["latitude"], state["longitude"])):
            regridder.adopt(state.get("weights", {}))
        return regridder

    def _windows(self, description: Description) -> DayWindows:
        stored, wanted = channels_in(self.store.meta), channels_in(description.state)
        if absent := [channel for channel in wanted if channel not in stored]:
            raise ExframeError(f"The model was trained with {some(absent)}, which data.root lacks. Add the files.")
        return DayWindows(self.store, [stored.index(channel) for channel in wanted], description)

    def _notes(self, description: Description) -> list[str]:
        meta, windows = self.store.meta, self._windows(description)
        channels, days = channels_in(description.state), windows.days
        notes = [
            f"Daily means of {some(channels, 30)} on {len(days):,} days from {days[0]} to {days[-1]}, "
            f"on a cube of 6 x {self.cube.size} x {self.cube.size} cells."
        ]
        notes += [str(Variable.from_dict(variable)) for variable in meta.get("variables", {}).values()]
        notes.append(f"The climatology has {len(description.state['climatology']['mean']) // 2} annual harmonic(s).")
        used = {channel.variable for channel in channels} | ({MASK} if "mask" in self.store else set())
        if self.variables is None and (absent := [name for name in TABLE if name not in used]):
            notes.append(f"Of the paper's inputs, the files lack {some(absent, 10)}.")
        if meta["derived"]:
            notes.append(f"Derived from the wind's components: {some(meta['derived'], 10)}.")
        if meta["partial_days"]:
            notes.append(f"{meta['partial_days']:,} day(s) are left out because they lack some of the day's times.")
        for channel, count in zip(channels, (~windows.present).sum(axis=0), strict=True):
            notes += [f"{channel} is absent or has missing values on {count:,} day(s)."] if count else []
        if dropped := int((~windows.complete()).sum()):
            notes.append(
                f"{dropped:,} issue day(s) are left out because they lack one of the {self.history} input days."
            )
        if len(self.thresholds.tail):
            notes.append("Anomalies are in local standard deviations, and a tail is that of the standard normal law.")
        if self.score_every > 1:
            notes.append(f"One issue day in {self.score_every} is used for validation and testing.")
        return notes


def _require_method(key: str, method: str | None) -> None:
    if method and method not in METHODS and not Path(method).expanduser().is_file():
        raise ExframeError(f"data.{key} is '{method}'. Give {' or '.join(METHODS)}, or a weight file that exists.")


def _spacing(days: np.ndarray) -> int:
    return 24 * int(np.bincount(np.diff(days).astype(np.int64)).argmax())


def _check_like_training(
    arrays: Mapping[str, np.ndarray], clock: Mapping[str, list[int]], state: Mapping[str, Any]
) -> None:
    """Refuse fields that must be in other units, and warn of daily means that were made otherwise."""
    mean, square = np.nanmean(np.where(np.isfinite(arrays["moments"]), arrays["moments"], np.nan), axis=0).T
    for index, channel in enumerate(channels_in(state)):
        centre, scale, deviation = state["centre"][index], state["scale"][index], abs(square - mean**2)[index] ** 0.5
        if abs(mean[index] - centre) > 4 * scale or deviation > 20 * scale:
            raise ExframeError(
                f"{channel} has a global mean of {mean[index]:.4g} and a deviation of {deviation:.4g}, against "
                f"{centre:.4g} and {scale:.4g} in training. Check its units."
            )
    if other := [name for name, seconds in clock.items() if list(state["clock"][name]) != seconds]:
        hours = (some((f"{second / 3600:g}" for second in times[other[0]]), 4) for times in (clock, state["clock"]))
        log.warning("The daily means of %s come from the hours %s, but in training from %s.", some(other, 3), *hours)
