"""What the store holds, as rows of numbers. A change to any of them needs a new STORE_VERSION, and a migration.

Poses are in the frame `track`, the odometry's own. See "The store" in docs/formats.md.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..common.arrays import Array, Pose
from ..common.earth import FIX
from ..common.stopwatch import STAGES
from ..core.maps.packed_rays import packed, unpacked

STORE_VERSION = 1

# `pose` is T_track_imu. `state` indexes POSE_STATES. `biases` are the gyro's, then the accelerometer's. `weak_count` is
# the number of degenerate directions, and `weak_direction` the weakest. `drift_m2` is the variance of the position,
# summed over its axes, that has come of its estimator's drift.
SCAN = np.dtype([
    ("stamp_ns", "<i8"), ("time_s", "<f8"), ("pose", "<f8", (3, 4)), ("estimator_id", "<i4"), ("map_id", "<i4"),
    ("state", "<i2"), ("weak_count", "<i2"), ("weak_direction", "<f4", 3), ("biases", "<f4", 6),
    ("inlier_share", "<f4"), ("drift_m2", "<f4"),
])  # fmt: skip
# The points of the scan with the index `scan` are in a blob, as rays from `origin` in whole steps.
_CLOUD = [("scan", "<i8"), ("blob", "<i8"), ("origin", "<f8", 3), ("step_m", "<f8"), ("span_s", "<f8")]
DENSE_CLOUD = np.dtype(_CLOUD)
# `drift` is as in core/trajectory/uncertainty.py, and `up` is the vertical as the estimator had found it by then.
KEYFRAME = np.dtype([
    *_CLOUD, ("time_s", "<f8"), ("lidar", "<i4"), ("estimator_id", "<i4"), ("map_id", "<i4"), ("unseen_s", "<f4"),
    ("pose", "<f8", (4, 4)), ("drift", "<f8", (6, 6)), ("up", "<f8", 3), ("up_sigma_rad", "<f8"),
])  # fmt: skip
# See mapping/pose_graph.py.
EDGE = np.dtype([
    ("first", "<i4"), ("second", "<i4"), ("pose", "<f8", (4, 4)), ("covariance", "<f8", (6, 6)), ("kind", "<i4"),
    ("surprise", "<f8"),
])  # fmt: skip
BLOB = np.dtype("<i8")
# Each table is a list of chunks. A chunk of `keyframes` is one submap.
TABLES = {
    "scans": SCAN,
    "stage_seconds": np.dtype([("seconds", "<f4", len(STAGES))]),
    "keyframes": KEYFRAME,
    "matches": EDGE,
    "fixes": FIX,
    "dense_clouds": DENSE_CLOUD,
    "imu": BLOB,  # each holds rows of IMU_SAMPLE
    "extended_map": BLOB,  # each holds rows of SURFEL
}
Tables = dict[str, list[Array]]

IMU_SAMPLE = np.dtype([("time_s", "<f8"), ("readings", "<f4", 6)])  # the gyro's, then the accelerometer's, as they came
# `time` runs from 0 to 65535 over the scan's `span_s`. Half precision keeps the keyframes under a gigabyte an hour.
KEYFRAME_POINT = np.dtype([("steps", "<i2", 3), ("time", "<u2"), ("intensity", "<f2")])
DENSE_POINT = np.dtype([("steps", "<i2", 3), ("time", "<u2"), ("intensity", "<f4")])


def stacked(chunks: Iterable[Array], row: "np.dtype[Any]") -> Array:
    """np.concatenate compares the fields of each pair of chunks, which takes ten times as long."""
    return np.frombuffer(bytearray().join(chunk.tobytes() for chunk in chunks), row)


def packed_points(
    point: "np.dtype[Any]", deskewed: Array, T_track_own: Pose, times_s: Array, intensities: Array | None
) -> tuple[bytes, tuple[Array, float, float]]:
    """The blob, and its row's `origin`, `step_m` and `span_s`."""
    points, span_s = np.zeros(len(deskewed), point), float(times_s.max())
    origin, step_m, points["steps"] = packed(deskewed, T_track_own)
    points["time"] = np.maximum(times_s, 0.0) * (65535 / max(span_s, 1e-9))
    if intensities is not None:
        most = float(np.finfo(point["intensity"]).max)
        points["intensity"] = np.clip(intensities.astype(np.float32), -most, most)
    return points.tobytes(), (origin, step_m, span_s)


def deskewed_points(cloud: Array, points: Array, T_wanted_track: Array) -> Array:
    """(n, 6): points and their rays, from a row of KEYFRAME or DENSE_CLOUD and some of its blob's rows."""
    return unpacked(cloud["origin"], float(cloud["step_m"]), points["steps"], T_wanted_track)
