"""A Kalman filter that follows T_map_odom, once that has been found. See "Localisation" in docs/mathematics.md."""

import numpy as np

from ..common.arrays import Array
from ..common.geometry import transform_points
from ..core.trajectory import uncertainty
from ..registration.reference_map import ReferenceMap, rigid_system, stepped
from .keyframe import Keyframe

_POINTS = 900
_RANGE_NOISE_M = 0.02
_INDEPENDENT_SHARE = 0.1  # Points share the errors of their pose and of the map, so only this share of them counts.
_FOUND_SIGMAS = (0.05, 0.05, 0.05, 0.003, 0.003, 0.003)  # m and rad
_WALK_SIGMAS = (2e-3, 2e-3, 2e-3, 1e-4, 1e-4, 1e-4)  # added at each update, since the loaded map has drifted too
_FEWEST_INLIERS, _LEAST_INLIER_SHARE = 60, 0.6


class AlignmentFilter:
    def __init__(self, reference: ReferenceMap, T_map_odom: Array, keyframe: Keyframe) -> None:
        self._reference, self.T_map_odom = reference, T_map_odom
        self._covariance = np.diag(np.square(_FOUND_SIGMAS))  # of position and attitude, at the rig, in the map
        self._drift = keyframe.drift

    def update(self, keyframe: Keyframe) -> bool:
        """Predict with the odometry's drift, and correct by an iterated update.

        Returns whether the scan fitted the map.
        """
        self._predict(keyframe)
        # The sigma of a point's position, at a range of 10 m.
        sigma_m = min(float(np.sqrt(self._covariance[:3, :3].trace() / 3 + 100 * self._covariance[5, 5])), 0.3)
        scan = keyframe.points[:: len(keyframe.points) // _POINTS + 1]
        points = transform_points(self.T_map_odom, scan)
        pivot = transform_points(self.T_map_odom, keyframe.T_odom_imu[:3, 3])
        planes = self._reference.associate(points, sigma_m, _RANGE_NOISE_M)
        prior, step = np.linalg.inv(self._covariance), np.zeros(6)
        for iteration in range(1 if sigma_m < 0.02 else 4):
            system = rigid_system(points, planes, pivot, sigma_m / 2**iteration)
            information = prior + _INDEPENDENT_SHARE * system.information
            step -= np.linalg.solve(information, _INDEPENDENT_SHARE * system.gradient + prior @ step)
            corrected = stepped(self.T_map_odom, step, pivot)
            points = transform_points(corrected, scan)
        fit = rigid_system(points, planes, pivot, 0.0).fit
        if fit.inliers < max(_FEWEST_INLIERS, _LEAST_INLIER_SHARE * fit.matched):
            return False
        self.T_map_odom, self._covariance = corrected, np.linalg.inv(information)
        return True

    def _predict(self, keyframe: Keyframe) -> None:
        in_odom = uncertainty.moved(keyframe.drift - self._drift, keyframe.T_odom_imu[:3, 3])
        variances = np.abs(uncertainty.turned(in_odom, self.T_map_odom[:3, :3]).diagonal())
        self._covariance, self._drift = self._covariance + np.diag(np.square(_WALK_SIGMAS) + variances), keyframe.drift
