"""Asking the processor for memory before it is needed. numba has no function for that, but LLVM has."""

from typing import Any

from llvmlite import ir

from .numba_import import numba


def _prefetch(_: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, number = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address, number, number, number])
        data = builder.bitcast(context.make_array(signature.args[0])(context, builder, arguments[0]).data, address)
        for_reading, keep_near, is_data = number(0), number(3), number(1)
        function = builder.module.declare_intrinsic("llvm.prefetch", fnty=kind)
        builder.call(function, [data, for_reading, keep_near, is_data])
        return context.get_dummy_value()

    return numba.types.void(row), generate


# In a kernel, prefetch(row) starts to load the first cache line of an array. It is only a hint, and cannot fail.
prefetch: Any = numba.extending.intrinsic(_prefetch)
