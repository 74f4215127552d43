"""Hourly rain from moving showers: a gridded ensemble that misplaces them, and the analysis."""

from pathlib import Path

import numpy as np
import xarray as xr

_SHOWERS = 8


def run(day: int, *, members: int = 9, hours: int = 12, size: int = 60, seed: int = 0) -> xr.Dataset:
    """One run, `day` days after 1 May 2023, with `forecast` and `analysis` in mm on a 0.05° grid."""
    rng = np.random.default_rng([seed, day])
    lead, cells = np.arange(1, hours + 1), np.arange(size, dtype=np.float32)
    centre = rng.uniform(0, size, (2, 1, 1, _SHOWERS)) + rng.normal(0, 0.7, (2, 1, 1, 1)) * lead[:, None]
    # The truth is one more draw from the law of the members.
    centre = centre + rng.normal(0, 1, (2, members + 1, 1, _SHOWERS)) * (2 + 0.25 * lead[:, None])
    peak = rng.gamma(2, 3) * rng.lognormal(0, 0.5, _SHOWERS) * rng.lognormal(0, 0.4, (members + 1, hours, _SHOWERS))
    north, east = np.exp(-0.5 * ((cells - centre[..., None]) / rng.uniform(1.5, 4, (_SHOWERS, 1))) ** 2)
    rain = np.maximum((peak[..., None] * north).swapaxes(-1, -2) @ east - 0.2, 0).astype(np.float32)
    dims = ("member", "lead", "latitude", "longitude")
    return xr.Dataset(
        {"forecast": (dims, rain[1:], {"units": "mm"}), "analysis": (dims[1:], rain[0], {"units": "mm"})},
        {
            "time": np.datetime64("2023-05-01", "ns") + np.timedelta64(day, "D"),
            "member": np.arange(members),
            "lead": lead.astype("timedelta64[h]").astype("timedelta64[ns]"),
            "latitude": 43 + 0.05 * np.arange(size),
            "longitude": 2 + 0.05 * np.arange(size),
        },
    )


def write(folder: Path, days: int = 40, members: int = 9, hours: int = 12, size: int = 60, seed: int = 0) -> None:
    """An archive for `exframe warn`, with a NetCDF file for each daily run."""
    Path(folder).mkdir(parents=True, exist_ok=True)
    for day in range(days):
        data = run(day, members=members, hours=hours, size=size, seed=seed)
        data.to_netcdf(Path(folder) / f"rain-{str(data.time.values)[:10]}.nc")
