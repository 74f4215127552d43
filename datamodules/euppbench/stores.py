"""The Zarr stores of EUPPBench v1.0 (Demaeyer et al. 2023): their names and quirks, one lead at a time."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from exframe.data.description import Sites
from exframe.data.drafts import Draft
from exframe.data.fields import Catalogue, Field, Grid, Options
from exframe.data.fields.part import HOUR
from exframe.data.pairing import Places
from exframe.data.variable import Variable
from exframe.errors import ExframeError, some

from ..ensembles.archive import Archive

COUNTRIES = ("austria", "belgium", "france", "germany", "netherlands")
_GROUPS = {
    "surface": "cape cin sd stl1 swvl1 t2m tcc tcw tcwv u10 u100 v10 v100 vis",
    "surface_postprocessed": "cp6 mn2t6 mx2t6 p10fg6 slhf6 sshf6 ssr6 ssrd6 str6 strd6 tp6",
    "pressure_500": "z",
    "pressure_700": "q u v",
    "pressure_850": "r t",
}
GROUP_OF = {variable: group for group, variables in _GROUPS.items() for variable in variables.split()}
_DOCUMENTED = ("EUPPBench's documentation",)
TARGETS = {
    "tp6": Variable("tp6", "rain", "mm", 0.0, None, "sum", 6.0, _DOCUMENTED),
    "p10fg6": Variable("p10fg6", "speed", "m s-1", 0.0, None, "max", 6.0, _DOCUMENTED),
    "t2m": Variable("t2m", "temperature", "K", None, None, "instant", None, _DOCUMENTED),
    "tcc": Variable("tcc", "other", "1", 0.0, 1.0, "instant", None, _DOCUMENTED),
    "vis": Variable("vis", "other", "m", 0.0, None, "instant", None, _DOCUMENTED),
}
_STATION_FACTS = ("latitude", "longitude", "altitude", "model_orography")


@dataclass(frozen=True)
class Stores:
    """The `forecasts` or `reforecasts` of some countries at one lead. `variables` starts with the target."""

    folder: Path
    kind: str
    countries: tuple[str, ...]
    variables: tuple[str, ...]
    lead: int
    observed: bool = True

    def paths(self) -> list[Path]:
        """Every store that is read."""
        paths = [self._path(name, country) for name in self.variables for country in self.countries]
        paths += [self._path(self.variables[0], country, True) for country in self.countries if self.observed]
        paths = list(dict.fromkeys(paths))
        if missing := [path.name for path in paths if not path.is_dir()]:
            raise ExframeError(
                f"{self.folder} lacks {some(missing, 2)}. Name the folder that EUPPBench-stations.zip unpacks to, "
                "or narrow data.countries and data.variables."
            )
        return paths

    def build(self, draft: Draft) -> dict[str, Any]:
        """Fill a prepared store, which `as_archive` then serves."""
        for name, values in self.axes().items():
            draft.put(name, values)
        draft.run(f"Reading EUPPBench {self.kind}", self._copy, [*self.variables, "observed"])
        return {}

    def load(self) -> dict[str, np.ndarray]:
        """The same arrays, in memory."""
        axes = self.axes()
        return axes | {name: self.read(name, axes) for name in (*self.variables, "observed")}

    def as_archive(self, arrays: Mapping[str, np.ndarray]) -> Archive:
        """Label the arrays of `build` or `load`."""
        facts = {name: np.array(arrays[name]) for name in _STATION_FACTS}
        sites = Sites(tuple(map(str, arrays["station"])), facts.pop("latitude"), facts.pop("longitude"))
        fields = {name: arrays[name] for name in self.variables}
        return Archive(np.array(arrays["time"]), (float(self.lead),), sites, fields, arrays["observed"], facts)

    def axes(self) -> dict[str, np.ndarray]:
        """The start times, members and stations, as the target's ensemble has them."""
        stations, times, numbers = [], [], list[Any]()
        for country in self.countries:
            with Catalogue([self._path(self.variables[0], country)], _OPTIONS) as catalogue:
                field = _field(catalogue, self.variables[0])
            grid = field.grid
            if grid.altitude is None or "model_orography" not in grid.coordinates or not all(field.members):
                raise _incomplete(field)
            facts = grid.y, grid.x, grid.altitude, grid.coordinates["model_orography"].values.astype(np.float64)
            stations.append(
                pd.DataFrame(dict(zip(_STATION_FACTS, facts, strict=True)), grid.names).assign(country=country)
            )
            times.append(field.moments["issue"])
            numbers += map(int, field.members)
        table = pd.concat(stations)
        return {
            **{name: table[name].to_numpy() for name in _STATION_FACTS},
            "station": table.index.to_numpy(str),
            "country": table["country"].to_numpy(str),
            "time": np.unique(np.concatenate(times)).astype("datetime64[s]"),
            "number": np.unique(numbers),
        }

    def read(self, name: str, axes: Mapping[str, np.ndarray]) -> np.ndarray:
        """A variable as (time, station, member, 1), or `observed` as (time, station, 1). All is matched by label."""
        observed = name == "observed"
        variable, members = (self.variables[0], [""]) if observed else (name, list(map(str, axes["number"])))
        shape = (len(axes["time"]), len(axes["station"]), len(members))
        values = np.full(shape, np.nan, dtype=np.float64 if observed else np.float32)
        for country in self.countries if self.observed or not observed else ():
            here = np.flatnonzero(axes["country"] == country)
            places = Places(Grid.of_stations(axes["station"][here], *np.full((2, len(here)), np.nan)))
            with Catalogue([self._path(variable, country, observed)], _OPTIONS) as catalogue:
                field = _field(catalogue, variable)
                moments = self._at_lead(field)
                found = field.read(moments, places.cells).values.swapaxes(1, 2)
            rows = pd.Index(axes["time"].astype(np.float64)).get_indexer(field.moments["issue"][moments])
            columns = np.zeros(1, np.intp) if observed else pd.Index(members).get_indexer(field.members)
            values[np.ix_(rows[rows >= 0], here, columns[columns >= 0])] = found[rows >= 0][..., columns >= 0]
        # Differencing has left slightly negative amounts.
        values = np.maximum(values, 0) if variable == "tp6" else values
        return values if observed else values[..., None]

    def _at_lead(self, field: Field) -> np.ndarray:
        hours = field.moments["lead"].to_numpy() / HOUR
        if self.lead not in hours:
            raise ExframeError(
                f"{field.title} has no lead of {self.lead} h. Set data.lead to one of {np.unique(hours).tolist()}."
            )
        return np.flatnonzero(hours == self.lead)

    def _copy(self, draft: Draft, name: str) -> None:
        axes = {axis: draft.read(axis) for axis in ("time", "station", "country", "number")}
        draft.put(name, self.read(name, axes))

    def _path(self, variable: str, country: str, observed: bool = False) -> Path:
        content = f"{self.kind}_observations" if observed else f"ensemble_{self.kind}"
        return self.folder / f"stations_{content}_{GROUP_OF[variable]}_{country}.zarr"


def with_starts(data: xr.Dataset) -> xr.Dataset:
    """A reforecast's `time` is the date of its model version. It began on that day, 21 - `year` calendar years earlier.

    That start takes the place of the store's other dates.
    """
    if "year" not in data.dims or data["time"].dtype.kind != "M":
        return data
    starts = [data.indexes["time"] - pd.DateOffset(years=21 - int(year)) for year in data["year"].values]
    dates = [name for name, item in data.variables.items() if item.dtype.kind == "M"]
    return data.drop_vars(dates).assign_coords(issue_time=(("time", "year"), np.stack(starts, axis=1)))


# Each value is used as it stands, so nothing is to be decided. tp6 is in metres, and does not say so.
_OPTIONS = Options(kinds={"*": "other"}, accumulated=[], units={"tp6": "m -> mm"}, mend=with_starts)


def _field(catalogue: Catalogue, variable: str) -> Field:
    field = catalogue.field(variable)
    if field.grid.names is None or field.moments[["issue", "lead"]].isna().any(axis=None):
        raise _incomplete(field)
    return field


def _incomplete(field: Field) -> ExframeError:
    return ExframeError(
        f"{field} lacks its times, members or stations, so it is no whole EUPPBench v1.0 store. Fetch it again."
    )
