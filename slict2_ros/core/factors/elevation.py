"""The error of elevation that all of a lidar's beams share. It turns flat ground into a cone, and bends a level road.

The map cannot show it, since the map is bent to match. Two views of the same surfaces, from far apart, can: their cones
have different tips, and no rigid motion lays one on the other. See "Rings" in docs/mathematics.md.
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
_POINTS = 2000
_POSE_SIGMAS = np.array([0.3] * 3 + [0.02] * 3)  # m and rad, of one view from the other. The error has bent that too.
_GATE_GAINS = (16.0, 4.0, 1.0)  # on the variances, in each round of the fit
_GATE = PoseUncertainty.of_position(0.05)
# Other errors of a lidar pass for this much. Nothing is corrected until the evidence is far beyond that.
_MIMICKED_RAD, _SURE_SIGMAS = math.radians(0.025), 3.0
_SETTLED_RAD = math.radians(0.01)  # With a smaller sigma than this, views are taken more and more seldom.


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
        self._sums = np.zeros(4)  # of the fits: their count and information, and their weighted values and squares
        self.sees_far = False  # whether the newest view that was looked at does
        self.correction_rad = 0.0  # to add to every beam's elevation

    def learn(self, deskewed: Array, lidar_z: Array, applied_rad: float) -> None:
        """From each keyframe, which was corrected by `applied_rad`."""
        middle = deskewed[len(deskewed) // 2]
        origin = middle[POINT : POINT + 3] - middle[RAY : RAY + 3]
        if self._idle:
            self._idle -= 1
        elif len(self._views) < _KEYFRAMES_PER_VIEW:
            self._add_to_first_view(deskewed, _View(origin, lidar_z, applied_rad, _median_range_m(deskewed)))
        elif math.dist(origin, (first := self._views[1]).origin) > _BASELINES[self._compared] * first.range_m:
            self._note(*self._fitted(deskewed[:: len(deskewed) // _POINTS or 1].copy(), lidar_z, applied_rad))
            self._compared = (self._compared + 1) % len(_BASELINES)
            if not self._compared:
                self._views, self._idle = [], int(50 * self._sums[1] * _SETTLED_RAD**2)

    def _add_to_first_view(self, deskewed: Array, view: _View) -> None:
        self.sees_far = view.range_m > _SHORTEST_RANGE_M
        if not self.sees_far:
            self._views, self._idle = [], 20
            return
        self._map = self._map or small_map(self._settings)
        if not self._views:
            self._map.clear()
        self._map.insert(deskewed)
        self._views.append(view)

    def _fitted(self, deskewed: Array, lidar_z: Array, applied_rad: float) -> tuple[float, float]:
        """The correction that best lays a second view on the first, beside a rigid motion; and its information."""
        assert self._map is not None
        planes, first = self._map.associate(deskewed, _GATE), self._views[1]
        found = planes[:, VARIANCE] > 0
        deskewed, planes = deskewed[found], planes[found]
        normals, rays = planes[:, NORMAL : NORMAL + 3], deskewed[:, RAY : RAY + 3]
        own = lift_jacobian(normals, rays, lidar_z)
        of_plane = lift_jacobian(normals, deskewed[:, POINT : POINT + 3] - first.origin, first.lidar_z)
        residuals = residuals_of(planes, deskewed) + of_plane * (first.applied_rad - applied_rad)
        rows = np.column_stack((own - of_plane, normals, np.cross(rays, normals)))
        prior, step = np.diag(np.append(1.0, _POSE_SIGMAS**-2)), np.zeros(7)
        for gain in _GATE_GAINS:
            width2 = 5 * gain * planes[:, VARIANCE]
            weights = (width2 / (width2 + (residuals + rows @ step) ** 2)) ** 2 / (
                planes[:, VARIANCE] + planes[:, CROWDING]
            )
            covariance = np.linalg.inv(rows.T * weights @ rows + prior)
            step = -covariance @ (rows.T @ (weights * residuals))
        return applied_rad + step[0], 1 / covariance[0, 0]

    def _note(self, correction_rad: float, information: float) -> None:
        """Rough ground makes the fits scatter more than their sigmas say, so the scatter counts too."""
        self._sums += (1.0, information, information * correction_rad, information * correction_rad**2)
        count, information, weighted, squares = self._sums.tolist()
        if count > 1:
            mean_rad = weighted / information
            variance = max((squares - weighted * mean_rad) / (count - 1), 1.0) / information + _MIMICKED_RAD**2
            self.correction_rad = mean_rad * (mean_rad**2 > _SURE_SIGMAS**2 * variance)


@kernel
def residual_jacobian(normal: Vector, ray: Vector, lidar_z: Vector) -> tuple[float, float]:
    """Of a point's distance from its plane, by its corrections of elevation and of range."""
    range_m = math.sqrt(np.float32(so3.dot(ray, ray)))
    by_range = so3.dot(normal, ray) / range_m
    return range_m * so3.dot(normal, lidar_z) - so3.dot(ray, lidar_z) * by_range, by_range


def lift_jacobian(normals: Array, rays: Array, lidar_z: Array) -> Array:
    """(n,): of the points' distances from their planes, by the elevation of their rays."""
    ranges_m = np.sqrt(np.einsum("ij,ij->i", rays, rays))
    jacobian: Array = (
        ranges_m * (normals @ lidar_z) - (rays @ lidar_z) * np.einsum("ij,ij->i", normals, rays) / ranges_m
    )
    return jacobian


def _median_range_m(deskewed: Array) -> float:
    ranges2 = np.sort(np.square(deskewed[:: len(deskewed) // 100 + 1, RAY : RAY + 3]).sum(axis=1))
    return math.sqrt(ranges2[len(ranges2) // 2])
