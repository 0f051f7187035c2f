"""Keeping the memory of one block's arrays for the next block, in large pages."""

import ctypes
import platform
import threading
from functools import cache

import numpy as np

_MEGABYTE = 2**20
_TRIM_THRESHOLD, _TOP_PAD, _MMAP_THRESHOLD = -1, -2, -3  # the parameters of mallopt(3)
_PREPARED = threading.local()


def prepare_memory() -> None:
    """Set up this thread's heap for blocks, once, where the C library is GNU's.

    By default that library hands a block's arrays back to the operating system, which must then
    clear the pages again for the next block. That takes a third of a valuation's time. Pages of the
    usual 4 kB cost another tenth. NumPy asks for large pages for any large array, and the heap
    keeps that advice when the array is freed. Memory that is never written to is never used.
    """
    if not hasattr(_PREPARED, "is_done") and _keeps_freed_memory():
        _PREPARED.is_done = bool([np.empty(31 * _MEGABYTE, dtype=np.uint8) for _ in range(8)])


@cache
def _keeps_freed_memory() -> bool:
    """Ask the C library to keep up to 512 MB that has been freed; tell whether it can be asked."""
    if platform.libc_ver()[0] != "glibc":
        return False
    library = ctypes.CDLL(None)
    for name, megabytes in ((_MMAP_THRESHOLD, 32), (_TRIM_THRESHOLD, 512), (_TOP_PAD, 64)):
        library.mallopt(name, megabytes * _MEGABYTE)
    return True
