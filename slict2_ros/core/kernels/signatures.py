"""A kernel's argument types as text, so that it can be compiled before there are any arguments.

A number is its type's name, and a tuple a list. An array is like "float64 2 C", which is its type, its dimensions and
its layout, with "read-only" after that if it is.
"""

import json
from collections.abc import Sequence
from typing import Any

from .numba_import import numba

_types: Any = numba.types


def text_of(argument_types: Sequence[Any]) -> str:
    return json.dumps(list(map(_described, argument_types)))


def types_of(text: str) -> tuple[Any, ...]:
    return tuple(map(_type_of, json.loads(text)))


def _described(kind: Any) -> Any:
    if isinstance(kind, _types.BaseTuple):
        return list(map(_described, kind))
    if isinstance(kind, _types.Array):
        return f"{kind.dtype} {kind.ndim} {kind.layout}" + " read-only" * (not kind.mutable)
    return str(kind)


def _type_of(described: Any) -> Any:
    if isinstance(described, list):
        return _types.BaseTuple.from_types(list(map(_type_of, described)))
    name, *array = described.split()
    number = getattr(_types, "boolean" if name == "bool" else name)
    return _types.Array(number, int(array[0]), array[1], readonly=len(array) > 2) if array else number
