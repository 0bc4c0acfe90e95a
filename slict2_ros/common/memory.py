"""Spending less time on memory: on the collector of garbage, and on pages that are given back and taken again."""

import atexit
import ctypes
import gc
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from glibc's malloc.h
_LARGEST_REUSED_BYTES, _KEPT_BYTES = 1 << 25, 1 << 26


def tune_memory() -> None:
    """It holds for the whole process, so our own programs call it, and the library does not."""
    _reuse_freed_memory()
    atexit.register(gc.freeze)  # Python would search numba's objects for garbage as it exits, for a third of a second.


@contextmanager
def no_garbage_collection() -> Iterator[None]:
    """Importing numba and compiling make millions of objects. Searching them would take a tenth of the time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _reuse_freed_memory() -> None:
    """glibc gives a cloud's megabytes back to the system as soon as a thread frees them. The next cloud's first write to
    each page then faults, and that takes longer than tracking it.
    """
    if not any(name.startswith("MALLOC_") or name == "GLIBC_TUNABLES" for name in os.environ):
        with suppress(AttributeError, OSError):  # Another C library has no such setting.
            ctypes.CDLL(None).mallopt(_M_MMAP_THRESHOLD, _LARGEST_REUSED_BYTES)
            ctypes.CDLL(None).mallopt(_M_TRIM_THRESHOLD, _KEPT_BYTES)
