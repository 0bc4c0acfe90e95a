"""How every kernel is compiled."""

import inspect
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

from .cache import KernelCache
from .linking import WholeCompiler, compiled_part
from .numba_import import numba

_core: Any = numba.core
# The compiler may reorder arithmetic. It may not assume that values are finite, because kernels test for NaN.
_OPTIONS: dict[str, Any] = {
    "nopython": True,
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "arcp", "nsz"},
    "no_cfunc_wrapper": True,
    # A kernel cannot allocate. In return numba counts no references to arrays, which is slow to run and to compile.
    "_nrt": False,
}
KERNELS: dict[str, "Kernel"] = {}  # of the modules imported so far, by their names within the core


class Kernel(_core.registry.CPUDispatcher):
    """To Python it is a numba function like any other. To another kernel it is a part; see linking.py."""

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        super().__init__(function, locals={}, targetoptions=_OPTIONS | options, pipeline_class=WholeCompiler)
        name = f"{function.__module__.rpartition('.core.')[2]}.{function.__qualname__}"
        self._parts: dict[tuple[Any, ...], Any] = {}
        self.cache = KernelCache(name)
        if function.__module__.startswith(__name__.rpartition(".kernels")[0]):  # Only the core's source is watched.
            KERNELS[name], self._cache = self, self.cache

    def compile(self, argument_types: Sequence[Any]) -> Any:
        """Or load it, or wait for the process that is compiling it."""
        with _core.compiler_lock.global_compiler_lock, self.cache.claimed(argument_types, wait=True):
            return super().compile(argument_types)

    def compile_if_unclaimed(self, argument_types: Sequence[Any]) -> None:
        with self.cache.claimed(argument_types, wait=False) as is_ours:
            if is_ours and self.cache.file_of(argument_types) is None:
                super().compile(argument_types)

    def as_part(self, argument_types: Sequence[Any]) -> Any:
        """numba would compile it again for each constant that it is given. This does so once for each type."""
        key = tuple(map(numba.types.unliteral, argument_types))
        if key not in self._parts:
            # Lanes would have to go through memory for a call.
            inlining = {"forceinline": True} if "Lanes" in str(key) else {}
            self._parts[key] = compiled_part(self.py_func, key, self.targetoptions | inlining)
        return self._parts[key]

    def call_from_kernel(self, argument_types: Sequence[Any]) -> tuple[Any, Callable[..., Any]]:
        """The call's signature, and a function that writes its code."""
        part = self.as_part(argument_types)

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            context.add_linking_libs([part.library])
            return context.call_internal(builder, part.fndesc, signature, arguments)

        return part.signature, generate

    @cached_property
    def _numba_type_(self) -> Any:
        """What a kernel that names this one gets."""

        def call(typing_context: Any, *argument_types: Any) -> Any:
            return self.call_from_kernel(argument_types)

        context = inspect.Parameter("typing_context", inspect.Parameter.POSITIONAL_OR_KEYWORD)
        parameters = inspect.signature(self.py_func).parameters.values()
        call.__signature__ = inspect.Signature([context, *parameters])  # type: ignore[attr-defined]
        self._intrinsic = numba.extending.intrinsic(call)  # numba keeps only a weak reference to it.
        self.typingctx.refresh()
        return self.typingctx.resolve_value_type(self._intrinsic)


def kernel(function: Callable[..., Any]) -> Any:
    return Kernel(function)


def inlined_kernel(function: Callable[..., Any]) -> Any:
    """One that is always copied into its caller, since it is run for each point."""
    return Kernel(function, forceinline=True)
