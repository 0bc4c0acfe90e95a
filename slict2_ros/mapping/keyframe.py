"""All that mapping is told of the odometry."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from ..common.arrays import Array


@dataclass(frozen=True)
class Keyframe:
    """One is offered for every scan, and mapping uses those that it wants.

    The odometry's world frame is `odom` here.
    """

    time_s: float
    T_odom_imu: Array
    drift: Array  # (6, 6): the covariance of the odom frame itself; see core/trajectory/uncertainty.py
    points: Array  # (n, 3): the thinned scan, deskewed, in odom
    is_tracked: bool  # whether the pose rests on the lidar
    is_settled: bool  # False while the odometry is starting or lost, when its map may yet be replaced
    segment: int  # It rises when odom has missed some of the motion, so that earlier keyframes are not aligned.
    T_odom_first: Array  # the IMU's pose at the start, or once that is long past, some seconds ago
    local_map: Callable[[], Iterator[Array]]  # reads the odometry's surfels in pieces, from any thread
