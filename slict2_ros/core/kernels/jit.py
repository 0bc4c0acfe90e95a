"""How every kernel is compiled: by numba's `njit` where Python calls it, and as an overload where a kernel does."""

import atexit
import threading
from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import Any, cast

from .cache import KernelCache
from .numba_import import numba

# The compiler may reorder arithmetic. It may not assume that values are finite, because kernels test for NaN.
_FASTMATH = {"contract", "reassoc", "arcp", "nsz"}
# Inlining lets the compiler drop most of numba's counting of references to arrays, and keep Lanes in registers.
_OPTIONS = {"nogil": True, "error_model": "numpy", "forceinline": True, "no_cfunc_wrapper": True}
_CORE = __name__.rpartition(".kernels")[0]
KERNELS: dict[str, "Kernel"] = {}  # of the modules imported so far, by their names within the core


class Kernel:
    """Python calls it as it would the function, and so may another kernel."""

    # After the first call this leads straight to numba. A method in between would cost a scan 4 % of its time.
    __call__: Any = property(attrgetter("_callee"))

    def __init__(self, function: Callable[..., Any], fastmath: set[str]) -> None:
        self._function, self.__name__ = function, function.__name__
        self._options = cast(Any, _OPTIONS | {"fastmath": fastmath})
        self._callee, self._dispatcher = self._first_call, cast(Any, None)
        self._signatures_kept = 0
        self._lock = threading.Lock()
        name = f"{function.__module__.removeprefix(f'{_CORE}.')}.{function.__qualname__}"
        # The cache notices changes in the core's source alone, so it keeps no other code.
        self.cache = KernelCache(name if function.__module__.startswith(_CORE) else None)
        KERNELS[name] = self
        # An overload gets no wrapper for Python, and is compiled once for each type and not for each constant.
        numba.extending.overload(self, jit_options=self._options, strict=False)(lambda *_: function)

    @property
    def signatures(self) -> list[tuple[Any, ...]]:
        """The argument types that Python can call it with by now."""
        return [] if self._dispatcher is None else self._dispatcher.signatures

    def compile(self, signatures: Sequence[tuple[Any, ...]], wait: bool = True) -> None:
        """Or load it. If another process is compiling it, wait for that, or without `wait` do nothing."""
        with self._lock, self.cache.claimed(wait) as is_ours:
            if is_ours:
                self._dispatcher = self._dispatcher or self.cache.dispatcher(self._function, self._options)
                for argument_types in signatures:
                    try:
                        self._dispatcher.compile(argument_types)
                    except OSError:  # It is compiled, but the disk is full. The next run compiles it again.
                        self.cache.give_up()
                self.cache.keep()
                self._callee, self._signatures_kept = self._dispatcher, len(self.signatures)

    def keep_additions(self) -> None:
        """numba compiles by itself when a later call has other types, and the cache does not hear of that."""
        if len(self.signatures) > self._signatures_kept and not self._lock.locked():
            self.compile([], wait=False)

    def _first_call(self, *arguments: Any) -> Any:
        self.compile([tuple(map(numba.typeof, arguments))])
        return self(*arguments)


@atexit.register
def _keep_additions() -> None:
    for each in list(KERNELS.values()):
        each.keep_additions()


def kernel(function: Callable[..., Any]) -> Any:
    return Kernel(function, _FASTMATH)


def ordered_kernel(function: Callable[..., Any]) -> Any:
    """One whose sums are taken in the order written. In single precision, the order shows in the poses."""
    return Kernel(function, _FASTMATH - {"reassoc"})
