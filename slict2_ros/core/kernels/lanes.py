"""Four float64 side by side, so that a kernel can treat four points with each instruction, and without branches.

numba leaves a loop over rows of mixed columns to scalar code. `Lanes` have the arithmetic of a float, so the functions
of so3.py take tuples of them as they are. A comparison gives 1.0 or 0.0 in each lane, which `where` chooses by.
This is LLVM's own vector type: it is one register with AVX, and two on ARM or an older x86.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir

from .numba_import import cgutils, numba

Lanes: TypeAlias = Any
LANES = 4

_types: Any = numba.types
_extending: Any = numba.extending
_VECTOR, _INDEX = ir.VectorType(ir.DoubleType(), LANES), ir.IntType(32)
_FLAGS = ("contract", "nsz")
_ZEROS, _ONES = _VECTOR([0.0] * LANES), _VECTOR([1.0] * LANES)


class LanesType(_types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


@_extending.register_model(LanesType)
class _Model(_extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


LANES_TYPE = LanesType()


def _shuffled(builder: Any, a: Any, b: Any, order: tuple[int, ...]) -> Any:
    return builder.shuffle_vector(a, b, ir.VectorType(_INDEX, LANES)(list(order)))


def as_lanes(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """A number goes in every lane."""
    if kind == LANES_TYPE:
        return value
    first = builder.insert_element(_ZEROS, context.cast(builder, value, kind, _types.float64), _INDEX(0))
    return _shuffled(builder, first, first, (0,) * LANES)


def _by_lanes(make: Callable[..., Any]) -> Callable[..., Any]:
    """Code for numba, from a function of the builder and of vectors."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return make(builder, *(as_lanes(context, builder, *each) for each in zip(signature.args, values, strict=True)))

    return generate


def _define(operation: Any, make: Callable[..., Any]) -> None:
    """An operator between lanes, or lanes and a number."""
    kinds = (LanesType, _types.Number)

    def type_of(a: Any, b: Any) -> Any:
        return LANES_TYPE if LANES_TYPE in (a, b) and isinstance(a, kinds) and isinstance(b, kinds) else None

    _extending.type_callable(operation)(lambda _: type_of)
    for pair in ((LanesType, LanesType), kinds, kinds[::-1]):
        _extending.lower_builtin(operation, *pair)(_by_lanes(make))


def _arithmetic(name: str) -> Callable[..., Any]:
    return lambda builder, a, b: getattr(builder, name)(a, b, flags=_FLAGS)


def _comparison(sign: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(sign, a, b), _ONES, _ZEROS)


def _is_set(builder: Any, condition: Any) -> Any:
    return builder.fcmp_ordered("!=", condition, _ZEROS)


def _logic(name: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.select(
        getattr(builder, name)(_is_set(builder, a), _is_set(builder, b)), _ONES, _ZEROS
    )


for _name, _make in {
    "add": _arithmetic("fadd"), "sub": _arithmetic("fsub"), "mul": _arithmetic("fmul"), "truediv": _arithmetic("fdiv"),
    "lt": _comparison("<"), "gt": _comparison(">"), "ge": _comparison(">="), "eq": _comparison("=="),
    "and_": _logic("and_"), "or_": _logic("or_"),
}.items():  # fmt: skip
    _define(getattr(operator, _name), _make)


def _elementwise(builder: Any, name: str, vector: Any) -> Any:
    width = 32 if vector.type.element == ir.FloatType() else 64
    kind = ir.FunctionType(vector.type, [vector.type])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f{width}"), [vector])


@_extending.intrinsic
def spread(_: Any, number: Any) -> Any:
    """A number in every lane."""
    return LANES_TYPE(number), _by_lanes(lambda _, vector: vector)


@_extending.intrinsic
def side_by_side(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, numbers: Any) -> Any:
        vector = _ZEROS
        for k, number in enumerate(numbers):
            vector = builder.insert_element(vector, number, _INDEX(k))
        return vector

    return LANES_TYPE(*[_types.float64] * LANES), generate


@_extending.intrinsic
def lane(_: Any, lanes: Any, k: Any) -> Any:
    return _types.float64(LANES_TYPE, _types.int64), lambda _, builder, __, values: builder.extract_element(*values)


@_extending.intrinsic
def where(_: Any, condition: Any, a: Any, b: Any) -> Any:
    """What is not chosen may be anything, NaN too."""
    return LANES_TYPE(LANES_TYPE, a, b), _by_lanes(
        lambda builder, chosen, a, b: builder.select(_is_set(builder, chosen), a, b)
    )


@_extending.intrinsic
def any_of(_: Any, condition: Any) -> Any:
    def make(builder: Any, vector: Any) -> Any:
        bits = builder.bitcast(_is_set(builder, vector), ir.IntType(LANES))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return _types.boolean(LANES_TYPE), _by_lanes(make)


@_extending.intrinsic
def magnitude(_: Any, lanes: Any) -> Any:
    return LANES_TYPE(LANES_TYPE), _by_lanes(lambda builder, vector: _elementwise(builder, "fabs", vector))


@_extending.intrinsic
def floor(_: Any, lanes: Any) -> Any:
    return LANES_TYPE(LANES_TYPE), _by_lanes(lambda builder, vector: _elementwise(builder, "floor", vector))


@_extending.intrinsic
def root(_: Any, lanes: Any) -> Any:
    return LANES_TYPE(LANES_TYPE), _by_lanes(lambda builder, vector: _elementwise(builder, "sqrt", vector))


@_extending.intrinsic
def rough_root(_: Any, lanes: Any) -> Any:
    """The square root, as exact as a float32."""

    def make(builder: Any, vector: Any) -> Any:
        short = builder.fptrunc(vector, ir.VectorType(ir.FloatType(), LANES))
        return builder.fpext(_elementwise(builder, "sqrt", short), _VECTOR)

    return LANES_TYPE(LANES_TYPE), _by_lanes(make)


@_extending.intrinsic
def transposed(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, rows: Any) -> Any:
        halves = [
            _shuffled(builder, rows[k], rows[k + 2], order) for order in ((0, 1, 4, 5), (2, 3, 6, 7)) for k in (0, 1)
        ]
        columns = [
            _shuffled(builder, halves[k], halves[k + 1], order)
            for k in (0, 2)
            for order in ((0, 4, 2, 6), (1, 5, 3, 7))
        ]
        return context.make_tuple(builder, signature.return_type, columns)

    return _types.UniTuple(LANES_TYPE, LANES)(*[LANES_TYPE] * LANES), generate


def _is_row(kind: Any) -> bool:
    return kind.ndim == 1 and kind.layout == "C" and isinstance(kind.dtype, _types.Float)


def _address(context: Any, builder: Any, kind: Any, row: Any, first: Any) -> Any:
    array = context.make_array(kind)(context, builder, row)
    if context.enable_boundscheck:
        for index in (first, builder.add(first, first.type(LANES - 1))):
            cgutils.do_boundscheck(context, builder, index, array.nitems)
    vector = ir.VectorType(context.get_data_type(kind.dtype), LANES)
    return builder.bitcast(builder.gep(array.data, [first]), vector.as_pointer())


@_extending.intrinsic
def load(_: Any, row: Any, first: Any) -> Any:
    """row[first : first + 4], of contiguous float32 or float64."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        vector = builder.load(_address(context, builder, row, *values), align=row.dtype.bitwidth // 8)
        return vector if row.dtype == _types.float64 else builder.fpext(vector, _VECTOR)

    return (LANES_TYPE(row, _types.int64), generate) if _is_row(row) else None


@_extending.intrinsic
def store(_: Any, row: Any, first: Any, lanes: Any) -> Any:
    """row[first : first + 4] = lanes."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        address = _address(context, builder, row, *values[:2])
        vector = (
            values[2]
            if row.dtype == _types.float64
            else builder.fptrunc(values[2], ir.VectorType(ir.FloatType(), LANES))
        )
        builder.store(vector, address, align=row.dtype.bitwidth // 8)
        return context.get_dummy_value()

    return (_types.void(row, _types.int64, LANES_TYPE), generate) if _is_row(row) else None
