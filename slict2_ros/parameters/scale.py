"""A sensor's scale: the factors by which its x, y and z are multiplied. A negative one turns the sign."""

from collections.abc import Iterable
from typing import Any

from ..common.errors import InputError
from .extrinsic import numbers_in

Factors = tuple[float, ...]  # for x, y and z
UNSCALED: Factors = (1.0, 1.0, 1.0)
LENGTH_UNITS = {
    0.001: "millimetres",
    0.01: "centimetres",
    0.0254: "inches",
    0.1: "decimetres",
    0.3048: "feet",
    1.0: "metres",
}
_NEAR_A_UNIT = 0.1
_FORMS = "one factor for all axes, or three for x, y and z, such as [1, -1, 1]"
_SMALLEST, _LARGEST = 1e-6, 1e4


def parse_scale(name: str, value: Any) -> Factors:
    factors = numbers_in(name, value, _FORMS).tolist()
    if len(factors) not in (1, 3) or not all(_SMALLEST <= abs(each) <= _LARGEST for each in factors):
        raise InputError(f"{name} must be {_FORMS}; each from {_SMALLEST:g} to {_LARGEST:g}, with either sign")
    return tuple(factors * (3 // len(factors)))


def times(scale: Factors, factors: Iterable[float]) -> Factors:
    """To four digits, which is how the user is told of it."""
    return tuple(float(f"{old * new:.4g}") for old, new in zip(scale, factors, strict=True))


def known_unit_near(factor: float) -> float | None:
    """The unit of length, in metres, that a cloud's measured factor stands for."""
    return next((each for each in LENGTH_UNITS if abs(factor / each - 1) < _NEAR_A_UNIT), None)
