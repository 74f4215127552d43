"""The memory and time of `test` and `verify` on 50 million simulated cases, against 5 million.

Each runs in a process of its own, with default settings and the report. The files, and the cases while they are
scored, go under the temporary folder (TMPDIR), which should be on a disk with 10 GB free.
"""

import contextlib
import io
import multiprocessing
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks import peak_gigabytes

MEMBERS, MODULE = 5, "simulators.daily_module.DailyFields"
# The number of cases scored, the peak memory in GB, and the CPU-seconds.
Cost = tuple[int, float, float]


def run(days: int = 5000, commands: Sequence[str] = ("test", "verify")) -> Iterator[tuple[str, str, str]]:
    context = multiprocessing.get_context("spawn")
    for command in commands:
        prepare, score = {"test": (_fit, _test), "verify": (_write, _verify)}[command]
        with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
            pool.submit(prepare, Path(folder), days).result()
            small, large = (pool.submit(score, Path(folder), count).result() for count in (days // 10, days))
        for what, index, unit, target in (
            ("peak memory", 1, "GB", "under 2 GB, and at most 1.5 times"),
            ("time", 2, "CPU-seconds", "about 10 times"),
        ):
            measured = f"{large[index]:.3g} {unit}, {large[index] / small[index]:.2f} times that for {small[0]:,}"
            yield f"{command} on {large[0]:,} cases: {what}", measured, target


def _fit(folder: Path, days: int) -> None:
    import exframe

    model = {"backbone": {"class_path": "MLP", "init_args": {"hidden": [8]}}, "head": "NormalHead"}
    trainer = {"max_epochs": 1, "enable_progress_bar": False}
    exframe.fit({"data": {"class_path": MODULE}, "model": model, "trainer": trainer}, folder / "run")


def _test(folder: Path, days: int) -> Cost:
    from exframe import test

    return _cost(lambda: test(folder / "run", overrides={"data.init_args.test_days": days}, allow=[MODULE]))


def _write(folder: Path, days: int) -> None:
    from simulators import daily_fields

    daily_fields.write(folder, days, MEMBERS, days // 100)


def _verify(folder: Path, days: int) -> Cost:
    from simulators.daily_fields import FIRST_DAY, THRESHOLDS

    from exframe import verify

    files = [path for path in folder.glob("*.nc") if path.stem < str(FIRST_DAY + days)]
    options = {"observed": "analysis", "members": "forecast", "thresholds": THRESHOLDS}
    return _cost(lambda: verify(files, **options, out=folder / "scores.csv", report=folder / "report.html"))


def _cost(score: Callable) -> Cost:
    start = time.process_time()
    with contextlib.redirect_stdout(io.StringIO()):
        scores = score().scores
    return int(scores["cases"].min()), peak_gigabytes(), time.process_time() - start
