"""Memory-mapped arrays that reach another process as a place on disk, not as a copy."""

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


def _mark(values: np.ndarray, path: Path) -> np.ndarray:
    array = values.view(_Mapped)
    array.origin = path, values.ctypes.data, values.ctypes.data + values.nbytes
    return array


def _reopen(path: Path, shape: tuple[int, ...], dtype: np.dtype, offset: int, strides: tuple[int, ...]) -> np.ndarray:
    whole: Any = open_mapped(path)
    view = np.ndarray(shape, dtype, whole.reshape(-1).view(np.uint8), offset, strides).view(_Mapped)
    view.origin = whole.origin
    return view
