"""A small daily store in the layout of WeatherBench 2's 64 x 32 ERA5.

Two hidden fields of large waves drift east, each at a speed that depends on latitude, and slowly forget their past.
The upper air shows the first. It drives the second, whose skewed transform is the temperature anomaly, so the other
variables hold skill that the temperature alone lacks.
"""

from pathlib import Path

import numpy as np
import xarray as xr

LATITUDE, LONGITUDE, LEVELS = np.linspace(-87.1875, 87.1875, 32), np.arange(64) * 5.625, np.array([500, 700])
_PHI, _LAMBDA = np.radians(LATITUDE), np.radians(LONGITUDE)[:, None]
_WAVES, _MEMORY, _COUPLING, _SKEW, _SPIN_UP = np.arange(6), 0.93, 0.25, 0.25, 60


def write(folder: Path, days: int = 1460, seed: int = 0) -> None:
    """ERA5 as a WeatherBench 2 Zarr store, with travelling, skewed temperature anomalies.

    So that the split of the preset era5-heat applies, half of the days end with 2009, a sixth follow them, and the
    rest start in 2015.
    """
    rng = np.random.default_rng(seed)
    first = np.datetime64("2010-01-01") + np.arange(-(days // 2), days // 6)
    periods = first, np.datetime64("2015-01-01") + np.arange(days - len(first))
    data = xr.concat([fields(period, rng) for period in periods], "time", data_vars="minimal")
    chunks = {name: {"chunks": (100, *field.shape[1:])} for name, field in data.items() if "time" in field.dims}
    data.to_zarr(Path(folder) / "simulated-era5.zarr", mode="w", zarr_format=2, encoding=chunks)


def fields(days: np.ndarray, rng: np.random.Generator) -> xr.Dataset:
    """The variables on consecutive `days`, with longitude before latitude. Vorticity and insolation are absent."""
    upper, lower = _waves(len(days), rng)
    land = 1 / (1 + np.exp(-6 * (np.sin(2 * _LAMBDA) * np.cos(_PHI) + 0.5 * np.sin(_PHI) - 0.2)))
    summer = -np.cos(2 * np.pi * (days.astype(np.int64) - 15) / 365.2425)[:, None, None] * np.sin(_PHI)
    normal = 250 + 50 * np.cos(_PHI) + (5 + 12 * land) * summer
    deviation = (1 + 2 * land + 2 * np.sin(_PHI) ** 2) * (1 - 0.25 * summer)
    anomaly = np.expm1(_SKEW * lower) / _SKEW + 0.15 * rng.standard_normal(lower.shape, np.float32)
    aloft = np.array([1.0, 0.6])[:, None, None]
    wave = upper[:, None] * aloft
    u = 15 * aloft * np.sin(2 * _PHI) ** 2 - 20 * np.gradient(wave, axis=-1)
    v = 10 * (np.roll(wave, -1, axis=-2) - np.roll(wave, 1, axis=-2))
    height = np.array([5200, 2800])[:, None, None] + 600 * aloft * np.cos(_PHI) + 60 * wave
    surface, levels = ("time", "longitude", "latitude"), ("time", "level", "longitude", "latitude")
    variables = {
        "2m_temperature": (surface, normal + deviation * anomaly, "K"),
        "geopotential": (levels, 9.80665 * height, "m**2 s**-2"),
        "u_component_of_wind": (levels, u, "m s**-1"),
        "v_component_of_wind": (levels, v, "m s**-1"),
        "wind_speed": (levels, np.hypot(u, v), None),
        "specific_humidity": (levels, 1e-3 / aloft * (0.2 + np.cos(_PHI) ** 2) * np.exp(-0.3 * wave), "kg kg**-1"),
        "volumetric_soil_water_layer_1": (surface, land * (0.25 - 0.05 * np.tanh(lower)), "m**3 m**-3"),
        "land_sea_mask": (surface[1:], land, "(0 - 1)"),
    }
    return xr.Dataset(
        {name: (dims, x.astype(np.float32), {"units": u} if u else {}) for name, (dims, x, u) in variables.items()},
        {"time": days.astype("datetime64[ns]"), "level": LEVELS, "longitude": LONGITUDE, "latitude": LATITUDE},
        {"source": "simulated by exframe"},
    )


def _waves(days: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The two hidden fields (day, longitude, latitude), each of variance 1 at every latitude."""
    across = np.exp(-(((LATITUDE - np.linspace(-90, 90, 9)[:, None]) / 20) ** 2))
    taper = np.cos(_PHI) ** np.minimum(_WAVES, 2)[:, None]
    drift = np.exp(-1j * _WAVES[:, None] * np.radians(4 + 5 * np.sin(2 * _PHI) ** 2))
    state, states = np.zeros((2, len(_WAVES), len(LATITUDE)), complex), []
    for _ in range(_SPIN_UP + days):
        shock = (rng.standard_normal((2, len(_WAVES), len(across), 2)) @ [1, 1j]) @ across * taper
        state = drift * (_MEMORY * state + [0 * state[0], _COUPLING * state[0] - 0.1 * state[1]]) + shock
        states.append(state)
    waves = (np.exp(1j * _LAMBDA * _WAVES) @ np.array(states[_SPIN_UP:])).real
    # The exact variances of the process, so that they do not depend on the length of the period.
    noise = (across**2).sum(axis=0) * (taper**2).sum(axis=0)
    keep, upper = _MEMORY - 0.1, 1 / (1 - _MEMORY**2)
    shared = _MEMORY * _COUPLING * upper / (1 - _MEMORY * keep)
    lower = (1 + _COUPLING**2 * upper + 2 * keep * _COUPLING * shared) / (1 - keep**2)
    return waves[:, 0] / np.sqrt(noise * upper), waves[:, 1] / np.sqrt(noise * lower)
