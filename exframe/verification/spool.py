"""Columns that need not fit in memory, and how the results of several processes are merged."""

import tempfile
import weakref
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from typing import IO, Any, NamedTuple, Self

import numpy as np

from exframe.errors import ExframeError

# Rows in memory at a time.
CHUNK = 1 << 19
_BYTES_IN_MEMORY = 16_000_000

Columns = Mapping[Any, np.ndarray]
Sums = dict[Any, np.ndarray]
# Takes this process's value and gives that of every process. All must call it, in the same order.
Gather = Callable[[Any], list[Any]]


def alone(value: Any) -> list[Any]:
    """The `Gather` of a single process."""
    return [value]


def add_up(parts: Iterable[Mapping[Any, Any]], gather: Gather = alone) -> Sums:
    """Each key's sum over the parts of all processes."""

    def added(parts: Iterable[Mapping[Any, Any]]) -> Sums:
        total: Sums = {}
        for part in parts:
            for key, value in part.items():
                total[key] = total[key] + value if key in total else value
        return total

    return added(gather(added(parts)))


class _Span(NamedTuple):
    """Rows `start` to `stop` of a block, whose arrays each have an offset in the file, a type and a shape."""

    arrays: dict[Hashable, tuple[int, np.dtype, tuple[int, ...]]]
    start: int
    stop: int


class Chunk(Columns):
    """Some rows of a spool. A column is read when it is asked for, and is NaN in rows that were given without it."""

    def __init__(self, file: IO[bytes], spans: list[_Span]) -> None:
        self._file, self._spans = file, spans
        self.size = sum(span.stop - span.start for span in spans)

    def read(self, key: Hashable, *index: int) -> np.ndarray:
        """The column at `index` of an array with further axes."""
        parts = []
        for arrays, start, stop in self._spans:
            if key not in arrays:
                parts.append(np.full(stop - start, np.nan, dtype=np.float32))
                continue
            offset, dtype, shape = arrays[key]
            self._file.seek(offset + dtype.itemsize * int(np.ravel_multi_index((*index, start), shape)))
            parts.append(np.frombuffer(self._file.read(dtype.itemsize * (stop - start)), dtype))
        return np.concatenate(parts) if parts[1:] else parts[0]

    def __getitem__(self, key: Hashable) -> np.ndarray:
        return self.read(key)

    def __contains__(self, key: object) -> bool:
        return any(key in span.arrays for span in self._spans)

    def __iter__(self) -> Iterator[Hashable]:
        return iter(dict.fromkeys(key for span in self._spans for key in span.arrays))

    def __len__(self) -> int:
        return len(list(iter(self)))


class Spool:
    """Rows in a temporary file that has no name, so that even a killed process leaves nothing behind.

    They are appended in blocks of any size, each row to one of `groups`, and read back in chunks of `CHUNK` rows.
    The file goes at the end of a `with` block, or else with the spool.
    """

    def __init__(self, groups: int = 1) -> None:
        self._file = tempfile.SpooledTemporaryFile(_BYTES_IN_MEMORY)  # noqa: SIM115
        self._close, self._groups = weakref.finalize(self, self._file.close), groups
        self._blocks: list[tuple[dict[Hashable, Any], np.ndarray]] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._close()

    def append(self, columns: Columns, group: np.ndarray | None = None) -> None:
        """Add arrays whose last axis is the rows."""
        if group is None:
            order, ends = None, np.array([0, next(iter(columns.values())).shape[-1]])
        else:
            # NumPy sorts the narrowest integers by radix.
            order = np.argsort(group.astype(np.min_scalar_type(self._groups)), kind="stable")
            ends = np.append(0, np.cumsum(np.bincount(group, minlength=self._groups)))
        arrays = {}
        try:
            for key, values in columns.items():
                arrays[key] = (self._file.seek(0, 2), values.dtype, values.shape)
                self._file.write((values if order is None else values[..., order]).tobytes())
            self._file.flush()
        except OSError as error:
            raise ExframeError(
                f"Scoring cannot keep its cases in {tempfile.gettempdir()}: {error.strerror or error}. "
                "Set TMPDIR to a folder with more room."
            ) from error
        self._blocks.append((arrays, ends))

    def chunks(self, group: int = 0) -> list[Chunk]:
        """The rows of a group, in the order in which they came."""
        chunks: list[list[_Span]] = []
        room = 0
        for arrays, ends in self._blocks:
            start, end = int(ends[group]), int(ends[group + 1])
            while start < end:
                if not room:
                    chunks.append([])
                    room = CHUNK
                stop = min(end, start + room)
                chunks[-1].append(_Span(arrays, start, stop))
                start, room = stop, room - (stop - start)
        return [Chunk(self._file, spans) for spans in chunks]
