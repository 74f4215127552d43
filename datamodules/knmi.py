"""KNMI's hourly station files, as it publishes them: `uurgeg_<station>_<decade>.zip`."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from exframe.data import tables
from exframe.errors import ExframeError, suggest

from .stations import Stations
from .stations.plan import Plan
from .stations.record import Record
from .stations.timeline import HOUR, Timeline


class Column(NamedTuple):
    """KNMI's name for a variable, its integers for each unit, and that unit."""

    name: str
    factor: int
    units: str


VARIABLES = {
    "wind_speed": Column("fh", 10, "m/s"),
    "wind_direction": Column("dd", 1, "degree"),
    "gust": Column("fx", 10, "m/s"),
    "temperature": Column("t", 10, "degC"),
    "dew_point": Column("td", 10, "degC"),
    "humidity": Column("u", 1, "%"),
    "pressure": Column("p", 10, "hPa"),
    "precipitation": Column("rh", 10, "mm"),
}
_FILES = "uurgeg_*"


class KNMI(Stations):
    """Hourly observations of the Royal Netherlands Meteorological Institute; see docs/datasets/knmi.md.

    Args:
        root: The folder that holds the `uurgeg` files, zipped or not, at any depth.
        target: wind_speed, gust, precipitation, temperature, dew_point, humidity or pressure.
        stations: A table of station, lat, lon and altitude. By default `stations.csv` in `root`, if it is there.
        inputs: The variables that the model sees. By default all, with wind_direction.
        leads: In hours. By default 1 to 6.
        resolution: The step in which the target is reported: `auto`, a number, or 0 for none.
        thresholds: The events, as `{tail: [0.05]}` or `{values: [10, 15]}`, with `wet_only` and `strict`.
        split: `{train_end: DAY, val_end: DAY}` or `{days: [0.85, 0.1, 0.05]}`. By default 70, 15 and 15 % in order.
        history: The hours in a sample.
        neighbours: How many of the nearest stations a sample holds.
        minimum_cases: A station with fewer training values of the target is not forecast.
        forecasts: Gridded forecasts by the weather model's name; see docs/weather-models.md.
        cache: The folder for prepared arrays. By default `$EXFRAME_CACHE`, or else `~/.cache/exframe`.
        batch_size: Samples in a batch, on each process.
        num_workers: Processes that cut batches. The result does not depend on it.
        rescale: The spread of a random factor on each training sample: `auto` for wind alone, a number, or 0 for none.
        window: The target's max, min, sum or mean over the hours that end at the lead, as `{hours: 6, of: max}`.
        weights: Case weights in the loss, as `{half_life: DAYS}`.
        sun: Whether the sun's height at the station is an input.
    """

    def __init__(
        self,
        root: str,
        target: str = "wind_speed",
        stations: str | None = None,
        inputs: list[str] | None = None,
        leads: list[float] | None = None,
        resolution: float | str = "auto",
        thresholds: dict[str, Any] | None = None,
        split: dict[str, Any] | None = None,
        history: int = 7,
        neighbours: int = 10,
        minimum_cases: int = 1,
        forecasts: dict[str, dict[str, Any]] | None = None,
        cache: str | None = None,
        batch_size: int = 512,
        num_workers: int = 0,
        rescale: float | str = "auto",
        window: dict[str, Any] | None = None,
        weights: dict[str, Any] | None = None,
        sun: bool = True,
    ) -> None:
        for key, name in [("target", target), *(("inputs", name) for name in inputs or ())]:
            if name not in VARIABLES:
                raise ExframeError(f"data.{key}: KNMI has no variable '{name}'. {suggest(name, VARIABLES)}")
        super().__init__(
            str(root),
            target,
            stations,
            inputs=inputs,
            leads=leads,
            resolution=resolution,
            thresholds=thresholds,
            split=split,
            history=history,
            neighbours=neighbours,
            minimum_cases=minimum_cases,
            forecasts=forecasts,
            cache=cache,
            batch_size=batch_size,
            num_workers=num_workers,
            rescale=rescale,
            window=window,
            weights=weights,
            sun=sun,
        )
        self.root = Path(root).expanduser()

    def sources(self) -> list[Path]:
        files = sorted(path for path in self.root.rglob(_FILES) if path.suffix.lower() in (".zip", ".txt"))
        if not files:
            raise ExframeError(
                f"data.root: {self.root.absolute()} holds no uurgeg_<station>_<decade>.zip. Download them from "
                "https://www.knmi.nl/nederland-nu/klimatologie/uurgegevens, or correct the path."
            )
        return files

    def positions(self) -> str | None:
        beside = self.root / "stations.csv"
        return self.stations or (str(beside) if beside.exists() else None)

    def load(self, files: list[Path], grid: Timeline | int | None, trained: Plan | None = None) -> Record:
        if trained and {column.name for column in VARIABLES.values()}.isdisjoint(tables.column_names(files[0])):
            return super().load(files, grid, trained)
        inputs = trained.reported if trained else self.inputs or VARIABLES
        names = list(dict.fromkeys([*inputs, self.target]))
        # One station's files at a time, which takes a fiftieth of the memory.
        groups: dict[str, list[Path]] = {}
        for path in files:
            groups.setdefault("" if trained else path.stem.split("_")[1], []).append(path)
        series: dict[str, tuple[np.ndarray, np.ndarray]] = {}
        for paths in groups.values():
            for station, rows in read_knmi(paths, names).groupby("station"):
                if station in series:
                    raise ExframeError(
                        f"{paths[0]} holds station {station}, as does a file of another name. Remove one."
                    )
                seconds = rows["time"].to_numpy().astype("datetime64[s]").astype(np.int64)
                series[str(station)] = seconds, rows[names].to_numpy(np.float32)
        sites = tables.read_sites(None if trained else self.positions(), pd.DataFrame({"station": list(series)}))
        record = Record.from_series(series, names, sites, Timeline(HOUR, 0))
        return dataclasses.replace(record, units={name: VARIABLES[name].units for name in names})


def read_knmi(files: Sequence[Path], names: Sequence[str]) -> pd.DataFrame:
    """KNMI's files as a table of station, time (the hour's end in UTC) and the named variables, in their units."""
    theirs = [VARIABLES[name].name for name in names]
    raw = tables.read_table(files, "KNMI", require=("station", "time", *theirs), keep=())
    table = raw[["station", "time"]].copy()
    for name, column in zip(names, theirs, strict=True):
        values = raw[column].astype(np.float64)
        if name == "wind_direction":
            # 0 is calm, 990 is variable, and a few reports are above 360.
            values = values.where((values > 0) & (values <= 360))
        elif name == "precipitation":
            # -1 is a trace, below 0.05 mm.
            values = values.mask(values == -1, 0)
        table[name] = values / VARIABLES[name].factor
    return table
