"""A plain CSV table of hourly noise, of any size."""

from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

VARIABLES = ("wind_speed", "wind_direction", "gust", "temperature", "pressure", "rain")
_ROWS_AT_ONCE = 1_000_000


def write_table(path: Path, stations: int, hours: int, by_station: bool = False) -> None:
    """Write the rows hour by hour, or station by station."""
    rng, ids = np.random.default_rng(0), pa.array([f"{index:05d}" for index in range(stations)])
    times = pa.array(np.datetime64("2010-01-01", "s") + 3600 * np.arange(hours)).cast(pa.string())
    with path.open("wb") as file:
        file.write(",".join(["station", "time", *VARIABLES]).encode() + b"\n")
        for start in range(0, stations * hours, _ROWS_AT_ONCE):
            rows = np.arange(start, min(start + _ROWS_AT_ONCE, stations * hours))
            count, (station, hour) = (
                len(rows),
                np.divmod(rows, hours) if by_station else np.divmod(rows, stations)[::-1],
            )
            wind, rain = 6 * rng.weibull(2, count), rng.lognormal(size=count) * (rng.random(count) < 0.1)
            values = (wind, 10 * rng.integers(1, 37, count), 1.5 * wind, *rng.normal((10, 1010), 8, (count, 2)).T, rain)
            keys = [ids.take(station), times.take(hour)]
            table = pa.table([*keys, *(column.round(1) for column in values)], ["station", "time", *VARIABLES])
            csv.write_csv(table, file, csv.WriteOptions(include_header=False, quoting_style="none"))
