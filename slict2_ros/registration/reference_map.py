"""A fixed map to match against, and point-to-plane alignment with it."""

from dataclasses import dataclass

import numpy as np

from ..common.arrays import Array
from ..core.kernels import so3

_REACH_M = 0.5  # A point farther than this from every surfel's centre is off the map.
_ROBUST_WIDTH2 = 5.0


@dataclass(frozen=True)
class Matches:
    """For those points that have a surfel near them."""

    indices: Array
    normals: Array
    offsets_m: Array  # mu of each plane
    variances: Array

    def residuals(self, points: Array) -> Array:
        result: Array = np.einsum("ij,ij->i", self.normals, points[self.indices]) + self.offsets_m
        return result

    def normal_equations(self, points: Array, pivot: Array, slack_m: float, noise_m: float) -> tuple[Array, Array]:
        """H and g for a shift, then a turn about `pivot`. `slack_m` is how wrong the points may still be."""
        residuals, spread = self.residuals(points), self.variances + noise_m**2 + slack_m**2
        weights = (_ROBUST_WIDTH2 * spread / (_ROBUST_WIDTH2 * spread + residuals**2)) ** 2 / spread
        rows = np.hstack((self.normals, np.cross(points[self.indices] - pivot, self.normals)))
        return np.einsum("ni,nj->ij", rows * weights[:, None], rows), np.einsum("ni,n->i", rows, weights * residuals)


class ReferenceMap:
    """The planar surfels of a map. It is never changed, so any thread may read it."""

    def __init__(self, surfels: Array) -> None:
        from scipy.spatial import cKDTree  # It is slow to import, and most runs never need it.

        planar = surfels["sigma"] > 0
        self.positions, self.normals, self.sigmas = (surfels[name][planar] for name in ("position", "normal", "sigma"))
        self._tree = cKDTree(self.positions, leafsize=32, balanced_tree=False, compact_nodes=False)

    def match(self, points: Array, slack_m: float) -> Matches:
        distances, nearest = self._tree.query(points, eps=0.5, distance_upper_bound=_REACH_M + 2 * slack_m)
        indices = np.flatnonzero(np.isfinite(distances))
        nearest = nearest[indices]
        normals = self.normals[nearest].astype(float)
        return Matches(
            indices,
            normals,
            -np.einsum("ij,ij->i", normals, self.positions[nearest]),
            self.sigmas[nearest].astype(float) ** 2,
        )


def stepped(pose: Array, step: Array, pivot: Array) -> Array:
    """`pose`, turned by step[3:] about `pivot` and shifted by step[:3]."""
    move = np.eye(4)
    move[:3, :3] = so3.exp(tuple(step[3:].tolist()))
    move[:3, 3] = pivot + step[:3] - move[:3, :3] @ pivot
    return move @ pose
