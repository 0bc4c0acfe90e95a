"""A fixed map to match points against, and rigid point-to-plane alignment with the estimator's own factor."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..common.arrays import Array, Pose, Surfels
from ..common.errors import importing
from ..common.geometry import cell_keys, turn_about
from ..core.factors.lidar import ROBUST_GAIN, Fit, sum_point_to_plane
from ..core.kernels import so3
from ..core.maps.planes import MU, NORMAL, PLANE_COLUMNS, POINT_COLUMNS, VARIANCE
from ..core.trajectory.uncertainty import PoseUncertainty

# A point is off the map if it is farther from every surfel's centre than both of these. The second is for a thinned map.
_REACH_M, _REACH_SPACINGS = 0.5, 1.5
_SAME_SURFACE_M = 0.05
_POSITION_FIRST = [3, 4, 5, 0, 1, 2]
_SAMPLED_M, _MOST_STRIDE = 0.5, 16


def kd_tree(points: Array) -> Any:
    with importing("scipy"):  # It is slow to import, and a run that never comes back does not need it.
        from scipy.spatial import cKDTree

    return cKDTree(points, leafsize=32, balanced_tree=False, compact_nodes=False)


def spacing_of(tree: Any) -> float:
    """How far apart its points typically lie on their surfaces, in metres."""
    return float(np.median(tree.query(tree.data[:: tree.n // 2000 + 1], [min(4, tree.n)])[0]))


def even_sample(points: Array, chosen: Array, cell_m: float, count: int) -> Array:
    """Indices of `chosen` points, spread evenly over space so that the many near ones do not outweigh the rest."""
    indices = np.flatnonzero(chosen)
    indices = indices[np.unique(cell_keys(points[indices], cell_m), return_index=True)[1]]
    return np.random.default_rng(0).permutation(indices)[:count]


class ReferenceMap:
    """The planar surfels of a map. It is never changed, so any thread may read it."""

    def __init__(self, surfels: Surfels, has_sides: bool, may_be_thinned: bool = False) -> None:
        """`has_sides`: its normals face the lidar. Those of another program's cloud do not."""
        self.surfels, self.has_sides = surfels[surfels["sigma"] > 0], has_sides
        self.positions, self.normals, self.sigmas = (self.surfels[name] for name in ("position", "normal", "sigma"))
        self._tree = kd_tree(self.positions)
        self.spacing_m = spacing_of(self._tree) if len(self.positions) and may_be_thinned else 0.0
        self._reach_m = max(_REACH_M, _REACH_SPACINGS * self.spacing_m)

    def near(self, position: Array, reach_m: float, is_sampled: bool) -> Surfels:
        """The surfels there. `is_sampled`: of a dense map, only one in a few."""
        tree, stride = (self._sparse_tree, self._stride) if is_sampled else (self._tree, 1)
        return self.surfels[stride * np.array(tree.query_ball_point(position, reach_m), int)]

    def has_any_within(self, points: Array, reach_m: float) -> Array:
        """(n,) bool"""
        return np.asarray(np.isfinite(self._tree.query(points, eps=0.5, distance_upper_bound=reach_m)[0]))

    @cached_property
    def _stride(self) -> int:
        return min(max(round((_SAMPLED_M / max(self.spacing_m, 0.01)) ** 2), 1), _MOST_STRIDE)

    @cached_property
    def _sparse_tree(self) -> Any:
        return self._tree if self._stride == 1 else kd_tree(self.positions[:: self._stride])

    def associate(self, points: Array, sigma_m: float) -> Array:
        """The plane of the surfel nearest to each of the (n, 3) points, as in core/maps/planes.py.

        `sigma_m` is how wrong the points' pose may be.
        """
        distances, nearest = self._tree.query(points, eps=0.5, distance_upper_bound=self._reach_m + 2 * sigma_m)
        found, planes = np.isfinite(distances), np.zeros((len(points), PLANE_COLUMNS))
        nearest = nearest[found]
        normals = planes[found, NORMAL : NORMAL + 3] = self.normals[nearest].astype(float)
        planes[found, MU] = -np.einsum("ij,ij->i", normals, self.positions[nearest])
        planes[found, VARIANCE] = self.sigmas[nearest].astype(float) ** 2
        return planes

    def covers(self, surfels: Surfels) -> Array:
        """(n,) bool: whether it has a surface at each of these already."""
        distances, nearest = self._tree.query(surfels["position"], distance_upper_bound=_REACH_M)
        nearest = np.minimum(nearest, len(self.positions) - 1)
        off_m = np.einsum("ij,ij->i", self.normals[nearest], surfels["position"] - self.positions[nearest])
        covered: Array = (distances < 2 * surfels["radius"]) & (
            np.abs(off_m) < _SAME_SURFACE_M + 2 * self.sigmas[nearest]
        )
        return covered


class RigidSystem(NamedTuple):
    """The normal equations of a rigid step: a translation, then a rotation vector about a pivot."""

    information: Array  # (6, 6)
    gradient: Array  # (6,)
    fit: Fit


def rigid_system(points: Array, planes: Array, pivot: Array, sigma_m: float) -> RigidSystem:
    """For (n, 3) points and their planes. `sigma_m`, how wrong their pose may be, widens the robust loss."""
    if points.shape != (len(planes), 3) or planes.shape[1] != PLANE_COLUMNS:
        raise ValueError(f"points of shape {points.shape} do not go with planes of shape {planes.shape}")
    total, uncertainty = np.empty((8, 7)), PoseUncertainty.of_position(sigma_m)
    rows = np.zeros((len(points), POINT_COLUMNS))
    rows[:, :3] = points
    sum_point_to_plane(rows, planes, *uncertainty, tuple(pivot.tolist()), total)
    system, (matched, inliers, score) = total[:7, _POSITION_FIRST] / ROBUST_GAIN, total[7, :3].tolist()
    return RigidSystem(system[_POSITION_FIRST], system[6], Fit(int(matched), int(inliers), score))


def stepped(pose: Pose, step: Array, pivot: Array) -> Pose:
    """`pose`, rotated by step[3:] about `pivot` and translated by step[:3]."""
    move = turn_about(pivot, np.array(so3.exp(tuple(step[3:].tolist()))))
    move[:3, 3] += step[:3]
    return move @ pose
