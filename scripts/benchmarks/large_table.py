"""The memory in which `Stations` prepares one simulated CSV file of 40 million rows.

The rows come hour by hour, so that every part of the file has every station. It needs 8 GB under TMPDIR.
"""

import multiprocessing
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from simulators.table import VARIABLES, write_table

from benchmarks import peak_gigabytes

STATIONS, HOURS = 500, 80_000


def run() -> Iterator[tuple[str, str, str]]:
    context = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as scratch, ProcessPoolExecutor(1, context) as pool:
        path = Path(scratch, "table.csv")
        write_table(path, STATIONS, HOURS)
        peak, seconds = pool.submit(prepare, path).result()
        size = f"{STATIONS * HOURS:,} rows of {len(VARIABLES)} variables ({path.stat().st_size / 1e9:.1f} GB)"
    yield f"preparing {size}: peak memory", f"{peak:.2f} GB, in {seconds:.0f} s of CPU", "under 3 GB"


def prepare(path: Path) -> tuple[float, float]:
    """Read, fit the scaling and the thresholds, and list the samples of every part. Returns GB and seconds."""
    import logging

    from exframe.datamodules import Stations

    logging.basicConfig(level=logging.INFO, format="%(message)s")
    start = time.process_time()
    data = Stations(str(path), "wind_speed", cache=str(path.parent / "cache"))
    for part in ("train", "val", "test"):
        data.samples(part)
    return peak_gigabytes(), time.process_time() - start
