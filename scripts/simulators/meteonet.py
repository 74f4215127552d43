"""A small MeteoNet archive in which AROME and ARPEGE each know a part of the truth that the other does not.

The wind and the rain at a station each add three independent random fields, smooth in space and with a memory of
a few hours. AROME shows the first, ARPEGE the second, and only the stations' own past shows the third.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from exframe.errors import import_extra

START = np.datetime64("2016-12-29T00", "h")
# The north-west corner of the real SE grids, 1.5 degrees each way.
NORTH, WEST, SIDE = 46.25, 2.0, 1.5
SPACING = {"arome": 0.025, "arpege": 0.1}
HOURLY = list(range(25))
SPARSE = [*range(13), 15, 18, 21, 24]
PRESSURES = [1000, 950, 925, 850, 700, 600, 500]
HEIGHTS = [20, 100, 500, 875, 1375, 2000, 3000]
# The days that have no AROME file, and whose ARPEGE file is cut short.
ABSENT_DAY, DAMAGED_DAY = 7, 11

_PARAMETERS = {
    "pres": 1,
    "msl": 2,
    "t": 11,
    "td": 17,
    "wdir": 31,
    "ws": 32,
    "u": 33,
    "v": 34,
    "w": 39,
    "r": 52,
    "tp": 61,
}
_SURFACE, _ISOBAR, _SEA, _HEIGHT = 1, 100, 102, 105
_WAVES = 24

# A message's parameter, kind of level, level, step and values.
Message = tuple[str, int, int, int, np.ndarray]


class Weather:
    """Named random fields of unit variance, as sums of plane waves whose amplitudes follow red noise."""

    def __init__(self, hours: int, seed: int) -> None:
        self.hours, self.seed = hours, seed
        self._waves: dict[str, tuple[np.ndarray, np.ndarray]] = {}

    def at(self, name: str, hours: Any, latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
        """The field as (hour, *latitude.shape)."""
        if name not in self._waves:
            random = np.random.default_rng([self.seed, *name.encode()])
            memory = np.exp(-1 / 5)
            noise = random.normal(size=(self.hours + 50, 2 * _WAVES))
            amplitudes = lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise, axis=0)[50:]
            self._waves[name] = random.normal(0, 4, (2, _WAVES)), amplitudes / np.sqrt(_WAVES)
        numbers, amplitudes = self._waves[name]
        phase = np.stack([latitude, longitude], -1) @ numbers
        return np.tensordot(amplitudes[hours], np.concatenate([np.sin(phase), np.cos(phase)], -1), (1, -1))


def write(folder: Path, days: int = 40, stations: int = 30, seed: int = 0) -> None:
    """Write 6-minute station files and daily AROME and ARPEGE GRIB files for a corner of the SE zone."""
    weather = Weather(24 * days + 2, seed)
    zone = Path(folder) / "SE"
    write_stations(zone / "ground_stations", weather, days, stations, seed)
    for day in range(days):
        date = pd.Timestamp(START) + pd.Timedelta(days=day)
        for model, kinds in (("arome", _arome), ("arpege", _arpege)):
            if (model, day) == ("arome", ABSENT_DAY):
                continue
            cells = np.arange(round(SIDE / SPACING[model]) + 1) * SPACING[model]
            grid = np.meshgrid(NORTH - cells, WEST + cells, indexing="ij")
            for kind, messages in kinds(weather, 24 * day, *grid):
                place = zone / "weather_models" / f"{2 if model == 'arome' else 3}D_parameters" / f"{date:%Y%m}"
                path = place / model.upper() / kind / f"{model}_{kind}_SE_{date:%Y%m%d}000000.grib"
                write_grib(path, date, SPACING[model], messages)
                if (kind, day) == ("3D_isobar", DAMAGED_DAY):
                    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2 + 7])


def write_stations(folder: Path, weather: Weather, days: int, count: int, seed: int) -> None:
    """One file a year, in alternating spellings of the date. The first station lies at the grid's edge."""
    random = np.random.default_rng(seed)
    latitude, longitude = NORTH - random.uniform(0, SIDE, count), WEST + random.uniform(0, SIDE, count)
    latitude[0] = NORTH - 0.03
    reports = np.arange(240 * days)

    def field(name: str) -> np.ndarray:
        # A report belongs to the hour that ends at or after it.
        return weather.at(name, slice(None), latitude, longitude)[(reports + 9) // 10]

    shape = (len(reports), count)
    exposure = random.uniform(0.7, 1.2, count)
    east = exposure * (5 + 1.8 * field("u low") + 1.8 * field("u high") + 1.2 * field("u local"))
    north = exposure * (1.2 * field("v low") + 1.2 * field("v high") + 0.8 * field("v local"))
    east, north = east + random.normal(0, 0.8, shape), north + random.normal(0, 0.8, shape)
    wetness = 0.62 * field("rain low") + 0.62 * field("rain high") + 0.48 * field("rain local")
    temperature = _temperature(field("t"), reports[:, None] / 10) + random.normal(0, 0.2, shape)
    humidity = _humidity(wetness)
    times = pd.DatetimeIndex(START + reports * np.timedelta64(6, "m"))
    columns = {
        "number_sta": 3_000_001 + 1000 * np.arange(count),
        "lat": latitude.round(3),
        "lon": longitude.round(3),
        "height_sta": random.integers(150, 900, count).astype(float),
        "date": np.arange(len(times))[:, None],
        "dd": np.round(_direction(east, north), -1),
        "ff": np.hypot(east, north).round(1),
        # A tipping bucket of 0.2 mm.
        "precip": (0.2 * random.poisson(_rain(wetness) / 2)).round(1),
        "hu": humidity.round(),
        "td": (temperature - (100 - humidity) / 5).round(2),
        "t": temperature.round(2),
        "psl": np.where(np.arange(count) % 5, np.nan, np.round(101_500 + 600 * field("p"), -1)),
    }
    table = pd.DataFrame({name: np.broadcast_to(values, shape).ravel() for name, values in columns.items()})
    # The last station is a rain gauge alone, and some reports never arrive.
    table.loc[table["number_sta"] == table["number_sta"].max(), ["dd", "ff", "hu", "td", "t"]] = np.nan
    table = table[random.random(len(table)) > 0.002]
    folder.mkdir(parents=True, exist_ok=True)
    for year, rows in table.groupby(times.year[table["date"]]):
        spelled = times.strftime("%Y-%m-%d %H:%M:%S" if year % 2 else "%Y%m%d %H:%M")
        rows.assign(date=spelled[rows["date"]]).to_csv(folder / f"SE{year}.csv", index=False)


def write_grib(path: Path, date: pd.Timestamp, spacing: float, messages: list[Message]) -> None:
    """GRIB edition 1 from Toulouse, with the parameter numbers and the scanning order of the real files."""
    eccodes = import_extra("eccodes", "grib", "Simulating MeteoNet")
    rows, columns = messages[0][4].shape
    handle = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib1")
    header = {
        "deleteLocalDefinition": 1,
        "centre": 85,
        "table2Version": 2 if messages[0][0] == "tp" else 1,
        "dataDate": int(f"{date:%Y%m%d}"),
        "dataTime": 0,
        "Ni": columns,
        "Nj": rows,
        "latitudeOfFirstGridPoint": round(1000 * NORTH),
        "longitudeOfFirstGridPoint": round(1000 * WEST),
        "latitudeOfLastGridPoint": round(1000 * (NORTH - spacing * (rows - 1))),
        "longitudeOfLastGridPoint": round(1000 * (WEST + spacing * (columns - 1))),
        "iDirectionIncrement": round(1000 * spacing),
        "jDirectionIncrement": round(1000 * spacing),
    }
    for key, value in header.items():
        eccodes.codes_set(handle, key, value)
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        for name, kind, level, step, values in messages:
            keys = {"indicatorOfParameter": _PARAMETERS[name], "indicatorOfTypeOfLevel": kind, "level": level}
            keys |= {"timeRangeIndicator": 4, "P1": 0, "P2": step} if name == "tp" else {"P1": step}
            for key, value in {**keys, "bitsPerValue": 16}.items():
                eccodes.codes_set(handle, key, value)
            eccodes.codes_set_values(handle, values.ravel())
            eccodes.codes_write(handle, file)
    eccodes.codes_release(handle)


def _arome(weather: Weather, start: int, *grid: np.ndarray) -> Iterator[tuple[str, list[Message]]]:
    def field(name: str) -> np.ndarray:
        return weather.at(name, np.add(start, HOURLY), *grid)

    def messages(kind: int, level: int, **fields: np.ndarray) -> list[Message]:
        return [(name, kind, level, step, values[step]) for name, values in fields.items() for step in HOURLY]

    wetness = field("rain low")
    temperature, humidity = _temperature(field("t"), np.reshape(HOURLY, (-1, 1, 1))), _humidity(wetness)
    east, north = 5 + 1.8 * field("u low"), 1.2 * field("v low")
    yield "2m", messages(_HEIGHT, 2, t=temperature, td=temperature - (100 - humidity) / 5, r=humidity)
    yield "10m", messages(_HEIGHT, 10, ws=np.hypot(east, north), wdir=_direction(east, north), u=east, v=north)
    yield "P_sea_level", messages(_SEA, 0, msl=101_500 + 600 * field("p"))
    yield "PRECIP", messages(_SURFACE, 0, tp=np.cumsum(_rain(wetness), axis=0) - _rain(wetness[0]))[1:]


def _arpege(weather: Weather, start: int, *grid: np.ndarray) -> Iterator[tuple[str, list[Message]]]:
    """Of the nine variables on pressure levels, only the four that are read."""

    def field(name: str) -> np.ndarray:
        return weather.at(name, np.add(start, SPARSE), *grid)

    def messages(name: str, kind: int, level: int, values: np.ndarray) -> list[Message]:
        return [(name, kind, level, step, one) for step, one in zip(SPARSE, values, strict=True)]

    east, north, lift, warmth, pressure = map(field, ("u high", "v high", "rain high", "t", "p"))
    isobaric, by_height = [], []
    for up, (level, height) in enumerate(zip(PRESSURES, HEIGHTS, strict=True)):
        fields = {"t": 281 - 5 * up + 3 * warmth, "u": (5 + 2 * east) * (1 + up / 3), "v": north * (2 + up), "w": -lift}
        for name, values in fields.items():
            isobaric += messages(name, _ISOBAR, level, values + 0.3 * field(f"{name} at {level}"))
        by_height += messages("pres", _HEIGHT, height, (101_500 + 600 * pressure) * np.exp(-height / 8000))
    yield "3D_isobar", isobaric
    yield "3D_height", by_height


def _temperature(anomaly: np.ndarray, hour: np.ndarray) -> np.ndarray:
    return 280 + 3 * anomaly - 3 * np.cos(2 * np.pi * (hour - 2) / 24)


def _humidity(wetness: np.ndarray) -> np.ndarray:
    return 70 + 28 * np.tanh(wetness / 2)


def _rain(wetness: np.ndarray) -> np.ndarray:
    """Millimetres an hour."""
    return 5 * np.maximum(wetness - 0.9, 0) ** 1.5


def _direction(east: np.ndarray, north: np.ndarray) -> np.ndarray:
    return np.rad2deg(np.arctan2(-east, -north)) % 360
