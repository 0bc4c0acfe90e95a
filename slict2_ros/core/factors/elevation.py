"""The error of elevation that all of a lidar's beams share. It turns flat ground into a cone, and bends a level road.

The map cannot show it, since the map is bent to match. Two things can, and each can be fooled. The ground's own shape
may be a hollow. Two views of the same surfaces from far apart, whose cones no rigid motion lays on each other, are
upset by the errors of single rings. So only as much is corrected as both show. See "Rings" in docs/mathematics.md.
"""

import math
from typing import NamedTuple

import numpy as np

from ...common.arrays import Array, Vector
from ..inputs.settings import Settings
from ..kernels import so3
from ..kernels.jit import kernel
from ..maps.planes import CROWDING, NORMAL, POINT, RAY, VARIANCE, residuals_of
from ..maps.surfel_map import SurfelMap, small_map
from ..trajectory.uncertainty import PoseUncertainty

_KEYFRAMES_PER_VIEW = 3  # One scan's rings are too far apart to give planes on the ground.
_BASELINES = (0.5, 0.75, 1.0)  # from the first view to each second one, in the scans' median range
_SHORTEST_RANGE_M = 8.0  # Indoors the error neither shows nor matters.
_AHEAD_SHARE = 0.7  # of the rays' mean length, that their mean has if the lidar looks ahead
_POINTS, _FEWEST_ON_GROUND, _GROUND_COSINE = 2000, 100, 0.95
_POSE_SIGMAS = np.array([0.3] * 3 + [0.02] * 3)  # m and rad, of one view from the other. The error has bent that too.
_GATE = PoseUncertainty.of_position(0.05)
# Other errors of a lidar pass for this much. Nothing is corrected until the evidence is far beyond that.
_MIMICKED_RAD, _SURE_SIGMAS = math.radians(0.025), 3.0
_UNCHECKED_SHARE = (
    0.3  # Where hills keep the cone from checking the views, this share of its spread is added to theirs.
)
# Between two rounds of views, for each fit so far; and that once the error has shown itself too small to correct.
_IDLE_KEYFRAMES, _IDLE_KEYFRAMES_IF_SMALL = 10, 100


class _View(NamedTuple):
    origin: Array
    lidar_z: Array  # that axis, in the world
    applied_rad: float
    range_m: float


class Elevation:
    """Of one lidar."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._map: SurfelMap | None = None  # of the first view
        self._views: list[_View] = []  # that are in it
        self._compared = self._idle = 0  # how many second views it has had; how many keyframes to let pass
        self._is_small = False
        self._sums = np.zeros(6)  # of the fits: their count and information, and each kind's values and squares
        self.looks_far_ahead = False  # Such a lidar sees too little of the cone; see fine_elevation.py.
        self.is_suspected = False  # once the evidence has come near to being enough
        self.correction_rad = 0.0  # to add to every beam's elevation

    def learn(self, deskewed: Array, planes: Array, lidar_z: Vector, applied_rad: float) -> None:
        """From each keyframe, which was corrected by `applied_rad`."""
        if self._idle or not len(deskewed):
            self._idle -= bool(self._idle)
            return
        middle = deskewed[len(deskewed) // 2]
        view = _View(middle[POINT : POINT + 3] - middle[RAY : RAY + 3], np.array(lidar_z), applied_rad, 0.0)
        if len(self._views) < _KEYFRAMES_PER_VIEW:
            self._add_to_first_view(deskewed, view)
        elif math.dist(view.origin, self._views[1].origin) > _BASELINES[self._compared] * self._views[1].range_m:
            some = slice(None, None, len(deskewed) // _POINTS or 1)
            if (cone_rad := _cone_rad(deskewed[some], planes[some], view.lidar_z)) is not None:
                self._note(*self._fitted(deskewed[some].copy(), view), applied_rad + cone_rad)
            self._compared = (self._compared + 1) % len(_BASELINES)
            if not self._compared:
                idle = _IDLE_KEYFRAMES_IF_SMALL if self._is_small else _IDLE_KEYFRAMES
                self._views, self._idle = [], idle * max(int(self._sums[0]) - len(_BASELINES), 0)

    def _add_to_first_view(self, deskewed: Array, view: _View) -> None:
        rays = deskewed[:: len(deskewed) // 100 + 1, RAY : RAY + 3]
        ranges_m = np.sort(np.linalg.norm(rays, axis=1))
        range_m = float(ranges_m[len(rays) // 2])
        looks_ahead = np.linalg.norm(rays.sum(axis=0)) > _AHEAD_SHARE * ranges_m.sum()
        self.looks_far_ahead = bool(looks_ahead and range_m > _SHORTEST_RANGE_M)
        if looks_ahead or range_m <= _SHORTEST_RANGE_M:
            self._views, self._idle = [], _IDLE_KEYFRAMES
            return
        self._map = self._map or small_map(self._settings)
        if not self._views:
            self._map.clear()
        self._map.insert(deskewed)
        self._views.append(view._replace(range_m=range_m))

    def _fitted(self, deskewed: Array, view: _View) -> tuple[float, float]:
        """The correction that best lays a second view on the first, beside a rigid motion; and its information."""
        assert self._map is not None
        planes, first = self._map.associate(deskewed, _GATE), self._views[1]
        found = planes[:, VARIANCE] > 0
        deskewed, planes = deskewed[found], planes[found]
        normals, rays = planes[:, NORMAL : NORMAL + 3], deskewed[:, RAY : RAY + 3]
        own = lift_jacobian(normals, rays, view.lidar_z)
        of_plane = lift_jacobian(normals, deskewed[:, POINT : POINT + 3] - first.origin, first.lidar_z)
        residuals = residuals_of(planes, deskewed) + of_plane * (first.applied_rad - view.applied_rad)
        rows = np.column_stack((own - of_plane, normals, np.cross(rays, normals)))
        weights, prior = 1 / (planes[:, VARIANCE] + planes[:, CROWDING]), np.append(1.0, _POSE_SIGMAS**-2)
        step, covariance = _robust_step(rows, residuals, planes[:, VARIANCE], weights, prior)
        return view.applied_rad + step[0], 1 / covariance[0, 0]

    def _note(self, by_views_rad: float, information: float, by_cone_rad: float) -> None:
        """Rough ground makes the fits scatter more than their sigmas say, so the scatter counts too."""
        self._sums += (
            1.0,
            information,
            information * by_views_rad,
            information * by_views_rad**2,
            by_cone_rad,
            by_cone_rad**2,
        )
        count, information, weighted, squares, cones_rad, cone_squares = self._sums.tolist()
        if count > 1:
            variance = max((squares - weighted**2 / information) / (count - 1), 1.0) / information + _MIMICKED_RAD**2
            # Among hills the ground's shape says little, so it limits the correction only beyond its own spread.
            spread_rad = math.sqrt(max(cone_squares / count - (cones_rad / count) ** 2 - _MIMICKED_RAD**2, 0.0))
            both_rad = sorted((0.0, weighted / information, cones_rad / count + math.copysign(spread_rad, weighted)))[1]
            self._is_small = abs(both_rad) + math.sqrt(variance) < _SURE_SIGMAS * _MIMICKED_RAD
            variance += (_UNCHECKED_SHARE * spread_rad) ** 2
            self.is_suspected |= both_rad**2 > (_SURE_SIGMAS - 1) ** 2 * variance
            self.correction_rad = both_rad * (both_rad**2 > _SURE_SIGMAS**2 * variance)


def _cone_rad(deskewed: Array, planes: Array, lidar_z: Array) -> float | None:
    """The correction that makes the ground flat, or None if too little of it lies across the lidar's axis."""
    rays, sides = deskewed[:, RAY : RAY + 3], planes[:, NORMAL : NORMAL + 3] @ lidar_z
    is_ground = max(sides > _GROUND_COSINE, sides < -_GROUND_COSINE, key=np.count_nonzero)
    if is_ground.sum() < _FEWEST_ON_GROUND:
        return None
    rays, normals = rays[is_ground], planes[is_ground, NORMAL : NORMAL + 3]
    normal = np.median(normals, axis=0)
    heights_m, lift = rays @ normal, lift_jacobian(np.broadcast_to(normal, rays.shape), rays, lidar_z)
    rows, variances = np.column_stack((lift, np.ones(len(rays)), np.cross(rays, normal))), np.full(len(rays), 0.03**2)
    return float(_robust_step(rows, heights_m - np.median(heights_m), variances, 1 / variances, np.ones(5))[0][0])


def _robust_step(rows: Array, residuals: Array, variances: Array, weights: Array, prior: Array) -> tuple[Array, Array]:
    """Least squares under a Geman-McClure loss that narrows from round to round; and the covariance."""
    step = np.zeros(len(prior))
    for width in (80.0, 20.0, 5.0):
        weighted = rows.T * (weights / (1 + (residuals + rows @ step) ** 2 / (width * variances)) ** 2)
        covariance = np.linalg.inv(weighted @ rows + np.diag(prior))
        step = -covariance @ (weighted @ residuals)
    return step, covariance


@kernel
def residual_jacobian(normal: Vector, ray: Vector, lidar_z: Vector) -> tuple[float, float]:
    """Of a point's distance from its plane, by its corrections of elevation and of range."""
    range_m = math.sqrt(np.float32(so3.dot(ray, ray)))
    by_range = so3.dot(normal, ray) / range_m
    return range_m * so3.dot(normal, lidar_z) - so3.dot(ray, lidar_z) * by_range, by_range


def lift_jacobian(normals: Array, rays: Array, lidar_z: Array) -> Array:
    """(n,): the first of those two, for many points at once."""
    ranges_m = np.sqrt(np.einsum("ij,ij->i", rays, rays))
    jacobian: Array = (
        ranges_m * (normals @ lidar_z) - (rays @ lidar_z) * np.einsum("ij,ij->i", normals, rays) / ranges_m
    )
    return jacobian
