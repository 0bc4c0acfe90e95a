"""What is kept of each scan for a run's outputs, as one row of numbers."""

import math
import struct
from array import array

import numpy as np

from ..common.arrays import Array
from ..core.trajectory.uncertainty import position_variance
from ..mapping.loops.correction import Correction
from ..tracking.record import Record
from ..tracking.states import LOST, POSE_STATES

# `pose` is T_saved_imu. `T_map_saved` is NaN until localised or corrected. `state` indexes POSE_STATES. `biases` are the gyro's, then
# the accelerometer's. `weak_count` is the number of degenerate directions, and `weak_direction` the weakest.
# `drift_m2` is the variance of the position, summed over its axes, that has come of the map's drift.
ROW = np.dtype([
    ("stamp_ns", "i8"), ("time_s", "f8"), ("pose", "f8", (3, 4)), ("T_map_saved", "f8", (3, 4)), ("state", "f8"),
    ("biases", "f8", 6), ("inlier_share", "f8"), ("weak_count", "f8"), ("weak_direction", "f8", 3),
    ("segment", "f8"), ("drift_m2", "f8"),
])  # fmt: skip
_NOT_LOCALISED = np.full((3, 4), math.nan)


def row_of(record: Record, stamp_ns: int, T_saved_imu: Array, T_map_saved: Array | None) -> bytes:
    weak = record.step.normal_spread.degenerate_directions()
    numbers = [POSE_STATES.index(record.state), *record.step.global_states[:6].tolist()]
    numbers += [
        record.step.fit.inlier_share,
        len(weak),
        *(record.T_saved_own[:3, :3] @ weak[0] if len(weak) else (0, 0, 0)),
        record.part.segment,
        position_variance(record.drift, record.step.state[1]),
    ]
    poses = T_saved_imu[:3].tobytes() + (_NOT_LOCALISED if T_map_saved is None else T_map_saved[:3]).tobytes()
    return struct.pack("qd", stamp_ns, record.time_s) + poses + array("d", numbers).tobytes()


def corrected(rows: Array, correction: Correction) -> Array:
    """With the T_map_saved that loop closure gives each."""
    rows, segments = rows.copy(), rows["segment"].astype(int)
    T_map_saved = correction.at(rows["time_s"], segments, rows["pose"][:, :, 3])
    is_placed = correction.places(segments)
    rows["T_map_saved"][is_placed] = T_map_saved[is_placed, :3]
    return rows


def positions_of(rows: Array) -> Array:
    """(n, 3): each row's, in the frame of the saved map. NaN for one that has no place there."""
    positions: Array = rows["pose"][:, :, 3]
    if np.isnan(T_map_saved := rows["T_map_saved"]).all():
        return positions
    in_map: Array = np.einsum("nij,nj->ni", T_map_saved[:, :, :3], positions) + T_map_saved[:, :, 3]
    return in_map


def trajectory_of(rows: Array, in_map: bool) -> tuple[Array, Array]:
    """Rising stamps (n,) and poses (n, 4, 4), without those that were lost or, `in_map`, not localised."""
    rows = rows[(rows["state"] != POSE_STATES.index(LOST)) & ~(in_map & np.isnan(rows["T_map_saved"][:, 0, 0]))]
    stamps_ns, order = np.unique(rows["stamp_ns"], return_index=True)
    poses = np.tile(np.eye(4), (len(order), 1, 1))
    poses[:, :3] = rows["pose"][order]
    if in_map:
        poses[:, :3] = rows["T_map_saved"][order] @ poses
    return stamps_ns, poses
