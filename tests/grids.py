"""Gridded forecasts whose values spell out where and when they belong, and stations under them."""

import numpy as np
import pandas as pd
import xarray as xr

from exframe.data.description import Sites
from exframe.data.split import Partition
from exframe.datamodules.stations.extras import Query
from exframe.datamodules.stations.gridded import GriddedForecasts

START = np.datetime64("2020-01-01T00", "s")
HOUR = np.timedelta64(3600, "s")
SITES = Sites(("a", "b"), np.array([51.02, 50.49]), np.array([-0.03, 0.52]))
ALL_TRAINING = Partition(np.array([-(2**62)]), np.array([0]))


def forecasts(runs=(0, 12, 24), steps=range(25), spacing=0.25):
    """`clock` is 100 times the run's hour plus the step, and `place` 100 times (latitude - 50) plus the longitude."""
    coords = {
        "time": START + np.array(runs) * HOUR,
        "step": np.array(steps) * HOUR,
        "latitude": np.arange(53, 47.99, -spacing),
        "longitude": np.arange(-2, 2.01, spacing),
    }
    data = xr.Dataset(coords=coords)
    clock, place = xr.broadcast(
        100 * ((data.time - START) / HOUR) + data.step / HOUR, 100 * (data.latitude - 50) + data.longitude
    )
    return data.assign(clock=clock.assign_attrs(units="K"), place=place)


def query(hours, sites=SITES, leads=(1.0, 2.0, 3.0), partition=ALL_TRAINING):
    return Query(START + np.array(hours) * HOUR, sites, leads, partition)


def look_up(files, asked, **setting):
    """The patches (time, site, lead, variable, level, y, x) in their own units, and the lookup."""
    model = GriddedForecasts("model", {"files": str(files), "patch": 3, "delay": 0, **setting})
    lookup = model.open(asked, model.describe(asked)[1])
    time, site = np.indices(lookup.usable().shape)
    values = lookup.values(time.ravel(), site.ravel())
    return values.reshape(*time.shape, *values.shape[1:]), lookup


def observations(hours=24 * 8, seed=0):
    random = np.random.default_rng(seed)
    index = pd.MultiIndex.from_product([SITES.names, START + np.arange(hours) * HOUR], names=["station", "time"])
    table = pd.DataFrame({"wind_speed": random.gamma(4, 1, len(index)).round(1)}, index).reset_index()
    return table.assign(lat=np.repeat(SITES.latitude, hours), lon=np.repeat(SITES.longitude, hours))
