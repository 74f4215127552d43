"""A small archive in the layout of EUPPBench v1.0's station data.

Rain at a station follows the forecasts around it: `wetness` is a common field plus the mean of the local fields of
all stations within 150 km, while a station's own members know only the common field and its own local one. So a
network that sees the neighbours can beat one that does not. With `spatial=0` only the station's own field counts.
The members are too wet and too sure of themselves. The other variables are noise of a plausible size.

The quirks are the real ones: the orders of dimensions, the single levels, tp6 in metres without units and at times
below 0, steps that are bare numbers and start at 6 h in the postprocessed stores, `valid_time` as a variable, a
coordinate or absent, unsorted station ids, missing observations and a station that never reports.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from exframe import geodesy

# The first station id, and the middle of the country.
COUNTRIES = {
    "austria": (11101, 47.2, 9.9),
    "belgium": (6400, 50.7, 4.7),
    "france": (59000001, 48.6, 3.2),
    "germany": (460, 50.3, 8.6),
    "netherlands": (235, 52.2, 5.4),
}
# Each store's level, and its variables' typical values.
GROUPS = {
    "surface": {"cape": 80, "cin": 30, "sd": 0.01, "stl1": 283, "swvl1": 0.3, "t2m": 283, "tcc": 0.6, "tcw": 18}
    | {"tcwv": 17, "u10": 2, "u100": 3, "v10": 1, "v100": 2, "vis": 3e4},
    "surface_postprocessed": {"cp6": 2e-4, "mn2t6": 281, "mx2t6": 285, "p10fg6": 9, "slhf6": -9e5, "sshf6": -2e5}
    | {"ssr6": 2e6, "ssrd6": 3e6, "str6": -1e6, "strd6": 7e6, "tp6": 0},
    "pressure_500": {"z": 55000},
    "pressure_700": {"q": 0.002, "u": 8, "v": 1},
    "pressure_850": {"r": 70, "t": 277},
}
OBSERVED = {"surface": ("t2m", "tcc", "vis"), "surface_postprocessed": ("p10fg6", "tp6")}
REACH = 150.0


def write(
    folder: Path, days: int = 40, stations: int = 5, steps: int = 5, countries: int = 5, spatial: int = 1, seed: int = 0
) -> None:
    """EUPPBench station stores: forecasts and reforecasts of five countries, with rain that depends on neighbours.

    `days` is the number of forecast dates, and of model versions with 20 reforecasts each. `stations` is for each of
    the first `countries`. `steps` counts the leads from 0 h, 6 h apart; the real stores have 21.
    """
    random = np.random.default_rng(seed)
    sites = pd.concat(
        [_stations(country, stations, random) for country in list(COUNTRIES)[:countries]], ignore_index=True
    )
    every_day = pd.date_range("2017-01-01", "2018-12-31")
    for kind, dates, members in (
        ("forecasts", every_day, 51),
        ("reforecasts", every_day[every_day.day_of_week.isin([0, 3])], 11),
    ):
        time = dates[np.unique(np.linspace(0, len(dates) - 1, days).round().astype(int))]
        axes = {"time": time.to_numpy(), **({"year": np.arange(1, 21)} if kind == "reforecasts" else {})}
        axes |= {"step": np.arange(steps) * 6.0, "station_id": sites["id"].to_numpy()}
        forecasts, observations = _weather(axes, members, sites, spatial, random)
        for country, here in sites.groupby("country"):
            for group in GROUPS:
                name = f"{kind}_{{}}{group}_{country}.zarr"
                ensemble = _ensemble(forecasts.sel(station_id=here["id"].to_numpy()), group, here, random)
                _save(ensemble, Path(folder) / f"stations_ensemble_{name.format('')}")
                if group in OBSERVED:
                    reports = _reports(observations.sel(station_id=here["id"].to_numpy()), group, here)
                    _save(reports, Path(folder) / f"stations_{name.format('observations_')}")


def _stations(country: str, count: int, random: np.random.Generator) -> pd.DataFrame:
    first, latitude, longitude = COUNTRIES[country]
    return pd.DataFrame(
        {
            "country": country,
            "id": first + 3 * np.roll(np.arange(count), 1),
            "latitude": latitude + random.uniform(-0.6, 0.6, count),
            "longitude": longitude + random.uniform(-0.9, 0.9, count),
            "altitude": random.uniform(0, 600, count).round(1),
        }
    )


def _weather(
    axes: dict[str, np.ndarray], members: int, sites: pd.DataFrame, spatial: int, random: np.random.Generator
) -> tuple[xr.Dataset, xr.Dataset]:
    """The variables that carry a signal, as the members have them and as they are observed."""
    shape = tuple(len(axis) for axis in axes.values())
    latitude, longitude = sites["latitude"].to_numpy(), sites["longitude"].to_numpy()
    near = geodesy.distance(latitude[:, None], longitude[:, None], latitude, longitude) <= REACH
    common, local = 0.5 * random.normal(size=(*shape[:-1], 1)), random.normal(size=shape)
    wetness = common + (local @ (near / np.sqrt(near.sum(axis=0))) if spatial else local)
    rain = np.round(2 * np.maximum(wetness + 0.4 * random.normal(size=shape) - 0.6, 0) ** 2, 1) / 1000
    rain[random.random(shape) < 0.03] = np.nan
    rain[..., -1] = np.nan

    def noise() -> np.ndarray:
        return random.normal(size=(*shape, members))

    forecast_rain = 2.5 * np.maximum((common + local)[..., None] + 0.3 * noise() - 0.2, 0) ** 2 / 1000
    forecasts = {"tp6": np.where((forecast_rain == 0) & (noise() > 1.5), -2e-8, forecast_rain)}
    observations = {"tp6": rain}
    for name, typical, size in (("t2m", 283, 5), ("p10fg6", 9, 1.5), ("tcc", 0.5, 0.08), ("vis", 3e4, 4e3)):
        field = typical + size * random.normal(size=shape)
        forecasts[name] = field[..., None] + 0.1 * size * (1 + noise())
        observations[name] = field + 0.2 * size * random.normal(size=shape)
    dims = tuple(axes)
    return (
        xr.Dataset({k: ((*dims, "number"), v) for k, v in forecasts.items()}, {**axes, "number": np.arange(members)}),
        xr.Dataset({name: (dims, values) for name, values in observations.items()}, axes),
    )


def _ensemble(known: xr.Dataset, group: str, sites: pd.DataFrame, random: np.random.Generator) -> xr.Dataset:
    order = ("time", "number", "year") if "year" in known.dims else ("number", "time")
    known = known.transpose("station_id", *order, "step")
    data = xr.Dataset(coords=known.coords)
    for name, typical in GROUPS[group].items():
        # One value for all members of a run, which keeps the stores small.
        run = known["tp6"].isel(number=0, drop=True)
        noise = run.copy(data=typical * (1 + 0.02 * random.normal(size=run.shape))).broadcast_like(known["tp6"])
        level = "depthBelowLandLayer" if name in ("stl1", "swvl1") else "surface"
        levels = {"isobaricInhPa": [float(group[-3:])]} if group.startswith("pressure") else {level: [0.0]}
        data[name] = known.get(name, noise).astype(np.float32).expand_dims(levels, axis=-1)
    start = data["time"]
    if "year" in data.dims:
        earlier = [data.indexes["time"] - pd.DateOffset(years=21 - int(year)) for year in data["year"]]
        start = xr.DataArray(np.stack(earlier, axis=1), dims=("time", "year"))
    data["valid_time"] = start + data["step"].astype(np.int64).astype("timedelta64[h]")
    if group == "surface_postprocessed":
        data = data.set_coords("valid_time").isel(step=slice(1, None))
    else:
        data["step"].attrs["units"] = "hours"
    if "year" in data.dims:
        data["valid_time"].encoding["units"] = "hours since 1997-01-02"
    else:
        data["time"].encoding["units"] = "seconds since 1970-01-01"
    facts = {f"station_{name}": values for name, values in _facts(sites).items()}
    facts |= {f"model_{name}": np.round(facts[f"station_{name}"] * 4) / 4 for name in ("latitude", "longitude")}
    facts |= {"model_orography": facts["station_altitude"] * 0.8, "model_land_usage": facts["station_land_usage"]}
    facts["model_altitude"] = facts["model_orography"].astype(np.float32)
    return data.assign_coords({name: ("station_id", values) for name, values in facts.items()})


def _reports(known: xr.Dataset, group: str, sites: pd.DataFrame) -> xr.Dataset:
    data = known[list(OBSERVED[group])].isel(step=slice(group == "surface_postprocessed", None))
    facts = _facts(sites)
    facts["station_name"] = facts.pop("name")
    return data.assign_coords({name: ("station_id", values) for name, values in facts.items()})


def _facts(sites: pd.DataFrame) -> dict[str, np.ndarray]:
    facts = {name: sites[name].to_numpy() for name in ("latitude", "longitude", "altitude")}
    names = np.array([f"Station {number}" for number in sites["id"]], dtype="<U20")
    return facts | {"land_usage": np.full(len(sites), 2, dtype=np.int8), "name": names}


def _save(data: xr.Dataset, path: Path) -> None:
    chunks = {name: {"chunks": data[name].shape} for name in data.data_vars if name != "valid_time"}
    data.to_zarr(path, mode="w", zarr_format=2, consolidated=True, encoding=chunks)
