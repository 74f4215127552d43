"""Counting events by probability for each field, on disk, so that memory does not grow with the archive."""

import tempfile
from array import array
from collections import defaultdict
from collections.abc import Hashable, Iterable

import numpy as np

from exframe.errors import ExframeError
from exframe.verification.ranks import Counts

# Cut-offs have six decimals. Dressed probabilities are nearly all distinct, so more would mean keeping every pair.
STEPS = 1_000_000


class Tally:
    """For each setting and field, the events and non-events at each probability, rounded down to six decimals.

    A probability reaches a cut-off of six decimals exactly if its rounded value does, so the counts are exact.
    """

    def __init__(self) -> None:
        self.file = tempfile.TemporaryFile()  # noqa: SIM115
        self.size = 0
        self.records: dict[Hashable, array[int]] = defaultdict(lambda: array("q", []))

    def add(self, setting: Hashable, probability: np.ndarray, event: np.ndarray) -> None:
        """Count the setting's next field."""
        steps = np.rint(probability * STEPS)
        steps -= steps / STEPS > probability
        keys, counts = np.unique(2 * steps.astype(np.int32) + event, return_counts=True)
        self.records[setting].extend((self.size, len(keys)))
        try:
            self.file.seek(self.size)
            self.size += self.file.write(np.stack([keys, counts]).astype(np.int32).tobytes())
            self.file.flush()
        except OSError as error:
            raise ExframeError(
                f"Cannot keep the counts in {tempfile.gettempdir()}: {error.strerror}. Set TMPDIR to a larger place."
            ) from error

    def counts(self, setting: Hashable, fields: Iterable[int], like: Counts | None = None) -> Counts:
        """The sum over these fields: in the bins that they fill, or in the bins of `like`."""
        total = np.zeros((STEPS + 1, 2), dtype=np.int64)
        for field in fields:
            keys, counts = self._read(setting, field)
            total.reshape(-1)[keys] += counts
        if like is None:
            bins = np.flatnonzero(total[:, 0] | total[:, 1])
        else:
            bins = np.rint(like.value * STEPS).astype(np.int64)
        return Counts(bins / STEPS, total[bins, 1], total[bins, 0])

    def table(self, setting: Hashable, field: int, cutoff: float) -> np.ndarray:
        """One field's hits, false alarms, misses and correct rejections. A NaN cut-off never warns."""
        keys, counts = self._read(setting, field)
        warned = keys // 2 / STEPS >= cutoff
        return np.bincount(3 - 2 * warned - keys % 2, counts, minlength=4)

    def close(self) -> None:
        """Delete the file."""
        self.file.close()

    def _read(self, setting: Hashable, field: int) -> np.ndarray:
        start, length = self.records[setting][2 * field : 2 * field + 2]
        self.file.seek(start)
        return np.frombuffer(self.file.read(8 * length), dtype=np.int32).reshape(2, length)
