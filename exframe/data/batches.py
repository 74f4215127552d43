"""Which samples make each batch, on one process or many."""

from collections.abc import Iterator

import numpy as np
from torch.utils.data import Sampler


class Batches(Sampler[np.ndarray]):
    """Yields this rank's sample indices, a batch at a time. No sample is ever counted twice.

    With a `seed` (training), each epoch is shuffled and every step is shared among the ranks. A rank left with
    nothing in the last step gets an empty array, so that all take the same number of steps. Without one, the
    batches are those of a single process, dealt out in turn.
    """

    def __init__(self, count: int, size: int, rank: int = 0, ranks: int = 1, seed: int | None = None) -> None:
        self.count, self.size, self.rank, self.ranks, self.seed = count, size, rank, ranks, seed
        self.epoch = 0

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
            for start in range(0, self.count, step):
                yield np.sort(order[start : start + step][self.rank :: self.ranks])
