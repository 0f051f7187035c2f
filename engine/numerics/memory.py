"""Keeping the memory of one block's arrays for the next block."""

import ctypes
import platform
from functools import cache

_MEGABYTE = 2**20
_TRIM_THRESHOLD, _TOP_PAD, _MMAP_THRESHOLD = -1, -2, -3  # the parameters of mallopt(3)


@cache
def keep_freed_memory() -> None:
    """Ask the GNU C library to keep up to 256 MB that has been freed, once for the process.

    By default it hands a block's arrays back to the operating system, which must then clear the
    pages again for the next block. That takes a third of a valuation's time. Other C libraries are
    left as they are.
    """
    if platform.libc_ver()[0] == "glibc":
        library = ctypes.CDLL(None)
        for name, megabytes in ((_MMAP_THRESHOLD, 32), (_TRIM_THRESHOLD, 256), (_TOP_PAD, 64)):
            library.mallopt(name, megabytes * _MEGABYTE)
