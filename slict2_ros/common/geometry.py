"""Points, and single poses as 4x4 matrices. scipy's Rotation does poses too, but is slow to import and call."""

import math
from collections.abc import Sequence

import numpy as np

from .arrays import Array, Pose, as_pose

Z = np.array([0.0, 0.0, 1.0])


def pose_from(translation: Sequence[float] | Array, quaternion: Sequence[float] | Array) -> Pose:
    """The quaternion is x y z w, of any length but zero."""
    length = math.hypot(*quaternion)
    x, y, z, w = (part / length for part in quaternion)
    return as_pose(np.array([
        [1 - 2 * (y * y + z * z), 2 * (x * y - z * w), 2 * (x * z + y * w), translation[0]],
        [2 * (x * y + z * w), 1 - 2 * (x * x + z * z), 2 * (y * z - x * w), translation[1]],
        [2 * (x * z - y * w), 2 * (y * z + x * w), 1 - 2 * (x * x + y * y), translation[2]],
        [0.0, 0.0, 0.0, 1.0],
    ]))  # fmt: skip


def to_seven(pose: Array) -> tuple[float, ...]:
    """x y z qx qy qz qw, with qw not negative."""
    (xx, xy, xz, x), (yx, yy, yz, y), (zx, zy, zz, z) = pose[:3].tolist()
    # Each row is the quaternion times one of its own parts. The largest part gives the least rounding error.
    rows = (
        (1 + xx - yy - zz, xy + yx, xz + zx, zy - yz),
        (xy + yx, 1 - xx + yy - zz, yz + zy, xz - zx),
        (xz + zx, yz + zy, 1 - xx - yy + zz, yx - xy),
        (zy - yz, xz - zx, yx - xy, 1 + xx + yy + zz),
    )
    best = rows[max(range(4), key=lambda k: rows[k][k])]
    length = math.copysign(math.hypot(*best), best[3])
    return (x, y, z, *(part / length for part in best))


def identity() -> Pose:
    return as_pose(np.eye(4))


def shift_by(translation: Array) -> Pose:
    pose = identity()
    pose[:3, 3] = translation
    return pose


def from_seven(seven: Sequence[float] | Array) -> Pose:
    return pose_from(seven[:3], seven[3:])


def inverse(pose: Array) -> Pose:
    result = identity()
    result[:3, :3] = pose[:3, :3].T
    result[:3, 3] = -pose[:3, 3] @ pose[:3, :3]
    return result


def turn_about(pivot: Array, rotation: Array) -> Pose:
    """The pose that applies a 3x3 rotation and leaves the pivot where it is."""
    pose = identity()
    pose[:3, :3], pose[:3, 3] = rotation, pivot - rotation @ pivot
    return pose


def levelling(up: Array) -> Pose:
    """T_level_a: the least turn that takes this unit vector of frame a to z."""
    axis, pose = np.array([up[1], -up[0], 0.0]), identity()
    sine = math.hypot(*axis)
    pose[:3, :3] = rotations_of(math.atan2(sine, up[2]) * (axis / sine if sine else np.eye(3)[0])[None])[0]
    return pose


def heading_of(pose: Array) -> float:
    """Of its x axis, about z, in radians."""
    return math.atan2(pose[1, 0], pose[0, 0])


def flat_pose(x: float, y: float, yaw_rad: float) -> Pose:
    return pose_from((x, y, 0.0), (0.0, 0.0, math.sin(yaw_rad / 2), math.cos(yaw_rad / 2)))


def transform_points(T_a_b: Array, points_b: Array) -> Array:
    """Points (n, 3), or one point (3,), from frame b to frame a."""
    points_a: Array = points_b @ T_a_b[:3, :3].T + T_a_b[:3, 3]
    return points_a


def cell_keys(points: Array, cell_m: float) -> Array:
    """One integer for each point, of two axes or three, that it shares with the others in its cell of a grid."""
    keys: Array = np.floor(points / cell_m).astype(np.int64) @ np.array([1 << 42, 1 << 21, 1])[: points.shape[1]]
    return keys


def angle_of(pose: Array) -> float:
    """How far a pose, or a 3x3 rotation, is turned, in radians."""
    return math.acos(min(max((pose[:3, :3].trace() - 1) / 2, -1.0), 1.0))


def hat(vector: Sequence[float] | Array) -> Array:
    x, y, z = vector
    return np.array([[0.0, -z, y], [z, 0.0, -x], [-y, x, 0.0]])


def hats(vectors: Array) -> Array:
    """(n, 3, 3): the cross-product matrix of each vector."""
    return np.asarray(np.cross(np.eye(3), vectors[:, None, :]))


def rotations_of(turns: Array) -> Array:
    """(n, 3, 3), from (n, 3) rotation vectors."""
    halves, crosses = np.linalg.norm(turns, axis=1)[:, None, None] / math.tau, hats(turns)
    return np.asarray(np.eye(3) + np.sinc(2 * halves) * crosses + np.sinc(halves) ** 2 / 2 * crosses @ crosses)


def turns_of(rotations: Array) -> Array:
    """(n, 3) rotation vectors, from (n, 3, 3)."""
    skews: Array = (rotations - rotations.transpose(0, 2, 1))[:, (2, 0, 1), (1, 2, 0)]
    lengths = np.linalg.norm(skews, axis=1).clip(min=1e-300)
    return np.asarray(skews * (np.arctan2(lengths, np.einsum("nii->n", rotations) - 1) / lengths)[:, None])


def rounded(numbers: Sequence[float] | Array, digits: int = 6) -> list[float]:
    return [round(float(number), digits) + 0.0 for number in numbers]
