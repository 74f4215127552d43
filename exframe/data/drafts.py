"""A store while it is being built: its arrays, and tasks that run on all cores and survive being killed."""

import json
import logging
import multiprocessing
import os
import shutil
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from exframe.errors import ExframeError
from exframe.settings import plain

Task = TypeVar("Task")

# As torch's loaders do. A forked worker starts at once; a spawned one first imports everything again.
_START, _WORTH_SECONDS = ("fork", 2.0) if sys.platform == "linux" else ("spawn", 60.0)
_work: list[Callable[["Draft", Any], Any]] = []

log = logging.getLogger(__name__)


class Draft:
    """The folder of an unfinished store. Files under `scratch` are deleted when the store is finished."""

    SCRATCH = "scratch"

    def __init__(self, path: Path) -> None:
        self.path = path
        self.scratch = path / self.SCRATCH
        self.scratch.mkdir(parents=True, exist_ok=True)

    def put(self, name: str, values: np.ndarray) -> None:
        """Write a whole array of numbers, times or fixed-width text."""
        values = np.asarray(values)
        self._file(name).unlink(missing_ok=True)
        self.allocate(name, values.shape, values.dtype)
        self.write(name, 0, values)

    def allocate(self, name: str, shape: Sequence[int], dtype: DTypeLike = np.float32) -> None:
        """Make an array of zeros for `write` to fill, or keep the one that an interrupted attempt made."""
        if self._file(name).exists():
            return
        needed, free = int(np.prod(shape)) * np.dtype(dtype).itemsize, shutil.disk_usage(self.path).free
        if needed > free:
            raise ExframeError(
                f"The prepared data needs {needed / 1e9:.1f} GB, but {self.path.parent} has {free / 1e9:.1f} GB free. "
                "Set EXFRAME_CACHE to a folder with more room."
            )
        temporary = self.scratch / f"{name}.new"
        np.lib.format.open_memmap(temporary, "w+", dtype, tuple(map(int, shape))).flush()
        temporary.replace(self._file(name))

    def write(self, name: str, start: int, rows: np.ndarray) -> None:
        """Set `array[start : start + len(rows)]`, and return once that is on the disk."""
        array: Any = self.read(name)
        if rows.shape[1:] != array.shape[1:] or (rows.ndim and not 0 <= start <= len(array) - len(rows)):
            raise ValueError(f"Rows of shape {rows.shape} do not fit at {start} in {name} of shape {array.shape}.")
        # Not through the map, where a full disk kills the process instead of raising an error.
        with self._file(name).open("r+b") as file:
            file.seek(array.offset + (int(start) * array.strides[0] if array.ndim else 0))
            file.write(np.ascontiguousarray(rows, array.dtype).reshape(-1).view(np.uint8).data)
            file.flush()
            os.fsync(file.fileno())

    def read(self, name: str) -> np.ndarray:
        """An array as it stands, memory-mapped and read-only."""
        return np.load(self._file(name), mmap_mode="r")

    def run(
        self, label: str, work: Callable[["Draft", Task], Any], tasks: Sequence[Task], workers: int | None = None
    ) -> list[Any]:
        """The results of `work(draft, task)` for each task, in order, as JSON holds them.

        Tasks that an interrupted attempt finished under this `label` are not repeated, so the list must depend on
        the store's settings and sources alone. `work` and the tasks must be picklable, and `work` opens and closes
        its own files. Unless `workers` is given, all cores are used if there is enough to do.
        """
        journal = self.scratch / f"{''.join(filter(str.isalnum, label))}.jsonl"
        results = _finished(journal)
        waiting = [index for index in range(len(tasks)) if index not in results]
        if results and waiting:
            log.info("%s: resuming with %d of %d done.", label, len(results), len(tasks))
        with ExitStack() as stack:
            file = stack.enter_context(journal.open("a", encoding="utf-8"))
            meter = stack.enter_context(Meter(label, len(tasks)))
            for index, result in _outcomes(self, work, tasks, waiting, workers, stack):
                line = json.dumps([index, plain(result)])
                # The line break comes first, so that a line torn by a kill cannot spoil the next one.
                print(f"\n{line}", end="", file=file, flush=True)
                results[index] = json.loads(line)[1]
                meter.show(len(results))
        return [results[index] for index in range(len(tasks))]

    def finish(self) -> dict[str, int]:
        """The size in bytes of each array's file."""
        return {file.stem: file.stat().st_size for file in sorted(self.path.glob("*.npy"))}

    def _file(self, name: str) -> Path:
        return self.path / f"{name}.npy"


class Meter(ExitStack):
    """A progress bar, or a line every half minute in a log. It has no thread, which would make forking unsafe."""

    def __init__(self, label: str, total: int) -> None:
        super().__init__()
        self.label, self.total, self.shown = label, total, time.monotonic()
        console = Console(stderr=True)
        columns = (*Progress.get_default_columns(), MofNCompleteColumn())
        self.bar = Progress(*columns, console=console, auto_refresh=False, transient=True)
        self.task = self.bar.add_task(label, total=total)
        if console.is_terminal:
            self.enter_context(self.bar)

    def show(self, done: int) -> None:
        self.bar.update(self.task, completed=done, refresh=True)
        if not self.bar.console.is_terminal and time.monotonic() - self.shown > 30:
            self.shown = time.monotonic()
            log.info("%s: %d of %d done.", self.label, done, self.total)


def _finished(journal: Path) -> dict[int, Any]:
    results = {}
    for line in journal.read_text(encoding="utf-8").splitlines() if journal.exists() else []:
        try:
            index, result = json.loads(line)
        except ValueError:
            continue
        results[index] = result
    return results


def _outcomes(
    draft: Draft,
    work: Callable[[Draft, Task], Any],
    tasks: Sequence[Task],
    waiting: list[int],
    workers: int | None,
    stack: ExitStack,
) -> Iterator[tuple[int, Any]]:
    count = 1 if multiprocessing.current_process().daemon else workers or _cores()
    spent = 0.0
    # Work here until the time that a task takes shows that starting workers pays.
    while waiting and (min(count, len(waiting)) == 1 or (not workers and spent * len(waiting) < _WORTH_SECONDS)):
        start, index = time.process_time(), waiting.pop(0)
        yield index, work(draft, tasks[index])
        spent = time.process_time() - start
    if not waiting:
        return
    pool = ProcessPoolExecutor(min(count, len(waiting)), multiprocessing.get_context(_START), _start, (work,))
    stack.callback(pool.shutdown, cancel_futures=True)
    try:
        futures = {pool.submit(_do, draft, tasks[index]): index for index in waiting}
        for future in as_completed(futures):
            yield futures[future], future.result()
    except BrokenProcessPool as error:
        raise ExframeError(
            "A process that prepared the data was killed, most likely for lack of memory. Run again to resume; "
            "EXFRAME_WORKERS=1 uses less memory."
        ) from error


def _cores() -> int:
    if setting := os.environ.get("EXFRAME_WORKERS"):
        if not setting.isdigit() or not int(setting):
            raise ExframeError(f"EXFRAME_WORKERS is '{setting}'. Set it to a number of processes, or unset it.")
        return int(setting)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _do(draft: Draft, task: Any) -> Any:
    return _work[0](draft, task)


def _start(work: Callable[[Draft, Any], Any]) -> None:
    """Hand a worker its `work` once, and end it with its parent. An orphan would hold the store's lock for ever."""
    _work[:] = [work]

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
