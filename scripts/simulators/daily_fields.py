"""Daily fields of 10,000 cells, with a calibrated ensemble, for any number of days."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

LATITUDE, LONGITUDE = np.linspace(40, 60, 100), np.linspace(-5, 25, 100)
CELLS, FIRST_DAY = len(LATITUDE) * len(LONGITUDE), np.datetime64("2000-01-01")
# About 5 and 0.5 % of the values reach these.
THRESHOLDS = [1.645, 2.576]


def fields(days: np.ndarray, members: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The predictable part (day, cell), and the observation followed by calibrated members (day, 1 + member, cell)."""
    draws = np.stack([np.random.default_rng(day).standard_normal((2 + members, CELLS), np.float32) for day in days])
    return 0.8 * draws[:, 0], 0.8 * draws[:, :1] + 0.6 * draws[:, 1:]


def write(folder: Path, days: int, members: int, days_in_a_file: int = 50) -> list[Path]:
    """NetCDF files of `forecast` and `analysis`."""
    paths = []
    for index in np.split(np.arange(days), range(days_in_a_file, days, days_in_a_file)):
        values = fields(index, members)[1].reshape(len(index), -1, len(LATITUDE), len(LONGITUDE))
        variables: dict[str, Any] = {
            "analysis": (("time", "lat", "lon"), values[:, 0]),
            "forecast": (("time", "member", "lat", "lon"), values[:, 1:]),
        }
        paths.append(folder / f"{FIRST_DAY + index[0]}.nc")
        time = (FIRST_DAY + index).astype("datetime64[s]")
        xr.Dataset(variables, {"time": time, "lat": LATITUDE, "lon": LONGITUDE}).to_netcdf(paths[-1])
    return paths
