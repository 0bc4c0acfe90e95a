"""numba, imported in a way that works on a ROS machine. The rest of the package takes it from here."""

import os
import resource
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from importlib import import_module
from typing import Any

from ...common.errors import importing

_OLDEST = (0, 57)
_LEAST_ADDRESS_SPACE = (
    480 << 20
)  # With less, LLVM and OpenBLAS abort or hang as they load, and Python never hears of it.


@contextmanager
def _hidden(name: str) -> Iterator[None]:
    """Within this context, importing the module fails as if it were not installed."""
    modules: dict[str, Any] = sys.modules
    earlier = {name: modules[name]} if name in modules else {}
    modules[name] = None
    try:
        yield
    finally:
        del modules[name]
        modules.update(earlier)


if 0 <= resource.getrlimit(resource.RLIMIT_AS)[0] < _LEAST_ADDRESS_SPACE:
    raise MemoryError

# numba uses coverage if it finds it, and raises if it is as old as the one that colcon brings on Ubuntu.
with importing("numba"), _hidden("coverage") if os.environ.get("NUMBA_JIT_COVERAGE", "0") == "0" else nullcontext():
    import numba

if tuple(map(int, numba.__version__.split(".")[:2])) < _OLDEST:
    raise ImportError(f"version {numba.__version__} is older than {_OLDEST[0]}.{_OLDEST[1]}", name="numba")

cgutils: Any = import_module("numba.core.cgutils")  # the helpers that its guide to extensions uses

__all__ = ["cgutils", "numba"]
