"""EUPPBench, set up as in Bülte et al. (2025)."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from exframe.data.datamodule import Samples
from exframe.data.store import prepare
from exframe.data.variable import Variable
from exframe.errors import ExframeError, some, suggest

from ..ensembles.archive import Archive
from ..ensembles.base import EnsembleDataModule
from .stores import COUNTRIES, GROUP_OF, TARGETS, Stores

_PAPER_VARIABLES = tuple(name for name in GROUP_OF if name not in ("cin", "r"))
_PAPER_SPLIT = {"train_end": "2013-12-31", "val_fraction": 0.1}


class EUPPBench(EnsembleDataModule):
    """ECMWF's ensemble at 122 European stations (Demaeyer et al. 2023), at one lead.

    It trains on the 11-member reforecasts. The set `test` is the 51-member forecasts of 2017 and 2018, and the set
    `reforecasts` is the reforecasts after the training period.

    Args:
        root: The folder that EUPPBench-stations.zip unpacks to, or the one above it.
        lead: Hours ahead: 6, 12, ... 120.
        target: tp6 (rain in mm in 6 hours), p10fg6 (gust), t2m, tcc or vis.
        variables: The forecast variables to use besides the target. By default the paper's: all but cin and r.
        countries: Any of austria, belgium, france, germany and netherlands. By default all.
        transform: How the target's members are given to the network: none, sqrt, log, or auto (sqrt for rain).
        station_bias: Whether the network is told each station's mean error in training.
        resolution: The step in which the target is reported: auto, a number, or 0 for none.
        thresholds: The events, as `{tail: [0.05]}` or `{values: [10, 15]}`, with `wet_only`, `strict`, `below`.
        split: By default the paper's: training to the end of 2013, with a random tenth of it for validation.
        cache: The folder for the prepared arrays. By default `$EXFRAME_CACHE`, or else `~/.cache/exframe`.
        batch_size: Issue times in a batch, on each process. By default it suits the size of the data.
        num_workers: Processes that cut batches. The result does not depend on it.
    """

    def __init__(
        self,
        root: str,
        lead: int = 24,
        target: str = "tp6",
        variables: list[str] | None = None,
        countries: list[str] | None = None,
        transform: str = "auto",
        station_bias: bool = True,
        resolution: float | str = "auto",
        thresholds: dict[str, Any] | None = None,
        split: dict[str, Any] | None = None,
        cache: str | None = None,
        batch_size: int | None = None,
        num_workers: int = 0,
    ) -> None:
        split = split or _PAPER_SPLIT
        super().__init__(target, transform, station_bias, resolution, thresholds, split, batch_size, num_workers)
        self.root, self.lead, self.cache = root, lead, cache
        self.variables = tuple(dict.fromkeys([target, *(_PAPER_VARIABLES if variables is None else variables)]))
        self.countries = tuple(dict.fromkeys(country.lower() for country in countries or COUNTRIES))
        choices = ("target", [target], TARGETS), ("variables", self.variables, GROUP_OF)
        for setting, names, known in (*choices, ("countries", self.countries, COUNTRIES)):
            for name in names:
                if name not in known:
                    raise ExframeError(f"data.{setting}: EUPPBench has no '{name}'. {suggest(name, known)}")
        self._archives: dict[str, Archive] = {}

    def test_sets(self) -> tuple[str, ...]:
        return ("test", "reforecasts")

    def target_variable(self) -> Variable:
        return TARGETS[self.target]

    def archive(self, part: str) -> Archive:
        kind = "forecasts" if part == "test" else "reforecasts"
        if kind not in self._archives:
            stores = self._stores(Path(self.root).expanduser(), kind)
            settings = {**dataclasses.asdict(stores), "folder": None}
            prepared = prepare("euppbench", settings, stores.paths(), stores.build, self.cache, owner=self)
            self._archives[kind] = stores.as_archive(prepared)
        return self._archives[kind]

    def read(self, files: list[Path]) -> Samples:
        """Forecast from a folder of `stations_ensemble_forecasts_*` stores. It needs no observations."""
        if len(files) > 1 or not files[0].is_dir() or files[0].suffix == ".zarr":
            raise ExframeError("EUPPBench forecasts from several stores at once. Give the one folder that holds them.")
        stores = dataclasses.replace(self._stores(files[0], "forecasts"), observed=False)
        present = tuple(name for name in self.countries if any(stores.folder.glob(f"*_forecasts_*_{name}.zarr")))
        stores = dataclasses.replace(stores, countries=present or self.countries)
        stores.paths()
        return self.unobserved(stores.as_archive(stores.load()))

    def notes(self) -> list[str]:
        archive = self.archive("train")
        missing = np.isnan(archive.observed)
        notes = [f"{missing.mean():.1%} of the reforecasts have no observation, and are neither trained on nor scored."]
        if silent := [name for name, gaps in zip(archive.sites.names, missing.all((0, 2)), strict=True) if gaps]:
            notes.append(f"Stations {some(silent)} never report {self.target}. Their forecasts still serve as inputs.")
        return notes

    def _stores(self, folder: Path, kind: str) -> Stores:
        inner = folder / "EUPPBench-stations"
        return Stores(inner if inner.is_dir() else folder, kind, self.countries, self.variables, self.lead)
