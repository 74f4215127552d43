"""Which samples make each batch, on one process or many, and when they are cut."""

import os
import signal
import threading
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import numpy as np
from torch.utils.data import DataLoader, DistributedSampler

_BURST, _BURST_BYTES = 10, 64_000_000


class Batches(DistributedSampler[np.ndarray]):
    """Yields this rank's sample indices, a batch at a time. No sample is ever counted twice.

    With a `seed` (training), each epoch is shuffled and every step is shared among the ranks. A rank left with
    nothing in the last step gets an empty array, so that all take the same number of steps. Without one, the
    batches are those of a single process, dealt out in turn. Lightning leaves a `DistributedSampler` as it is.
    """

    def __init__(self, count: int, size: int, rank: int = 0, ranks: int = 1, seed: int | None = None) -> None:
        self.count, self.size, self.rank, self.ranks = count, size, rank, ranks
        self.seed: int | None = seed  # type: ignore[assignment]
        self.epoch = 0
        # By epoch, the batches to skip, because a run that is being resumed has seen them.
        self.done: dict[int, int] = {}

    def set_epoch(self, epoch: int) -> None:
        """Lightning calls this, so the order depends on the seed and the epoch alone."""
        self.epoch = epoch

    def __len__(self) -> int:
        return -(-self.count // (self.size * self.ranks))

    def __iter__(self) -> Iterator[np.ndarray]:
        step = self.size * self.ranks
        if self.seed is None:
            for start in range(0, self.count, step):
                first = start + self.rank * self.size
                yield np.arange(first, min(first + self.size, self.count))
        else:
            order = np.random.default_rng([self.seed, self.epoch]).permutation(self.count)
            for start in range(self.done.get(self.epoch, 0) * step, self.count, step):
                yield np.sort(order[start : start + step][self.rank :: self.ranks])


class BurstLoader(DataLoader[Any]):
    """Without workers, cuts several batches in a row. A cut between two training steps finds the caches cold.

    `finish` is applied to each batch in the main process, which alone knows the epoch.
    """

    finish: Callable[[Any], Any] | None = None

    def __iter__(self) -> Iterator[Any]:  # type: ignore[override]
        # A generator, so that no worker starts before Lightning has told the sampler the epoch.
        batches: Iterator[Any] = super().__iter__()
        if self.finish:
            batches = map(self.finish, batches)
        yield from batches if self.num_workers else _in_bursts(batches)


def outlive_scheduler(worker: int) -> None:
    """Let only a worker's parent end it. A scheduler signals every process, and the parent still has a step to save."""

    def wait(parent: int) -> None:
        while signal.sigwaitinfo({signal.SIGTERM}).si_pid != parent:
            pass
        os._exit(0)

    if hasattr(signal, "sigwaitinfo"):
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM})
        threading.Thread(target=wait, args=[os.getppid()], daemon=True).start()


def _in_bursts(batches: Iterator[Any]) -> Iterator[Any]:
    for first in batches:
        size = sum(values.nbytes for values in first.values())
        yield from [first, *islice(batches, min(_BURST - 1, _BURST_BYTES // size))]


def overfits(trainer: object) -> bool:
    """Whether there is a Trainer, and it was told to overfit some batches."""
    return bool(getattr(trainer, "overfit_batches", 0))
