"""How the benchmarks measure."""

import resource
import statistics
import sys
import time
from collections.abc import Callable


def race(*runners: Callable[[], object], rounds: int = 5) -> list[float]:
    """Each runner's median seconds. They take turns, after one round of warming up, so that load hits all alike."""
    seconds: list[list[float]] = [[] for _ in runners]
    for _ in range(rounds + 1):
        for runner, times in zip(runners, seconds, strict=True):
            start = time.perf_counter()
            runner()
            times.append(time.perf_counter() - start)
    return [statistics.median(times[1:]) for times in seconds]


def peak_gigabytes() -> float:
    """The most memory that this process has held."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024)
