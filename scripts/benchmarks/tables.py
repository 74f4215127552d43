"""Reading a station table, with its layout found and every row checked, against pandas told what to expect."""

import functools
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd
from simulators.table import write_table

from benchmarks import race
from exframe.data.tables import read_table

ROWS, STATIONS = 400_000, 20


def run() -> Iterator[tuple[str, str, str]]:
    with tempfile.TemporaryDirectory() as folder:
        plain, hourly, commas, large = (Path(folder, f"{name}.csv") for name in ("plain", "hourly", "commas", "large"))
        write_table(plain, STATIONS, ROWS // STATIONS, by_station=True)
        write_table(hourly, STATIONS, ROWS // STATIONS)
        commas.write_bytes(plain.read_bytes().translate(bytes.maketrans(b",.", b";,")))
        forms: list[tuple[str, Path, dict[str, Any], str]] = [
            ("commas", plain, {}, "at most 2"),
            ("commas, hour by hour, which pandas leaves unsorted", hourly, {}, ""),
            ("semicolons and decimal commas", commas, {"sep": ";", "decimal": ","}, ""),
        ]
        for what, path, form, target in forms:
            ours, peer = race(functools.partial(read_table, path), functools.partial(_told, path, **form))
            yield f"reading {ROWS:,} rows with {what}: time over pandas.read_csv's", f"{ours / peer:.2f}", target
        write_table(large, 10 * STATIONS, ROWS // STATIONS, by_station=True)
        readers: tuple[Callable[[Path], object], ...] = (read_table, _told)
        times = race(*(functools.partial(read, path) for read in readers for path in (large, plain)), rounds=3)
        growth = f"{times[0] / times[1]:.1f} (pandas: {times[2] / times[3]:.1f})"
        yield "reading ten times the rows: time over that of the first", growth, "about 10"


def _told(path: Path, **form: Any) -> pd.DataFrame:
    return pd.read_csv(path, dtype={"station": str}, parse_dates=["time"], **form)
