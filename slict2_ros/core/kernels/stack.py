"""Small arrays on the stack, for kernels, which are not to allocate."""

from typing import Any

from .numba_import import cgutils, numba


def value_of(builder: Any, array: Any) -> Any:
    """The LLVM value of an array that `context.make_array` has put together."""
    members = [array[k] for k in range(len(array))]
    return cgutils.make_anonymous_struct(builder, members)


def _scratch(_: Any, shape: Any, kind: Any) -> Any:
    types: Any = numba.types
    array_type = types.Array(kind.instance_type, len(shape), "C")

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        item, sizes = context.get_data_type(array_type.dtype), cgutils.unpack_tuple(builder, arguments[0])
        item_bytes = count = context.get_constant(types.intp, context.get_abi_sizeof(item))
        strides: list[Any] = []
        for size in reversed(sizes):
            strides.insert(0, count)
            count = builder.mul(count, size)
        array = context.make_array(array_type)(context, builder)
        data = builder.alloca(item, builder.udiv(count, item_bytes))
        context.populate_array(array, data=data, shape=sizes, strides=strides, itemsize=item_bytes, meminfo=None)
        return value_of(builder, array)

    return array_type(types.UniTuple(types.intp, len(shape)), kind), generate


# In a kernel, scratch((rows, columns), np.float64) is like np.empty, and lasts until that kernel returns. So it must
# not be returned or made in a loop, and its size must be bounded, at some tens of kilobytes.
scratch: Any = numba.extending.intrinsic(_scratch)
