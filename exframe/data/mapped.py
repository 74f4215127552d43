"""Memory-mapped arrays that reach another process as a place on disk, not as a copy."""

import mmap
import os
from pathlib import Path
from typing import Any

import numpy as np


class _Mapped(np.ndarray):
    """A file's array, or a view of it. Anything computed or gathered from it is an ordinary array."""

    # The file, and the addresses at which its values start and end.
    origin: tuple[Path, int, int] | None

    def __array_finalize__(self, parent: Any) -> None:
        origin = getattr(parent, "origin", None)
        self.origin = origin if origin and origin[1] <= self.ctypes.data < origin[2] else None

    def __array_wrap__(self, array: np.ndarray, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else array.view(np.ndarray)

    def __getitem__(self, index: Any) -> Any:
        item = super().__getitem__(index)
        return item.view(np.ndarray) if isinstance(item, _Mapped) and item.origin is None else item

    def __reduce_ex__(self, protocol: Any) -> Any:
        if self.origin is None:
            return self.view(np.ndarray).__reduce_ex__(protocol)
        path, start, _ = self.origin
        return _reopen, (path, self.shape, self.dtype, self.ctypes.data - start, self.strides)


def open_mapped(path: Path) -> np.ndarray:
    """The read-only array of a `.npy` file."""
    return _mark(np.load(path, mmap_mode="r"), path)


def gather(array: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """`array[rows]` for a stored array that may be larger than memory, with rows of a few kilobytes.

    The rows are read from the file, not through the map. So they never count as this process's memory, the disk is
    asked for all of them at once, and it reads nothing beyond them.
    """
    origin = getattr(array, "origin", None)
    if origin is None or not array.flags.c_contiguous or not rows.size or not hasattr(os, "posix_fadvise"):
        return array[rows]
    if rows.min() < 0 or rows.max() >= len(array):
        raise IndexError(f"Rows {rows.min()} to {rows.max()} are not all among {len(array)}.")
    path, _, end = origin
    flat, size = rows.reshape(-1).astype(np.int64), array[0].nbytes
    # Successive and repeated rows make one read, which lands at the first of them.
    opens = ~np.isin(np.diff(flat, prepend=-2), (0, 1))
    firsts = np.flatnonzero(opens)
    lengths = (np.maximum.reduceat(flat, firsts) - flat[firsts] + 1) * size
    values = np.empty((*rows.shape, *array.shape[1:]), array.dtype)
    buffer = values.reshape(-1).view(np.uint8).data
    with path.open("rb", buffering=0) as file:
        number = file.fileno()
        offsets = os.fstat(number).st_size - end + array.ctypes.data + flat[firsts] * size
        reads = list(zip(offsets.tolist(), lengths.tolist(), (firsts * size).tolist(), strict=True))
        os.posix_fadvise(number, 0, 0, os.POSIX_FADV_RANDOM)
        for offset, length, _ in reads:
            os.posix_fadvise(number, offset, length, os.POSIX_FADV_WILLNEED)
        for offset, length, at in reads:
            if os.preadv(number, [buffer[at : at + length]], offset) != length:
                raise OSError(f"{path} ended before its last row.")
    first = firsts[opens.cumsum() - 1]
    landed = first + flat - flat[first]
    moved = np.flatnonzero(landed != np.arange(len(flat)))
    table = values.reshape(len(flat), -1)
    table[moved] = table[landed[moved]]
    return values


def release(*arrays: np.ndarray) -> None:
    """Stop counting what was read of stored arrays as this process's memory. They stay usable, and cached."""
    for array in arrays:
        owner: Any = array
        while isinstance(owner, np.ndarray):
            owner = owner.base
        if isinstance(owner, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
            owner.madvise(mmap.MADV_DONTNEED)


def _mark(values: np.ndarray, path: Path) -> np.ndarray:
    array = values.view(_Mapped)
    array.origin = path, values.ctypes.data, values.ctypes.data + values.nbytes
    return array


def _reopen(path: Path, shape: tuple[int, ...], dtype: np.dtype, offset: int, strides: tuple[int, ...]) -> np.ndarray:
    whole: Any = open_mapped(path)
    view = np.ndarray(shape, dtype, whole.reshape(-1).view(np.uint8), offset, strides).view(_Mapped)
    view.origin = whole.origin
    return view
