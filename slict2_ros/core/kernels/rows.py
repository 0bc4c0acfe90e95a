"""Short rows: finding one quickly, and adding multiples of some to another, which is most of the solver's work.

The compiler's own vector loops take 16 or 32 numbers at a time, and leave the rest to a scalar loop. The solver's rows
have about 30, so most of each was left over. This loop is written in LLVM's terms, and takes four at a time.
"""

from typing import Any

from llvmlite import ir

from ...common.arrays import Array
from .jit import kernel
from .numba_import import cgutils, numba
from .stack import value_of

_LANES = 4  # a power of two


def _row_of(_: Any, array: Any, width: Any, index: Any) -> Any:
    types: Any = numba.types
    row_type = array.copy(ndim=1)

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        whole, (width, index) = context.make_array(array)(context, builder, arguments[0]), arguments[1:]
        first, row = builder.mul(index, width), context.make_array(row_type)(context, builder)
        if context.enable_boundscheck:
            cgutils.do_boundscheck(context, builder, first, whole.nitems)
            misfit = builder.sub(builder.extract_value(whole.shape, array.ndim - 1), width)
            cgutils.do_boundscheck(context, builder, misfit, width.type(1))
        size = width.type(array.dtype.bitwidth // 8)
        data = builder.gep(whole.data, [first])
        context.populate_array(row, data=data, shape=[width], strides=[size], itemsize=size, meminfo=None)
        return value_of(builder, row)

    return (row_type(array, types.int64, types.int64), generate) if array.layout == "C" else None


# In a kernel, row_of(array, width, index) is array.reshape(-1, width)[index], for an index that is not negative. With a
# constant width it is one instruction, where numba's own indexing takes five, holds two more registers, and may count a
# reference to the array.
row_of: Any = numba.extending.intrinsic(_row_of)


def _add_rows(_: Any, target: Any, weights: Any, sources: Any) -> Any:
    types = numba.types
    is_row = [each.ndim == 1 and each.layout == "C" and each.dtype == types.float64 for each in (target, *sources)]
    if not all(is_row) or list(weights) != [types.float64] * len(sources):
        return None  # numba then reports the wrong types.
    return types.void(target, weights, sources), _generate


def _generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kinds, values = (
        (signature.args[0], *signature.args[2]),
        (arguments[0], *cgutils.unpack_tuple(builder, arguments[2])),
    )
    rows = [context.make_array(kind)(context, builder, value) for kind, value in zip(kinds, values, strict=True)]
    weights, length = cgutils.unpack_tuple(builder, arguments[1]), rows[0].nitems
    for row in rows[1:]:
        length = builder.select(builder.icmp_signed("<", row.nitems, length), row.nitems, length)

    def add_at(first: Any, lanes: int) -> None:
        vector = ir.VectorType(ir.DoubleType(), lanes)
        target, *sources = (builder.bitcast(builder.gep(row.data, [first]), vector.as_pointer()) for row in rows)
        total = builder.load(target, align=8)
        for weight, source in zip(weights, sources, strict=True):
            repeated = vector(ir.Undefined)
            for lane in range(lanes):
                repeated = builder.insert_element(repeated, weight, ir.IntType(32)(lane))
            product = builder.fmul(repeated, builder.load(source, align=8), flags=["contract"])
            total = builder.fadd(total, product, flags=["contract"])
        builder.store(total, target, align=8)

    number, lanes = length.type, _LANES
    with cgutils.for_range_slice(builder, number(0), builder.and_(length, number(-lanes)), number(lanes)) as (first, _):
        add_at(first, lanes)
    while lanes := lanes // 2:  # What is left over is the length's lowest bits.
        with builder.if_then(builder.icmp_signed("!=", builder.and_(length, number(lanes)), number(0))):
            add_at(builder.and_(length, number(-2 * lanes)), lanes)
    return context.get_dummy_value()


# In a kernel, add_rows(target, (u, v), (x, y)) is target += u x + v y, for any number of contiguous float64 rows.
# It goes as far as the shortest of them, so it cannot leave their bounds.
add_rows: Any = numba.extending.intrinsic(_add_rows)


@kernel
def fill(row: Array, value: float) -> None:
    """numba takes far longer to compile `row[:] = value`."""
    for k in range(len(row)):
        row[k] = value


@kernel
def add_weighted_rows(row: Array, sign: float, weights: Array, sources: Array) -> None:
    """row += sign weights^T sources. Taking several rows in one pass saves most of the writing."""
    whole = len(sources) // 4 * 4
    for c in range(0, whole, 4):
        four = (sign * weights[c], sign * weights[c + 1], sign * weights[c + 2], sign * weights[c + 3])
        add_rows(row, four, (sources[c], sources[c + 1], sources[c + 2], sources[c + 3]))
    for c in range(whole, len(sources)):
        add_rows(row, (sign * weights[c],), (sources[c],))
