"""Reading the Zarr stores of EUPPBench v1.0 (Demaeyer et al. 2023), one lead and one variable at a time."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from exframe.data.arrays import open_arrays
from exframe.data.description import Sites
from exframe.data.drafts import Draft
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
UNITS = {"tp6": "mm", "p10fg6": "m s-1", "t2m": "K", "tcc": "1", "vis": "m"}
_REMEDY = "Fetch it again, or leave it out of data.variables."
_STATION_FACTS = {
    "latitude": "station_latitude",
    "longitude": "station_longitude",
    "altitude": "station_altitude",
    "model_orography": "model_orography",
}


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
        stations, times, numbers = [], [], []
        for country in self.countries:
            path = self._path(self.variables[0], country)
            with open_arrays(path) as data:
                _require(data, path, "station_id", "time", "number", *_STATION_FACTS.values())
                facts = {ours: data[theirs].values.astype(np.float64) for ours, theirs in _STATION_FACTS.items()}
                stations.append(pd.DataFrame({"station": data["station_id"].values, **facts, "country": country}))
                times.append(start_times(data))
                numbers.append(data["number"].values)
        table = pd.concat(stations)
        return {
            **{name: table[name].to_numpy() for name in ("station", *_STATION_FACTS)},
            "country": table["country"].to_numpy(str),
            "time": np.unique(np.concatenate(times)),
            "number": np.unique(np.concatenate(numbers)),
        }

    def read(self, name: str, axes: Mapping[str, np.ndarray]) -> np.ndarray:
        """A variable as (time, station, member, 1), or `observed` as (time, station, 1). All is matched by label."""
        observed = name == "observed"
        variable = self.variables[0] if observed else name
        shape = (len(axes["time"]), len(axes["station"]), *(() if observed else (len(axes["number"]),)))
        values = np.full(shape, np.nan, dtype=np.float64 if observed else np.float32)
        for country in self.countries if self.observed or not observed else ():
            path, here = self._path(variable, country, observed), axes["country"] == country
            labels = {"start": axes["time"], "station_id": axes["station"][here]}
            labels |= {} if observed else {"number": axes["number"]}
            values[:, here] = _field(path, variable, self.lead, labels)
        # Stored in metres, with no units attribute, and with slightly negative values from differencing.
        return (np.maximum(values, 0) * 1000 if variable == "tp6" else values)[..., None]

    def _copy(self, draft: Draft, name: str) -> None:
        axes = {axis: draft.read(axis) for axis in ("time", "station", "country", "number")}
        draft.put(name, self.read(name, axes))

    def _path(self, variable: str, country: str, observed: bool = False) -> Path:
        content = f"{self.kind}_observations" if observed else f"ensemble_{self.kind}"
        return self.folder / f"stations_{content}_{GROUP_OF[variable]}_{country}.zarr"


def start_times(data: xr.Dataset) -> np.ndarray:
    """When each run began, flattened over (time, year).

    A reforecast's `time` is the date of its model version. It began on that day, 21 - `year` calendar years earlier.
    """
    if data["time"].dtype.kind != "M":
        raise ExframeError(f"The times of {data.encoding.get('source')} have no units. {_REMEDY}")
    time = pd.DatetimeIndex(data["time"].values)
    years = data["year"].values if "year" in data.dims else [21]
    starts = [(time - pd.DateOffset(years=21 - int(year))).to_numpy() for year in years]
    return np.stack(starts, axis=1).ravel().astype("datetime64[s]")


def _field(path: Path, variable: str, lead: int, labels: dict[str, np.ndarray]) -> np.ndarray:
    with open_arrays(path, drop_variables=["valid_time"]) as data:
        _require(data, path, variable, "time", "step", *list(labels)[1:])
        steps = data["step"].values
        hours = steps / np.timedelta64(1, "h") if steps.dtype.kind == "m" else steps
        if lead not in hours:
            raise ExframeError(f"{path.name} has no lead of {lead} h. Set data.lead to one of {hours.tolist()}.")
        field = data[variable].isel(step=list(hours).index(lead))
        order = [*(dim for dim in ("time", "year") if dim in data.dims), *list(labels)[1:]]
        levels = [dim for dim in field.dims if dim not in order]
        if set(order) - set(field.dims) or any(field.sizes[dim] > 1 for dim in levels):
            raise ExframeError(f"{path.name}: {variable} has the dimensions {field.dims}, not {order}. {_REMEDY}")
        values = field.squeeze(levels).load().transpose(*order).values
        coords = {"start": start_times(data), **{dim: data[dim].values for dim in list(labels)[1:]}}
    values = values.reshape([len(axis) for axis in coords.values()])
    return xr.DataArray(values, coords, list(coords)).reindex(labels).values


def _require(data: xr.Dataset, path: Path, *names: str) -> None:
    if missing := [name for name in names if name not in data.variables]:
        raise ExframeError(f"{path} lacks {some(missing)}, so it is no whole EUPPBench v1.0 store. Fetch it again.")
