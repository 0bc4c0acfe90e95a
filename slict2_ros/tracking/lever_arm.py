"""Keeping the refinement of a lever arm out of the live path.

The scans fix where the lidar is. When the estimate of its lever arm changes, the IMU's pose slides by as much, though
the rig has made no such motion. Each earlier pose was wrong by that change, along its own axes. Moving odom by their
mean error joins the new poses to the old ones as well as any move can.
"""

import math

import numpy as np

from ..common.arrays import Array
from ..core.trajectory.global_states import TRANSLATION
from .record import Record

_LEAST_M = 1e-4  # Smaller changes are saved up, so that odom is not placed anew for every scan.


class LeverArm:
    def __init__(self) -> None:
        self._summed_R_odom_imu, self._poses = np.zeros((3, 3)), 0
        self._allowed_for_m: list[float] | None = None

    def note_takeover(self) -> None:
        """The next estimator's corrections count from a calibration of its own, and odom is placed anew for it."""
        self._allowed_for_m = None

    def shift_for(self, record: Record, R_odom_track: Array) -> Array | None:
        """Takes each record whose pose is given out. Returns how far odom's contents must move for it, if at all."""
        if not record.step.layout.has_extrinsics:
            return None
        self._summed_R_odom_imu += R_odom_track.dot(record.pose[:3, :3])
        self._poses += 1
        lever_m = record.lidar_states()[0, TRANSLATION:].tolist()  # Any other lidars are placed by the first.
        earlier_m = self._allowed_for_m = self._allowed_for_m or lever_m
        if math.dist(lever_m, earlier_m) < _LEAST_M:
            return None
        self._allowed_for_m = lever_m
        shift_m: Array = self._summed_R_odom_imu @ np.subtract(lever_m, earlier_m) / self._poses
        return shift_m
