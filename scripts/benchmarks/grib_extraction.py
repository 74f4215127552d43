"""Preparing an `EnsembleTable` of 500 gauges from simulated ensemble GRIB files, against ecCodes alone."""

import multiprocessing
import os
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import peak_gigabytes

# Europe at 0.25 degrees, where opening a message takes ecCodes as long as decoding it.
SHAPE, CELL, NORTH = (161, 241), 0.25, 72.0
RUNS, MEMBERS, LEADS, GAUGES = 80, 21, range(6, 49, 6), 500


def run() -> Iterator[tuple[str, str, str]]:
    context = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        rain = pool.submit(_write, Path(folder)).result()
        few, all_ = (pool.submit(_extract, Path(folder), rain[:count]).result() for count in (RUNS // 10, RUNS))
    speed, decoded, others, memory = all_
    what = f"{GAUGES} gauges from {RUNS} runs of {MEMBERS} members in GRIB"
    yield f"{what}: speed against ecCodes decoding the same messages", f"{speed:.2f}", "at least 0.7"
    yield f"{what}: fields decoded", f"{decoded:.3f} for each one wanted, and {others} of other variables", "no others"
    yield f"{what}: peak memory", f"{memory:.2f} GB, {memory / few[3]:.2f} times that for a tenth", "at most 1.2 times"


def _write(folder: Path) -> list[list[tuple[int, int]]]:
    """A file for each run, with rain and temperature. Returns where each file's rain is."""
    import eccodes

    random, days = np.random.default_rng(0), pd.date_range("2024-01-01", periods=RUNS)
    times = pd.date_range(days[0], periods=4 * RUNS + 12, freq="6h")
    places = {"lat": random.uniform(35, 70, GAUGES), "lon": random.uniform(1, 58, GAUGES)}
    gauges = pd.DataFrame(places).rename_axis("station").reset_index().merge(pd.DataFrame({"time": times}), "cross")
    gauges["rain"] = (random.gamma(0.5, 3, len(gauges)) * (random.random(len(gauges)) < 0.5)).round(1)
    for count in (RUNS // 10, RUNS):
        gauges[gauges["time"] <= times[4 * count + 8]].to_csv(folder / f"gauges-{count}.csv", index=False)

    keys = {"Nj": SHAPE[0], "Ni": SHAPE[1], "iDirectionIncrementInDegrees": CELL, "jDirectionIncrementInDegrees": CELL}
    keys |= {"latitudeOfFirstGridPointInDegrees": NORTH, "latitudeOfLastGridPointInDegrees": NORTH - CELL * 160}
    keys |= {"longitudeOfFirstGridPointInDegrees": 0.0, "longitudeOfLastGridPointInDegrees": CELL * 240}
    totals = np.cumsum(random.gamma(0.3, 3, (len(LEADS), SHAPE[0] * SHAPE[1])), axis=0)
    messages = []
    for lead, total in zip(LEADS, totals, strict=True):
        for template, parameter, step, values in ((11, 228228, f"0-{lead}", total), (1, 167, str(lead), 0 * total)):
            message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
            own = {"productDefinitionTemplateNumber": template, "paramId": parameter, "stepRange": step}
            eccodes.codes_set_key_vals(message, keys | own | {"bitsPerValue": 16, "dataTime": 0})
            eccodes.codes_set_values(message, values)
            messages.append((parameter != 167, message))
    places_of_rain: list[list[tuple[int, int]]] = [[] for _ in days]
    for index, day in enumerate(days):
        with (folder / f"{index:03d}.grib2").open("wb") as file:
            for is_rain, message in messages:
                eccodes.codes_set(message, "dataDate", int(f"{day:%Y%m%d}"))
                for number in range(MEMBERS):
                    eccodes.codes_set(message, "number", number)
                    place = file.tell(), file.write(eccodes.codes_get_message(message))
                    places_of_rain[index] += [place] * is_rain
    return places_of_rain


def _extract(folder: Path, rain: list[list[tuple[int, int]]]) -> tuple[float, float, int, float]:
    os.environ["EXFRAME_WORKERS"] = "1"
    import eccodes

    from exframe.datamodules import EnsembleTable

    files, decode = [folder / f"{index:03d}.grib2" for index in range(len(rain))], eccodes.codes_get_double_array
    categories: list[int] = []

    def counted(handle: object, key: str) -> np.ndarray:
        categories.extend([eccodes.codes_get_long(handle, "parameterCategory")] * (key == "values"))
        return decode(handle, key)

    def bare() -> float:
        start = time.process_time()
        for path, places in zip(files, rain, strict=True):
            with path.open("rb") as file:
                for offset, length in places:
                    file.seek(offset)
                    handle = eccodes.codes_new_from_message(file.read(length))
                    decode(handle, "values")
                    eccodes.codes_release(handle)
        return time.process_time() - start

    eccodes.codes_get_double_array = counted
    gauges, cache = str(folder / f"gauges-{len(rain)}.csv"), str(folder / "cache")
    before, start = bare(), time.process_time()
    EnsembleTable(list(map(str, files)), "rain", "tp", observations=gauges, cache=cache).archive("train")
    ours = time.process_time() - start
    wanted = sum(map(len, rain))
    return (before + bare()) / 2 / ours, categories.count(1) / wanted, categories.count(0), peak_gigabytes()
