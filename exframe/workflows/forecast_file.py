"""The forecast files that `predict` writes."""

import logging
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from exframe.data.arrays import write_netcdf
from exframe.errors import ExframeError
from exframe.events import operator
from exframe.verification.spreadsheet import write_csv

log = logging.getLogger(__name__)

_FIRST_COLUMNS = ["time", "station", "lead", "threshold", "tail", "probability", "warning"]


def check_destination(path: Path, inputs: list[Path]) -> None:
    """Refuse an unknown format, and writing over an input."""
    if path.suffix.lower() not in (".nc", ".csv"):
        raise ExframeError(f"--out is {path}. End it in .nc or .csv.")
    if path.exists() and any(path.samefile(file) for file in inputs):
        raise ExframeError(f"--out {path} is one of the inputs. Choose another name.")


def by_time_and_station(cases: xr.Dataset, cutoffs: np.ndarray, score: str) -> xr.Dataset:
    """Flat cases as a CF dataset over (time, station, lead, event), with the warning beside the probability."""
    times, row = np.unique(cases["time"].values, return_inverse=True)
    used, column = np.unique(cases["site_index"].values, return_inverse=True)
    variable, units = cases.attrs["variable"], {"units": cases.attrs["units"]} if cases.attrs["units"] else {}
    event = f"{variable} {operator(cases.attrs['strict'])} threshold"
    forecasts = xr.Dataset(
        coords={
            "time": ("time", times, {"standard_name": "forecast_reference_time", "long_name": "issue time (UTC)"}),
            "station": ("station", cases["station"].values[used], {"cf_role": "timeseries_id"}),
            "lead": ("lead", cases["lead"].values, {"standard_name": "forecast_period", "units": "hour"}),
            "latitude": ("station", cases["latitude"].values[used], {"units": "degrees_north"}),
            "longitude": ("station", cases["longitude"].values[used], {"units": "degrees_east"}),
            "tail": ("event", cases["tail"].values, {"long_name": "share of training cases that sets the threshold"}),
        },
        attrs={"Conventions": "CF-1.10", "variable": variable, "operator": operator(cases.attrs["strict"])},
    )
    attrs = {
        "probability": {"long_name": f"probability that {event}", "units": "1"},
        "mean": {"long_name": f"mean of {variable}", **units},
        "quantile": {"long_name": f"quantile of {variable}", **units},
        "power_mean": {"long_name": "power mean of the members; ranks cases but is not a probability", "units": "1"},
    }
    for name in (name for name in attrs if name in cases):
        values = np.full((len(times), len(used), *cases[name].shape[1:]), np.nan, dtype=np.float32)
        values[row, column] = cases[name].values
        forecasts[name] = (("time", "station", *cases[name].dims[1:]), values, attrs[name])
    if "level" in cases.coords:
        forecasts.coords["level"] = cases["level"].values
    limits = np.empty((len(used), cases.sizes["event"]), dtype=np.float32)
    limits[column] = cases["limit"].values
    forecasts["threshold"] = (("station", "event"), limits, {"long_name": f"threshold of {variable}", **units})
    forecasts["cutoff"] = (("lead", "event"), cutoffs, {"long_name": f"cut-off with the best validation {score}"})
    probability, cutoff = forecasts["probability"], forecasts["cutoff"]
    warning = (probability >= cutoff).where(probability.notnull() & cutoff.notnull()).astype(np.float32)
    forecasts["warning"] = (warning.dims, warning.values, {"long_name": "1 where probability >= cutoff, else 0"})
    return forecasts


def write_forecasts(forecasts: xr.Dataset, path: Path) -> None:
    """NetCDF, or a long CSV without the rows that have no probability."""
    if path.suffix.lower() == ".nc":
        write_netcdf(forecasts, path)
    else:
        write_csv(_rows(forecasts), path)
    issued = np.datetime_as_string(forecasts["time"].values[[0, -1]], unit="m")
    log.info("Wrote %s: %d issue time(s), %s to %s UTC", path, forecasts.sizes["time"], *issued)


def _rows(forecasts: xr.Dataset) -> pd.DataFrame:
    if "quantile" in forecasts:
        levels = {f"quantile_{q:g}": forecasts["quantile"].sel(level=q, drop=True) for q in forecasts["level"].values}
        forecasts = forecasts.drop_dims("level").assign(levels)
    rows = forecasts.to_dataframe(list(forecasts["probability"].dims)).reset_index()
    rows = rows.dropna(subset=["probability", *(["mean"] if "mean" in rows else [])], how="all")
    rows = rows.drop(columns=["event", *(["latitude", "longitude"] if "station" in rows else [])], errors="ignore")
    rows = rows.assign(warning=rows["warning"].astype("Int8"), operator=forecasts.attrs["operator"])
    rows["time"] = np.datetime_as_string(rows["time"].to_numpy(), unit="s")
    if (rows["lead"].dropna() % 1 == 0).all():
        rows["lead"] = rows["lead"].astype("Int64")
    first = [name for name in _FIRST_COLUMNS if name in rows]
    return rows[first + [name for name in rows if name not in first]]
