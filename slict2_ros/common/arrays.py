"""Names for the array and tuple types that the package passes around.

`Pose` and `Surfels` are plain arrays when the program runs. To mypy they are types of their own, so that it refuses
points where a pose is wanted, or a pose where surfels are.
"""

from typing import TYPE_CHECKING, Any, cast, overload

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
# Kernels keep small values in tuples, which live in registers. A matrix is its three rows.
Vector = tuple[float, float, float]
Matrix = tuple[Vector, Vector, Vector]

if TYPE_CHECKING:

    class Pose(np.ndarray[Any, np.dtype[Any]]):
        """(4, 4): T_a_b, which maps frame b to frame a."""

        @overload  # type: ignore[override]
        def __matmul__(self, other: "Pose") -> "Pose": ...
        @overload
        def __matmul__(self, other: Array) -> Array: ...
        def __matmul__(self, other: Array) -> Array: ...

    class Surfels(np.ndarray[Any, np.dtype[Any]]):
        """(n,): rows of SURFEL; see core/maps/interface.py."""

        @overload  # type: ignore[override]
        def __getitem__(self, key: str) -> Array: ...
        @overload
        def __getitem__(self, key: Array | slice) -> "Surfels": ...
        def __getitem__(self, key: Any) -> Any: ...

else:
    Pose = Surfels = np.ndarray


def as_pose(matrix: Array) -> Pose:
    return cast("Pose", matrix)


def as_surfels(rows: Array) -> Surfels:
    return cast("Surfels", rows)
