"""Kernels that are only arithmetic on floats or Lanes, and tuples of them, with no branch or loop.

Kernels call these a thousand times over, and numba's work for each call adds up to seconds. So a formula is not
compiled. It is run as Python, on terms whose operators write the instructions straight into the caller.
"""

from collections.abc import Callable, Sequence
from types import FunctionType
from typing import Any

from .jit import Kernel
from .lanes import LANES_TYPE, as_lanes
from .numba_import import numba

_types: Any = numba.types


class _Term:
    """A number in the caller's code. Without a builder it has only a type, which is enough to find the result's."""

    def __init__(self, context: Any, builder: Any, kind: Any, value: Any) -> None:
        self.context, self.builder, self.kind, self.value = context, builder, kind, value

    def like(self, other: "_Term | float") -> "_Term":
        if isinstance(other, _Term):
            return other
        value = self.builder and self.context.get_constant(_types.float64, other)
        return _Term(self.context, self.builder, _types.float64, value)

    def value_as(self, kind: Any) -> Any:
        if kind == LANES_TYPE:
            return as_lanes(self.context, self.builder, self.kind, self.value)
        return self.context.cast(self.builder, self.value, self.kind, kind)

    def __neg__(self) -> "_Term":
        return _combined("fsub", self.like(-0.0), self)


def _combined(instruction: str, a: _Term, b: _Term) -> _Term:
    kind = LANES_TYPE if LANES_TYPE in (a.kind, b.kind) else _types.float64
    value = a.builder and getattr(a.builder, instruction)(a.value_as(kind), b.value_as(kind))
    return _Term(a.context, a.builder, kind, value)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    setattr(_Term, f"__{_name}__", lambda a, b, how=_instruction: _combined(how, a, a.like(b)))
    setattr(_Term, f"__r{_name}__", lambda a, b, how=_instruction: _combined(how, a.like(b), a))


def _terms(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if not isinstance(kind, _types.BaseTuple):
        return _Term(context, builder, kind, value)
    return tuple(
        _terms(context, builder, own, builder and builder.extract_value(value, k)) for k, own in enumerate(kind)
    )


def _packed(blank: _Term, result: Any) -> _Term:
    """The type and the value of a result, which may be a tuple, and may hold plain floats."""
    if not isinstance(result, tuple):
        return blank.like(result)
    members = [_packed(blank, each) for each in result]
    kind = _types.BaseTuple.from_types([each.kind for each in members])
    value = blank.builder and blank.context.make_tuple(blank.builder, kind, [each.value for each in members])
    return _Term(blank.context, blank.builder, kind, value)


class Formula(Kernel):
    """It may call only other formulas of its own module. Python can call it, as it can any kernel."""

    def on_terms(self, *terms: Any) -> Any:
        names = self.py_func.__globals__
        others = {
            name: names[name].on_terms
            for name in self.py_func.__code__.co_names
            if isinstance(names.get(name), Formula)
        }
        return FunctionType(self.py_func.__code__, names | others)(*terms)

    def call_from_kernel(self, argument_types: Sequence[Any]) -> tuple[Any, Callable[..., Any]]:
        kinds = tuple(map(_types.unliteral, argument_types))

        def result(context: Any, builder: Any, values: Sequence[Any]) -> _Term:
            terms = (_terms(context, builder, *each) for each in zip(kinds, values, strict=True))
            return _packed(_Term(context, builder, None, None), self.on_terms(*terms))

        signature = result(None, None, [None] * len(kinds)).kind(*kinds)
        return signature, lambda context, builder, _, values: result(context, builder, values).value


def formula(function: Callable[..., Any]) -> Any:
    return Formula(function)
