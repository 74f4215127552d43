"""Telling glibc's allocator when to keep freed memory and when to return it. Elsewhere nothing happens."""

import ctypes
import functools
import os
import platform

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def reuse_freed_memory() -> None:
    """Keep up to 1 GB of freed memory, unless the user has tuned the allocator.

    Otherwise it returns each training step's activations to the system, and the next step pays for fresh pages.
    """
    tuned = any(name.startswith(("MALLOC_", "GLIBC_TUNABLES")) for name in os.environ)
    if not tuned and (libc := _glibc()):
        libc.mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        libc.mallopt(_M_TRIM_THRESHOLD, 1 << 30)


def give_back() -> None:
    """Return freed memory to the system. It would be kept if it lies in small pieces."""
    if libc := _glibc():
        libc.malloc_trim(0)


@functools.cache
def _glibc() -> ctypes.CDLL | None:
    return ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None
