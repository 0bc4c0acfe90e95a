"""Names for the array and tuple types that the package passes around."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
# Kernels keep small values in tuples, which live in registers. A matrix is its three rows.
Vector = tuple[float, float, float]
Matrix = tuple[Vector, Vector, Vector]
