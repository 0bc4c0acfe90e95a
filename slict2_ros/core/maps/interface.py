"""What both maps offer, and the surfels that they give out."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple, Protocol

import numpy as np

from ...common.arrays import Array, Pose, Surfels, Vector, as_surfels
from ...common.geometry import transform_points
from ..kernels import so3
from ..kernels.jit import kernel
from ..trajectory.uncertainty import PoseUncertainty
from .horizon import Horizon

# A surfel as it leaves a map, in metres. `sigma` is the surface's roughness, and 0 where it is no plane.
SURFEL = np.dtype([("position", "<f8", 3), ("normal", "<f4", 3), ("radius", "<f4"), ("sigma", "<f4")])
SURFEL_COLUMNS = 8
NO_SURFELS = as_surfels(np.empty(0, SURFEL))


class Insertion(Protocol):
    """A keyframe on its way into a map. Whatever next uses the map finishes it first."""

    def evicted(self) -> Surfels:
        """Finishes it, and returns what `Map.insert` would have. Any thread may ask, and more than once."""


class Inserted(NamedTuple):
    """An insertion that was finished at once."""

    surfels: Surfels

    def evicted(self) -> Surfels:
        return self.surfels


class Map(Protocol):
    """Points and planes are rows, as planes.py lays them out."""

    horizon: Horizon  # Its owner notes each keyframe's drift here. Stale parts match nothing.

    def associate(self, deskewed: Array, uncertainty: PoseUncertainty) -> Array:
        """The plane of each of the (n, 6) deskewed points."""

    def insert(self, deskewed: Array) -> Surfels:
        """Add a keyframe's points.

        Returns the surfels that were evicted to keep the map within its memory, or replaced as stale.
        """

    def begin_insert(self, deskewed: Array) -> Insertion:
        """The same, but it may go on in the background. The points must not change until it is finished."""

    def surfels(self) -> Iterator[Surfels]:
        """All that is in memory, in pieces. Another thread may insert meanwhile, and waits for one piece at most."""


def joined(pieces: Iterable[Array]) -> Surfels:
    return as_surfels(np.concatenate([NO_SURFELS, *pieces]))


def transform_surfels(T_a_b: Pose, surfels_b: Surfels) -> Surfels:
    surfels_a = as_surfels(surfels_b.copy())
    surfels_a["position"] = transform_points(T_a_b, surfels_b["position"])
    surfels_a["normal"] = surfels_b["normal"] @ T_a_b[:3, :3].T
    return surfels_a


def surfels_of(rows: Array) -> Surfels:
    """From the (n, 8) rows that `put_surfel` wrote."""
    surfels = as_surfels(np.empty(len(rows), SURFEL))
    if len(rows):
        surfels["position"], surfels["normal"] = rows[:, :3], rows[:, 3:6]
        surfels["radius"], surfels["sigma"] = rows[:, 6], rows[:, 7]
    return surfels


@kernel
def put_surfel(row: Array, position: Vector, normal: Vector, radius_m: float, sigma_m: float) -> None:
    so3.put_vector(row, 0, position)
    so3.put_vector(row, 3, normal)
    row[6], row[7] = radius_m, sigma_m
