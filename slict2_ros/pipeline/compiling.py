"""Having each kernel ready before it is needed. Otherwise a run's first repair or recovery would stall to compile.

kernels.txt lists those that the default settings call, with their argument types; `make kernels` writes it. So they
can be compiled without any data, and each core takes the next that no other has claimed. A kernel that is missing
from the list, or is needed before its turn, is still compiled when it is first called.
"""

import atexit
import logging
import os
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from importlib import import_module
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from ..common.errors import importing
from ..common.memory import no_garbage_collection
from ..core.kernels.cache import FOLDER
from ..core.kernels.jit import KERNELS, Kernel
from ..core.kernels.signatures import types_of
from ..core.kernels.threads import thread_count

KERNEL_LIST = Path(__file__).with_name("kernels.txt")
COMPILING = "compiling the estimator for this machine. That takes under a minute on two cores, on the first run only."
# When a kernel is first needed: by the first scan, by those after it, or only by a repair, a saved map and the like.
FOUNDING, TRACKING, SELDOM = STAGES = ("founding", "tracking", "seldom")


class _Listed(NamedTuple):
    stage: str
    kernel: Kernel
    signatures: list[tuple[Any, ...]]

    def is_cached(self) -> bool:
        return bool(self.kernel.cache.kept())


class _Loader:
    """There is one, for the whole process. Any thread may use it."""

    def __init__(self) -> None:
        self._left: deque[_Listed] | None = None  # by stage, and then the largest first, so that the cores end together
        self._others: list[subprocess.Popen[bytes]] = []
        self._lock = threading.Lock()
        atexit.register(self._dismiss_others)

    def before_scan(self) -> None:
        """With a full cache, the first call loads them all. Otherwise a scan waits only for those that it needs."""
        if self._left is None:
            self.load(FOUNDING)
        elif self._left:
            self.load(TRACKING)

    def load(self, needed: str) -> None:
        """Up to this stage. Of the rest, those that are ready, or that no other core is left to compile."""
        with self._lock, no_garbage_collection():
            if self._left is None:
                self._left = self._begin()
            left, is_alone = self._left, all(other.poll() is not None for other in self._others)
            due = [each for each in left if is_alone or STAGES.index(each.stage) <= STAGES.index(needed)]
            _compile_unclaimed(due)
            # A scan that waits for none loads one, which takes some milliseconds.
            for each in due or [each for each in islice(left, 1) if each.is_cached()]:
                each.kernel.compile(each.signatures)
                left.popleft()

    def _begin(self) -> deque[_Listed]:
        listed = _listed()
        if not all(each.is_cached() for each in listed):
            self._others = _other_cores_compiling()
        if not all(each.is_cached() or (self._others and each.stage == SELDOM) for each in listed):
            logging.getLogger("slict2_ros").warning(COMPILING)
        return deque(listed)

    def _dismiss_others(self) -> None:
        for other in self._others:
            other.kill()
            other.wait()


@cache
def import_for_back_end() -> None:
    """A search needs these. They take half a second, which no pose should wait for."""
    with importing("scipy"):
        for module in ("scipy.fft", "scipy.spatial", "scipy.sparse.linalg", "numpy.fft", "numpy.random"):
            import_module(module)


def _listed() -> list[_Listed]:
    """A kernel with several lines is compiled for all of them at its first."""
    listed: dict[str, _Listed] = {}
    for line in KERNEL_LIST.read_text(encoding="utf-8").splitlines():
        stage, name, types = line.split(" ", 2)
        import_module(f"..core.{name.rpartition('.')[0]}", __package__)
        listed.setdefault(name, _Listed(stage, KERNELS[name], [])).signatures.append(types_of(types))
    return list(listed.values())


def _compile_unclaimed(listed: Iterable[_Listed]) -> None:
    for each in listed:
        if not each.is_cached():
            each.kernel.compile(each.signatures, wait=False)


def _other_cores_compiling() -> list["subprocess.Popen[bytes]"]:
    """They are processes, since numba compiles under the GIL. Whatever one fails to do is left for this one."""
    if FOLDER is None:
        return []
    others, top = [], Path(__file__).absolute().parents[2]
    paths = os.pathsep.join(map(os.path.abspath, sys.path))
    environment = os.environ | {"PYTHONPATH": paths, "NUMBA_CACHE_DIR": str(FOLDER.parent), "OPENBLAS_NUM_THREADS": "1"}
    quiet: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    for _ in range(1, thread_count()):
        with suppress(OSError, TypeError):  # An embedded Python may not know its executable.
            others.append(subprocess.Popen([sys.executable, "-m", __name__], env=environment, cwd=top, **quiet))
    return others


kernels = _Loader()

if __name__ == "__main__":
    with no_garbage_collection():
        _compile_unclaimed(_listed())
