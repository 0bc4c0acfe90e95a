"""What threads need in order to share work without the GIL, and numba lacks: atomic words, and calls by address."""

import ctypes
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import binding, ir

from ...common.arrays import Array
from .jit import Kernel
from .numba_import import cgutils, numba
from .stack import value_of

_types: Any = numba.types
_WORD, _ORDER = ir.IntType(64), "seq_cst"  # The strictest order is right on ARM too, which reorders more than x86.
_TWO_WORDS = (_types.int64, _types.int64)
_LINE_WORDS = 16  # two cache lines, since processors fetch them in pairs


def _on_words(count: int, generate: Callable[..., Any]) -> Any:
    """For kernels: a function of one to three int64 that gives one, whose code is `generate(builder, *words)`."""

    def typed(*_: Any) -> Any:
        return _types.int64(*[_types.int64] * count), lambda _, builder, __, words: generate(builder, *words)

    definitions = (lambda _, a: typed(), lambda _, a, b: typed(), lambda _, a, b, c: typed())
    return numba.extending.intrinsic(definitions[count - 1])


def _word_at(builder: Any, address: Any) -> Any:
    return builder.inttoptr(address, _WORD.as_pointer())


def _swap_if(builder: Any, address: Any, expected: Any, value: Any) -> Any:
    outcome = builder.cmpxchg(_word_at(builder, address), expected, value, _ORDER, _ORDER)
    return builder.zext(builder.extract_value(outcome, 1), _WORD)


# Each of these is atomic, and takes the address of an int64. `swap` and `add` return its old value.
load = _on_words(1, lambda builder, at: builder.load_atomic(_word_at(builder, at), _ORDER, 8))
swap = _on_words(2, lambda builder, at, value: builder.atomic_rmw("xchg", _word_at(builder, at), value, _ORDER))
add = _on_words(2, lambda builder, at, value: builder.atomic_rmw("add", _word_at(builder, at), value, _ORDER))
swap_if = _on_words(3, _swap_if)  # swap_if(at, expected, value) returns whether the word was as expected.


def shared_words(symbol: str, count: int) -> tuple[Array, Any]:
    """Zeros that begin on a cache line, and a function that gives kernels their address.

    The address goes by a symbol's name, because cached code outlives the process.
    """
    memory = np.zeros(count + _LINE_WORDS, np.int64)
    words = memory[-memory.ctypes.data // 8 % _LINE_WORDS :][:count]
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(memory))  # Kernels may run until the process is gone.
    binding.add_symbol(symbol, words.ctypes.data)

    def generate(_: Any, builder: Any, *__: Any) -> Any:
        variable = builder.module.globals.get(symbol) or ir.GlobalVariable(builder.module, _WORD, symbol)
        return builder.ptrtoint(variable, _WORD)

    return words, numba.extending.intrinsic(lambda _: (_types.int64(), generate))


def _call_at(_: Any, code: Any, arguments: Any, k: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, words: Any) -> Any:
        function = builder.inttoptr(words[0], _by_address(context).as_pointer())
        status, _ = context.call_conv.call_function(builder, function, _types.void, _TWO_WORDS, words[1:])
        return status.is_error

    return _types.boolean(_types.int64, *_TWO_WORDS), generate


# In a kernel, call_at(code, arguments, k) runs what `packed_call` made, and returns whether that raised.
call_at: Any = numba.extending.intrinsic(_call_at)


def _by_address(context: Any) -> Any:
    """The type of such code. It is called as numba calls its own functions, so that a task can raise."""
    return context.call_conv.get_function_type(_types.void, _TWO_WORDS)


def packed_call(task: Kernel, most_bytes: int) -> Any:
    """For kernels: `pack(arguments)` gives the code for `call_at`, and the address and size of a tuple's copy.

    That code is task(k, *arguments). The copy is on the stack, and holds no reference to its arrays.
    """

    def pack(typing_context: Any, arguments: Any) -> Any:
        task_type = typing_context.resolve_value_type(task)
        task_signature = typing_context.resolve_function_type(task_type, (_types.int64, *arguments), {})

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            if (size := context.get_abi_sizeof(values[0].type)) > most_bytes:
                raise TypeError(f"the arguments of {task.__name__} take more than {most_bytes} bytes")
            copy = cgutils.alloca_once_value(builder, values[0])
            code = ir.Function(builder.module, _by_address(context), builder.module.get_unique_name("unpack_and_call"))
            code.linkage, inner = "internal", ir.IRBuilder(code.append_basic_block())
            address, k = context.call_conv.get_arguments(code)
            unpacked = cgutils.unpack_tuple(inner, inner.load(inner.inttoptr(address, copy.type)))
            borrowed = (_borrowed(context, inner, *each) for each in zip(arguments, unpacked, strict=True))
            context.get_function(task_type, task_signature)(inner, [k, *borrowed])
            context.call_conv.return_native_none(inner)
            words = builder.ptrtoint(code, _WORD), builder.ptrtoint(copy, _WORD), _WORD(size)
            return context.make_tuple(builder, signature.return_type, words)

        return _types.UniTuple(_types.int64, 3)(arguments), generate

    return numba.extending.intrinsic(pack)


def _borrowed(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """An array without its count of references, which threads would fight over, and which may not outlive the call."""
    if isinstance(kind, _types.BaseTuple):
        members = zip(kind, cgutils.unpack_tuple(builder, value), strict=True)
        return context.make_tuple(builder, kind, [_borrowed(context, builder, *each) for each in members])
    if not isinstance(kind, _types.Array):
        return value
    array = context.make_array(kind)(context, builder, value)
    array.meminfo = array.meminfo.type(None)
    return value_of(builder, array)
