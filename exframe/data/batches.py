"""Which samples make each batch, on one process or many, and when they are cut."""

import os
import signal
import threading
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import numpy as np
from torch.utils.data import DataLoader, DistributedSampler

_BURST, _BURST_BYTES = 20, 64_000_000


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

    `finish` is applied to each batch in the main process, which alone knows the epoch. With `joined`, a burst is cut
    and finished as one batch, and handed out in slices.
    """

    finish: Callable[[Any], Any] | None = None
    joined = False

    def __iter__(self) -> Iterator[Any]:  # type: ignore[override]
        # A generator, so that no worker starts before Lightning has told the sampler the epoch.
        finish = self.finish or (lambda batch: batch)
        if self.num_workers:
            yield from map(finish, super().__iter__())
        elif self.joined and not self.pin_memory:
            yield from _cut_together(self.dataset, self.sampler, finish)
        else:
            yield from _in_bursts(map(finish, super().__iter__()))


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
        yield from [first, *islice(batches, _burst(first) - 1)]


def _cut_together(samples: Any, batches: Any, finish: Callable[[Any], Any]) -> Iterator[Any]:
    indices, count = iter(batches), _burst(samples[np.zeros(1, np.int64)], batches.size)
    while group := list(islice(indices, count)):
        if sizes := [len(index) for index in group if len(index)]:
            whole = finish(samples[np.concatenate(group)])
            for parts in zip(*(values.split_with_sizes(sizes) for values in whole.values()), strict=True):
                yield dict(zip(whole, parts, strict=True))
        # Only a rank's last batch can be empty.
        if not len(group[-1]):
            yield finish(samples[group[-1]])


def _burst(batch: Any, times: int = 1) -> int:
    """The number of batches in a burst, if each is `times` as large as this one."""
    return min(_BURST, 1 + _BURST_BYTES // times // sum(values.nbytes for values in batch.values()))


def overfits(trainer: object) -> bool:
    """Whether there is a Trainer, and it was told to overfit some batches."""
    return bool(getattr(trainer, "overfit_batches", 0))
