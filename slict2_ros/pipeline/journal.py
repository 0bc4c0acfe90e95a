"""What is kept of each scan for a run's outputs, as one row of numbers."""

import math
from array import array

import numpy as np

from ..common.arrays import Array
from ..tracking.record import Record
from ..tracking.states import LOST, POSE_STATES

# `pose` is T_world_imu. `T_map_odom` is NaN until localised. `state` indexes POSE_STATES. `biases` are the gyro's, then
# the accelerometer's. `weak_count` is the number of degenerate directions, and `weak_direction` the weakest.
ROW = np.dtype([
    ("time_s", "f8"), ("pose", "f8", (3, 4)), ("T_map_odom", "f8", (3, 4)), ("state", "f8"), ("biases", "f8", 6),
    ("inlier_share", "f8"), ("weak_count", "f8"), ("weak_direction", "f8", 3),
])  # fmt: skip
_NOT_LOCALISED = np.full((3, 4), math.nan)


def row_of(record: Record, T_map_odom: Array | None) -> bytes:
    fit, weak = record.step.fit, record.step.normal_spread.degenerate_directions().tolist()
    numbers = [POSE_STATES.index(record.state), *record.step.global_states[:6].tolist()]
    numbers += [fit.inliers / max(fit.matched, 1), len(weak), *(weak[0] if weak else (0, 0, 0))]
    poses = record.pose[:3].tobytes() + (_NOT_LOCALISED if T_map_odom is None else T_map_odom[:3]).tobytes()
    return array("d", [record.time_s]).tobytes() + poses + array("d", numbers).tobytes()


def trajectory_of(rows: Array, epoch_ns: int, in_map: bool) -> tuple[Array, Array]:
    """Rising stamps (n,) and poses (n, 4, 4), without those that were lost or, `in_map`, not localised."""
    rows = rows[(rows["state"] != POSE_STATES.index(LOST)) & ~(in_map & np.isnan(rows["T_map_odom"][:, 0, 0]))]
    stamps_ns, order = np.unique(epoch_ns + np.round(rows["time_s"] * 1e9).astype(np.int64), return_index=True)
    poses = np.tile(np.eye(4), (len(order), 1, 1))
    poses[:, :3] = rows["pose"][order]
    if in_map:
        poses[:, :3] = rows["T_map_odom"][order] @ poses
    return stamps_ns, poses
