"""Having every kernel ready before the first scan. Otherwise a run's first repair or recovery would stall to compile.

kernels.txt lists those that the default settings call, with their argument types; `make kernels` writes it. So they
can be compiled in any order, and each core takes the next that no other has claimed. A kernel that is missing from
the list is still compiled when it is first called.
"""

import gc
import logging
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

from ..core.kernels.cache import FOLDER
from ..core.kernels.jit import KERNELS, Kernel
from ..core.kernels.signatures import types_of
from ..core.kernels.threads import thread_count

KERNEL_LIST = Path(__file__).with_name("kernels.txt")
COMPILING = "compiling the estimator for this machine. That takes about half a minute, on the first run only."
_Listed = tuple[Kernel, tuple[Any, ...]]


@cache
def load_kernels() -> None:
    """Compiles those that are not in the cache. Only the first call does anything."""
    listed = _listed()
    with _no_garbage_collection():
        if not all(kernel.cache.file_of(types) for kernel, types in listed):
            logging.getLogger("slict2_ros").warning(COMPILING)
            with _other_cores_compiling():
                _compile_unclaimed(listed, 0.0)
                _load(listed)
        _load(listed)
        for module in ("scipy.fft", "scipy.spatial"):  # Repairs and recoveries need these too.
            import_module(module)


def _listed() -> list[_Listed]:
    listed = []
    for line in KERNEL_LIST.read_text(encoding="utf-8").splitlines():
        name, _, types = line.partition(" ")
        import_module(f"..core.{name.rpartition('.')[0]}", __package__)
        listed.append((KERNELS[name], types_of(types)))
    return listed


def _load(listed: list[_Listed]) -> None:
    for kernel, types in listed:
        kernel.compile(types)


def _compile_unclaimed(listed: list[_Listed], share: float) -> None:
    """From this share of the way down the list. Neighbours have parts in common, which each process compiles once."""
    first = int(share * len(listed))
    for kernel, types in listed[first:] + listed[:first][::-1]:
        kernel.compile_if_unclaimed(types)


@contextmanager
def _other_cores_compiling() -> Iterator[None]:
    """They are processes, since numba compiles under the GIL. Whatever one fails to do is left for this one."""
    others, count = [], thread_count() if FOLDER else 1
    paths = os.pathsep.join([str(Path(__file__).parents[2]), *filter(None, sys.path)])
    environment = os.environ | {"PYTHONPATH": paths, "OPENBLAS_NUM_THREADS": "1"}
    quiet: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    try:
        for k in range(1, count):
            with suppress(OSError, TypeError):  # An embedded Python may not know its executable.
                command = [sys.executable, "-m", __name__, str(k / (count - 1))]
                others.append(subprocess.Popen(command, env=environment, cwd="/", **quiet))
        yield
    finally:
        for other in others:
            other.kill()
            other.wait()


@contextmanager
def _no_garbage_collection() -> Iterator[None]:
    """numba makes millions of objects, and searching them for garbage would take a tenth of the time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


if __name__ == "__main__":
    with _no_garbage_collection():
        _compile_unclaimed(_listed(), float(sys.argv[1]))
