"""Forecasts on the cube as latitude-longitude maps."""

import numpy as np
import xarray as xr

from exframe.sphere.regrid import Regridder

from .climatology import SeasonalCycle


def to_maps(forecasts: xr.Dataset, regridder: Regridder, climatology: SeasonalCycle, below: bool) -> xr.Dataset:
    """Regrid what `predict` gives by station, and add the climatology that turns an anomaly into a temperature."""
    cells = forecasts.drop_vars(["station", "latitude", "longitude"])
    valid = forecasts["time"].values[:, None] + forecasts["lead"].values.astype("timedelta64[h]")
    for name, values in zip(("mean", "deviation"), climatology.at(valid), strict=True):
        attrs = {"long_name": f"climatological {name} of the daily mean 2 m temperature", "units": "K"}
        cells[f"climatology_{name}"] = (("time", "lead", "station"), values.astype(np.float32), attrs)
    cells["threshold"] = cells["threshold"].isel(station=0)
    gridded = [name for name, field in cells.data_vars.items() if "station" in field.dims and name != "warning"]
    maps = cells.drop_dims("station").assign({name: regridder.to_map(cells[name], "station") for name in gridded})
    # From the map's own probability: an average of warnings would be neither yes nor no.
    probability, cutoff = maps["probability"], maps["cutoff"]
    warning = (probability >= cutoff).where(probability.notnull() & cutoff.notnull())
    maps["warning"] = (warning.dims, warning.values.astype(np.float32), forecasts["warning"].attrs)
    maps["tail"].attrs["long_name"] = f"share of the standard normal law {'below' if below else 'above'} the threshold"
    return maps
