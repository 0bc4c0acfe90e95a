"""Deskewing, and the point-to-plane factor r = n . (R(t) f + p(t)) + mu.

The spline and its Jacobians are evaluated once a slice. A slice's factors are summed against the
six freedoms of that one pose, and the sum is spread over the control points once.
"""

import math

import numpy as np

from ...common.arrays import Array, Matrix, Vector
from ..inputs.cloud import Cloud
from ..kernels import so3
from ..kernels.jit import kernel, parallel_kernel, prange
from ..maps.planes import MU, NORMAL, POINT, RAY, VARIANCE, robust_weight, slack_variance
from ..solver.blocks import Blocks, add_product, clear
from ..trajectory import spline
from ..trajectory.global_states import LIDAR_STATES_CALIBRATED, SHIFT, TIME_OFFSET, TURN
from .excitation import StandIns

# A slice's sum is 7x7, over (turn about the world's axes, shift, residual). Its last row is a tally.
MATCHED, INLIERS, SHARPNESS = 0, 1, 2
_ROBUST_GAIN = 1.5  # restores the weight that the robust loss takes from ordinary points


def deskew(trajectory: spline.Spline, cloud: Cloud, extrinsic: Array, lidar_states: Array) -> Array:
    """(n, 6): each point in the world, and the ray from the lidar to it."""
    placed = np.empty((len(cloud.points), 6))
    _deskew(*_slicing(trajectory, cloud, lidar_states), extrinsic, lidar_states, cloud.points, cloud.bounds, placed)
    return placed


def build_lidar_blocks(
    trajectory: spline.Spline,
    cloud: Cloud,
    extrinsic: Array,
    lidar_states: Array,
    border_at: int,
    matches: tuple[Array, Array, Array],
    stand_ins: StandIns,
) -> tuple[Blocks, Array]:
    """One block for each slice, and the tally: MATCHED points, INLIERS, and the inliers' summed 1 / sigma.

    `matches` is the deskewed points, their planes and the slack.
    """
    count, width = len(cloud.bounds) - 1, 6 * trajectory.order + len(lidar_states) + 1
    products, rows, sums = np.empty((count, width, width)), np.empty((count, 12, width)), np.empty((count, 8, 7))
    segments = np.empty(count, np.int64)
    slicing = _slicing(trajectory, cloud, lidar_states)
    _build(*slicing, extrinsic, lidar_states, *matches, *stand_ins, cloud.bounds, rows, sums, products, segments)
    return Blocks(products, segments, border_at), sums[:, 7, :3].sum(axis=0)


def _slicing(trajectory: spline.Spline, cloud: Cloud, lidar_states: Array) -> tuple[Array, Array, float, float, float]:
    slice_s = cloud.slice_s
    first_s = cloud.start_s + slice_s / 2 + lidar_states[TIME_OFFSET] - trajectory.start_s
    return trajectory.control, trajectory.blending, trajectory.knot_s, first_s, slice_s


@kernel
def mounting(extrinsic: Array, lidar_states: Array) -> tuple[Matrix, Vector]:
    """T_imu_lidar with its estimated correction."""
    rotation, position = so3.matrix_at(extrinsic, 0), spline.position_of(extrinsic)
    if len(lidar_states) == LIDAR_STATES_CALIBRATED:
        rotation = so3.matmul(so3.exp(so3.vector_at(lidar_states, TURN)), rotation)
        position = so3.add(position, so3.vector_at(lidar_states, SHIFT))
    return rotation, position


@kernel
def _deskew(
    control: Array, blending: Array, knot_s: float, first_s: float, slice_s: float,
    extrinsic: Array, lidar_states: Array, points: Array, bounds: Array, placed: Array,
) -> None:  # fmt: skip
    """Within a slice, the lidar keeps the velocity and the rate of turn of the slice's middle."""
    R_imu_lidar, p_imu_lidar = mounting(extrinsic, lidar_states)
    for k in range(len(bounds) - 1):
        rotation, position, omega, velocity, _ = spline.evaluate(control, blending, knot_s, first_s + k * slice_s)
        R_world_lidar, lever = so3.matmul(rotation, R_imu_lidar), so3.apply(rotation, p_imu_lidar)
        omega = so3.apply(rotation, omega)
        origin, velocity = so3.add(position, lever), so3.add(velocity, so3.cross(omega, lever))
        source, target = points[bounds[k] : bounds[k + 1]], placed[bounds[k] : bounds[k + 1]]
        for i in range(len(source)):
            late_s = source[i, 3] + 0.0
            ray = so3.apply(R_world_lidar, so3.vector_at(source[i], 0))
            ray = so3.add_scaled(ray, late_s, so3.cross(omega, ray))
            so3.put_vector(target[i], POINT, so3.add(so3.add_scaled(origin, late_s, velocity), ray))
            so3.put_vector(target[i], RAY, ray)


@kernel
def _sum_slice(placed: Array, planes: Array, slack: Array, pivot: Vector, total: Array) -> None:
    zero = (so3.ZERO, so3.ZERO, so3.ZERO)
    turn_turn, turn_shift, shift_shift = zero, zero, zero
    turn_residual = shift_residual = so3.ZERO
    matched = inliers = sharpness = 0.0
    for i in range(len(placed)):
        variance = planes[i, VARIANCE]
        if variance > 0:
            point, normal = so3.vector_at(placed[i], POINT), so3.vector_at(planes[i], NORMAL)
            residual = so3.dot(normal, point) + planes[i, MU]
            lever = so3.cross(so3.sub(point, pivot), normal)
            spread = variance + slack_variance(slack, normal, lever)
            weight = _ROBUST_GAIN * robust_weight(residual * residual, spread) / spread
            matched += 1
            inliers += residual * residual < 4 * variance
            sharpness += (residual * residual < 4 * variance) / math.sqrt(np.float32(variance))
            turn, shift = so3.scale(weight, lever), so3.scale(weight, normal)
            turn_turn = so3.add_outer(turn_turn, turn, lever)
            turn_shift = so3.add_outer(turn_shift, turn, normal)
            shift_shift = so3.add_outer(shift_shift, shift, normal)
            turn_residual = so3.add_scaled(turn_residual, residual, turn)
            shift_residual = so3.add_scaled(shift_residual, residual, shift)
    clear(total)
    so3.put_matrix(total[:3], 0, turn_turn)
    so3.put_matrix(total[:3], 3, turn_shift)
    so3.put_matrix(total[3:], 0, so3.transpose(turn_shift))
    so3.put_matrix(total[3:], 3, shift_shift)
    so3.put_vector(total[6], 0, turn_residual)
    so3.put_vector(total[6], 3, shift_residual)
    total[7, MATCHED], total[7, INLIERS], total[7, SHARPNESS] = matched, inliers, sharpness


@kernel
def pose_rows(
    control: Array, blending: Array, knot_s: float, time_s: float, extrinsic: Array, lidar_states: Array, rows: Array
) -> Vector:
    """How the states turn (rows 0-2) and shift (rows 3-5) the lidar's points about the IMU's position.

    Returns that position. Rows 6-8 are scratch.
    """
    clear(rows)
    turn_rows, shift_rows, at = rows[:3], rows[3:6], 6 * blending.shape[1]
    rotation, position, omega, velocity, _ = spline.evaluate(control, blending, knot_s, time_s)
    spline.jacobians(control, blending, knot_s, time_s, turn_rows, rows[6:9])
    spline.position_jacobian(blending, knot_s, spline.locate(control, blending, knot_s, time_s)[1], 0, shift_rows)
    omega = so3.apply(rotation, omega)
    for axis in range(3):
        turn_rows[axis, at + TIME_OFFSET], shift_rows[axis, at + TIME_OFFSET] = omega[axis], velocity[axis]
    if len(lidar_states) == LIDAR_STATES_CALIBRATED:
        turn = so3.matmul(rotation, so3.transpose(so3.right_jacobian(so3.vector_at(lidar_states, TURN))))
        lever = so3.apply(rotation, mounting(extrinsic, lidar_states)[1])
        so3.put_matrix(turn_rows, at + TURN, turn)
        so3.put_matrix(shift_rows, at + TURN, so3.matmul(so3.hat(lever), turn))
        so3.put_matrix(shift_rows, at + SHIFT, rotation)
    return position


@kernel
def _spread(total: Array, rows: Array, block: Array) -> None:
    """block = J^T [H J | g], for the slice's sum (H, g) and the J in rows 0-5."""
    clear(block)
    clear(rows[6:])
    for a in range(6):
        for b in range(6):
            for c in range(rows.shape[1]):
                rows[6 + a, c] += total[a, b] * rows[b, c]
        rows[6 + a, -1] = total[6, a]
    add_product(block, rows[:3], rows[6:9])
    add_product(block, rows[3:6], rows[9:])


@kernel
def _stand_in(rates: Array, axes: Array, rows: Array, at: int) -> None:
    for a in range(len(rates)):
        rows[a, at + TIME_OFFSET] = rates[a]
    if len(axes):
        swinging = so3.matmul(so3.matrix_at(rows[3:], at + SHIFT), so3.matrix_at(axes, 0))
        so3.put_matrix(rows[3:], at + SHIFT, so3.combine(1.0, swinging, 1.0, so3.matrix_at(axes[3:], 0)))


@parallel_kernel
def _build(
    control: Array, blending: Array, knot_s: float, first_s: float, slice_s: float,
    extrinsic: Array, lidar_states: Array, placed: Array, planes: Array, slack: Array, rates: Array, axes: Array,
    bounds: Array, rows: Array, sums: Array, products: Array, segments: Array,
) -> None:  # fmt: skip
    for k in prange(len(products)):
        time_s = first_s + k * slice_s
        pivot = pose_rows(control, blending, knot_s, time_s, extrinsic, lidar_states, rows[k])
        _stand_in(rates, axes, rows[k], 6 * blending.shape[1])
        _sum_slice(placed[bounds[k] : bounds[k + 1]], planes[bounds[k] : bounds[k + 1]], slack, pivot, sums[k])
        _spread(sums[k], rows[k], products[k])
        segment, s = spline.locate(control, blending, knot_s, time_s)
        segments[k] = segment if -0.25 <= s <= 1.25 else -1
