"""Keeping freed memory for the next scan."""

import ctypes
import os
from contextlib import suppress

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from glibc's malloc.h
_LARGEST_REUSED_BYTES, _KEPT_BYTES = 1 << 25, 1 << 26


def reuse_freed_memory() -> None:
    """For the whole process, so only our own programs call it.

    glibc gives a cloud's megabytes back to the system as soon as a thread frees them. The next cloud's first write to
    each page then faults, and that takes longer than tracking it.
    """
    if not any(name.startswith("MALLOC_") or name == "GLIBC_TUNABLES" for name in os.environ):
        with suppress(AttributeError, OSError):  # Another C library has no such setting.
            ctypes.CDLL(None).mallopt(_M_MMAP_THRESHOLD, _LARGEST_REUSED_BYTES)
            ctypes.CDLL(None).mallopt(_M_TRIM_THRESHOLD, _KEPT_BYTES)
