"""The MeteoNet datamodule."""

import dataclasses
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from exframe.errors import ExframeError, suggest

from ..stations import Stations
from ..stations.extras import Extra
from ..stations.gridded import GriddedForecasts
from ..stations.plan import Plan
from ..stations.record import Record
from ..stations.timeline import Timeline
from .archive import KINDS, Download
from .hourly import UNITS, read_hourly
from .selection import PaperPlanner, WithinTheDay

# Table 1 and section 3.1 of the paper, for each target.
_WIND = ["wind_speed", "wind_direction", "temperature"]
_INPUTS = {"wind_speed": _WIND, "precipitation": [*_WIND, "humidity", "precipitation"]}
_SURFACE, _ALOFT = ["t2m", "r", "u10", "v10", "msl"], ["t", "u", "v", "pres"]
_FIELDS = {
    "wind_speed": {"arome": _SURFACE, "arpege": _ALOFT},
    "precipitation": {"arome": [*_SURFACE, "d2m", "tp"], "arpege": [*_ALOFT, "w"]},
}
_MINIMUM_SAMPLES = {"wind_speed": 2000, "precipitation": 500}
_PATCH = {"arome": 11, "arpege": 5}
_ZONES = ("SE", "NW")


class MeteoNet(Stations):
    """MeteoNet (Larvor et al. 2020) as Baggio and Muzy (2026, section 3) use it; see docs/datasets/meteonet.md.

    Args:
        root: The folder that holds the downloads, packed or unpacked, at any depth.
        target: `wind_speed` or `precipitation`.
        zone: `SE` or `NW`.
        weather_models: Any of `arome` and `arpege`. By default both.
        delay: Hours from 00 UTC until the day's runs may be used. The paper uses them at once.
        minimum_samples: The samples in three years that a station needs, to be forecast. By default 2000 for wind
            and 500 for rain.
        inputs: The stations' variables that the model sees. By default the paper's.
        leads: In hours, below 24. By default 1 to 6.
        resolution: The step in which the target is reported: `auto`, a number, or 0 for none.
        thresholds: The events, as `{tail: [0.05]}` or `{values: [10, 15]}`, with `wet_only` and `strict`.
        split: By default `{days: [0.85, 0.1, 0.05]}`; or `{train_end: DAY, val_end: DAY}`.
        history: The hours in a sample.
        neighbours: How many of the nearest stations a sample holds.
        cache: The folder for prepared arrays. By default `$EXFRAME_CACHE`, or else `~/.cache/exframe`.
        batch_size: Samples in a batch, on each process.
        num_workers: Processes that cut batches. The result does not depend on it.
        rescale: The spread of a random factor on each training sample: `auto` for wind alone, a number, or 0 for none.
        window: The target's max, min, sum or mean over the hours that end at the lead, as `{hours: 6, of: max}`.
        weights: Case weights in the loss, as `{half_life: DAYS}`.
    """

    def __init__(
        self,
        root: str,
        target: str = "wind_speed",
        zone: str = "SE",
        weather_models: list[str] | None = None,
        delay: float = 0.0,
        minimum_samples: int | None = None,
        inputs: list[str] | None = None,
        leads: list[float] | None = None,
        resolution: float | str = "auto",
        thresholds: dict[str, Any] | None = None,
        split: dict[str, Any] | None = None,
        history: int = 7,
        neighbours: int = 10,
        cache: str | None = None,
        batch_size: int = 512,
        num_workers: int = 0,
        rescale: float | str = "auto",
        window: dict[str, Any] | None = None,
        weights: dict[str, Any] | None = None,
    ) -> None:
        self.zone = zone.upper()
        self.weather_models = list(KINDS) if weather_models is None else [name.lower() for name in weather_models]
        choices = {"target": _INPUTS, "zone": _ZONES, "weather_models": KINDS, "inputs": UNITS}
        for (key, known), given in zip(
            choices.items(), ([target], [self.zone], self.weather_models, inputs), strict=True
        ):
            for value in given or ():
                if value not in known:
                    raise ExframeError(f"data.{key}: MeteoNet has no '{value}'. {suggest(value, known)}")
        if not 0 <= delay < 24 - max(leads or [6]):
            raise ExframeError(
                "data.delay must be 0 or more, and with the last of data.leads add up to less than 24 h."
            )
        inputs = _INPUTS[target] if inputs is None else inputs
        speed = "wind_speed" if "wind_speed" in inputs else None
        super().__init__(
            str(root),
            target,
            inputs=inputs,
            leads=leads,
            resolution=resolution,
            thresholds=thresholds,
            split=split or {"days": [0.85, 0.1, 0.05]},
            history=history,
            neighbours=neighbours,
            directions={"wind_direction": speed} if "wind_direction" in inputs else {},
            cache=cache,
            batch_size=batch_size,
            num_workers=num_workers,
            rescale=rescale,
            window=window,
            weights=weights,
            sun=False,
        )
        self.archive, self.delay = Download(str(root), self.zone, cache), delay
        minimum = _MINIMUM_SAMPLES[target] if minimum_samples is None else minimum_samples
        self.planner = PaperPlanner(**vars(self.planner), minimum_samples=minimum)

    def sources(self) -> list[Path]:
        return self.archive.stations()

    def load(self, files: list[Path], grid: Timeline | int | None, trained: Plan | None = None) -> Record:
        # Files to forecast from are read once, so they leave nothing in the cache.
        with tempfile.TemporaryDirectory(prefix="exframe-", ignore_cleanup_errors=True) as folder:
            record = read_hourly(files, folder if trained else self.cache)
            variables = tuple(dict.fromkeys([*(self.inputs or ()), self.target]))
            values = record.values[..., [record.variables.index(name) for name in variables]]
            seconds, positions = np.array(record.seconds), np.array(record.positions)
        units = {name: UNITS[name] for name in variables}
        return dataclasses.replace(
            record, values=values, seconds=seconds, positions=positions, variables=variables, units=units
        )

    def extras(self) -> dict[str, Extra]:
        extras: dict[str, Extra] = {"day": WithinTheDay()}
        for name in self.weather_models:
            extras[name] = _Model(name, _FIELDS[self.target][name], self.delay, self.archive)
        return extras


class _Model(GriddedForecasts):
    """AROME or ARPEGE, whose files are found in the archive."""

    def __init__(self, name: str, variables: list[str], delay: float, archive: Download) -> None:
        setting = {"files": archive.root, "variables": variables, "patch": _PATCH[name], "delay": delay}
        setting |= {"accumulated": ["tp"] * ("tp" in variables), "max_age": 23, "whole_runs": True}
        super().__init__(name, setting, archive.cache)
        self.archive = archive
        self.kinds = [kind for kind in KINDS[name] if kind != "PRECIP" or "tp" in variables]

    def files(self) -> list[str]:
        return [str(path.resolve()) for path in self.archive.forecasts(self.settings.name, self.kinds)]
