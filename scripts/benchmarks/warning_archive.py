"""The memory of `warn tune` on a simulated archive of 60 million pairs, against one of 6 million."""

import multiprocessing
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks import peak_gigabytes

# A file holds 10 fields of 17 members on 200 × 200 cells. To spare the disk, 15 different files are linked 10 times.
FILES, DIFFERENT = 150, 15


def run() -> Iterator[tuple[str, str, str]]:
    context = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        paths = pool.submit(_write, Path(folder)).result()
        short, long = (pool.submit(_tune, paths[:count]).result() for count in (DIFFERENT, FILES))
    measured = f"{long[1]:.2f} GB, {long[1] / short[1]:.2f} times that for {short[0]:,}; {long[2]:.0f} CPU-seconds"
    yield f"warn tune on {long[0]:,} pairs: peak memory", measured, "no growth"


def _write(folder: Path) -> list[Path]:
    from simulators.gridded_rain import run as simulate

    paths = [folder / f"{index}.nc" for index in range(FILES)]
    for index, path in enumerate(paths):
        if index < DIFFERENT:
            data = simulate(index, members=17, hours=10, size=200)
            data.drop_vars(["time", "lead"]).rename(lead="case").to_netcdf(path)
        else:
            path.hardlink_to(paths[index % DIFFERENT])
    return paths


def _tune(paths: list[Path]) -> tuple[int, float, float]:
    from exframe.warn import tune

    start = time.process_time()
    rule = tune(paths, members="forecast", observed="analysis", threshold=10, radius=30).rule
    return rule.cases or 0, peak_gigabytes(), time.process_time() - start
