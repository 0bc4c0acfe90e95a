"""Deskewing, and the point-to-plane factor r = n . (R(t) f + p(t)) + mu (the paper's equation 18).

The spline and its Jacobians are evaluated once for each slice of a cloud. A slice's factors are summed into 6x6 normal
equations for that one pose, and the chain rule then takes the sum to the control points.
"""

from typing import NamedTuple

import numpy as np

from ...common.arrays import Array, Matrix, Vector
from ..inputs.cloud import Cloud
from ..kernels import so3
from ..kernels.fours import are_before, columns, four_from, only, put_columns, totals, zeros
from ..kernels.jit import kernel
from ..kernels.lanes import LANES, rough_root, where
from ..kernels.rows import add_rows
from ..kernels.stack import scratch
from ..kernels.threads import in_parallel
from ..maps.planes import (
    CROWDING,
    NORMAL,
    POINT,
    POINT_COLUMNS,
    RAY,
    VARIANCE,
    four_planes,
    four_points,
    residual_of,
    robust_weight,
)
from ..solver.blocks import Blocks, add_product, clear
from ..trajectory import spline
from ..trajectory.global_states import LIDAR_STATES_CALIBRATED, ROTATION, TIME_OFFSET, TRANSLATION, corrected_extrinsic
from ..trajectory.uncertainty import PoseUncertainty
from .excitation import SmoothedMotion

ROBUST_GAIN = 1.5  # restores the weight that the robust loss takes from ordinary points
FEWEST_MATCHES = 30
_FEWEST_INLIERS = 0.45  # of the matched points; a good fit has about twice that


class Fit(NamedTuple):
    """How well a cloud fits the map."""

    matched: int = 0  # points that have a plane
    inliers: int = 0  # of those, the ones within two sigmas of it
    score: float = 0.0  # the inliers' summed 1 / sigma. Of two estimates from the same scans, the truer scores higher.

    @property
    def has_matches(self) -> bool:
        return self.matched >= FEWEST_MATCHES

    @property
    def inlier_share(self) -> float:
        return self.inliers / max(self.matched, 1)

    @property
    def is_misfit(self) -> bool:
        """Whether the cloud lies in mapped space, and yet disagrees with the map."""
        return self.has_matches and self.inliers < _FEWEST_INLIERS * self.matched


def deskew(trajectory: spline.Spline, cloud: Cloud, extrinsic: Array, lidar_states: Array) -> Array:
    """(n, 6): each point in the world, and the ray from the lidar to it."""
    deskewed = np.empty((len(cloud.points), 6))
    _deskew(*_slicing(trajectory, cloud, lidar_states), extrinsic, lidar_states, cloud.points, cloud.bounds, deskewed)
    return deskewed


def build_lidar_blocks(
    trajectory: spline.Spline,
    cloud: Cloud,
    extrinsic: Array,
    lidar_states: Array,
    first_global: int,
    matches: tuple[Array, Array],
    uncertainty: PoseUncertainty,
    smoothed: SmoothedMotion,
) -> tuple[Blocks, Fit]:
    """One block for each slice. `matches` is the cloud's (n, 6) deskewed points and their planes."""
    count, width = len(cloud.bounds) - 1, 6 * trajectory.order + len(lidar_states) + 1
    products, fits, segments = np.empty((count, width, width)), np.empty((count, 3)), np.empty(count, np.int64)
    slicing = _slicing(trajectory, cloud, lidar_states)
    work = (fits, products, segments)
    fit = _build(*slicing, extrinsic, lidar_states, *matches, *uncertainty, *smoothed, cloud.bounds, *work)
    return Blocks(products, segments, first_global), Fit(*fit)


def _slicing(trajectory: spline.Spline, cloud: Cloud, lidar_states: Array) -> tuple[Array, Array, float, float, float]:
    slice_s = cloud.slice_s
    first_s = cloud.start_s + slice_s / 2 + lidar_states.item(TIME_OFFSET) - trajectory.start_s
    return trajectory.control, trajectory.blending, trajectory.knot_s, first_s, slice_s


@kernel
def _deskew(
    control: Array, blending: Array, knot_s: float, first_s: float, slice_s: float,
    extrinsic: Array, lidar_states: Array, points: Array, bounds: Array, deskewed: Array,
) -> None:  # fmt: skip
    _deskew_slices(
        len(bounds) - 1,
        (control, blending, knot_s, first_s, slice_s, extrinsic, lidar_states, points, bounds, deskewed),
    )


@in_parallel
def _deskew_slices(
    k: int, control: Array, blending: Array, knot_s: float, first_s: float, slice_s: float,
    extrinsic: Array, lidar_states: Array, points: Array, bounds: Array, deskewed: Array,
) -> None:  # fmt: skip
    """Within a slice, the lidar is taken to move with the velocity and angular velocity of the slice's middle."""
    R_imu_lidar, p_imu_lidar = corrected_extrinsic(extrinsic, lidar_states)
    rotation, position, omega, velocity, _ = spline.evaluate(control, blending, knot_s, first_s + k * slice_s)
    R_world_lidar, lever = so3.matmul(rotation, R_imu_lidar), so3.apply(rotation, p_imu_lidar)
    omega = so3.apply(rotation, omega)
    origin, velocity = so3.add(position, lever), so3.add(velocity, so3.cross(omega, lever))
    for first in range(bounds[k], bounds[k + 1], LANES):
        four = four_from(first, bounds[k + 1])
        x, y, z, late_s = columns(points, 4, four, 0)
        ray = so3.apply(R_world_lidar, (x, y, z))
        ray = so3.add_scaled(ray, late_s, so3.cross(omega, ray))
        x, y, z = so3.add(so3.add_scaled(origin, late_s, velocity), ray)
        put_columns(deskewed, POINT_COLUMNS, four, POINT, (x, y, z, ray[0]))
        put_columns(deskewed, POINT_COLUMNS, four, RAY - 1, (z, ray[0], ray[1], ray[2]))


@kernel
def sum_point_to_plane(
    deskewed: Array, planes: Array, position_covariance: Array, rotation_variance: Array, pivot: Vector, total: Array
) -> None:
    """The robust normal equations for a rigid motion of the points: a rotation about `pivot`, then a translation.

    `total` is (8, 7). H goes in its first six rows, g in the seventh, and the three numbers of a Fit in the eighth.
    """
    zero, covariance = (zeros(), zeros(), zeros()), so3.matrix_at(position_covariance, 0)
    turn_turn, turn_shift, shift_shift = zero, zero, zero
    turn_residual = shift_residual = fit = zeros()
    for first in range(0, len(deskewed), LANES):
        four = four_from(first, len(deskewed))
        plane, point = four_planes(planes, four), four_points(deskewed, four)[0]
        is_matched = (plane[VARIANCE] > 0) & are_before(first, len(deskewed))
        variance, residual = where(is_matched, plane[VARIANCE], 1.0), where(is_matched, residual_of(plane, point), 0.0)
        normal = only(is_matched, so3.vector_at(plane, NORMAL))
        lever = so3.cross(only(is_matched, so3.sub(point, pivot)), normal)
        # The pose's uncertainty adds to the residual's variance.
        spread = (
            variance + so3.dot(normal, so3.apply(covariance, normal)) + rotation_variance[0] * so3.dot(lever, lever)
        )
        weight = (
            ROBUST_GAIN
            * robust_weight(residual * residual, spread)
            / (spread + where(is_matched, plane[CROWDING], 0.0))
        )
        is_inlier = is_matched & (residual * residual < 4 * variance)
        fit = so3.add(fit, (is_matched, is_inlier, is_inlier / rough_root(variance)))
        turn, shift = so3.scale(weight, lever), so3.scale(weight, normal)
        turn_turn = so3.add_outer(turn_turn, turn, lever)
        turn_shift = so3.add_outer(turn_shift, turn, normal)
        shift_shift = so3.add_outer(shift_shift, shift, normal)
        turn_residual = so3.add_scaled(turn_residual, residual, turn)
        shift_residual = so3.add_scaled(shift_residual, residual, shift)
    clear(total)
    coupling = (totals(turn_shift[0]), totals(turn_shift[1]), totals(turn_shift[2]))
    so3.put_matrix(total[:3], 0, _symmetric(turn_turn))
    so3.put_matrix(total[:3], 3, coupling)
    so3.put_matrix(total[3:], 0, so3.transpose(coupling))
    so3.put_matrix(total[3:], 3, _symmetric(shift_shift))
    so3.put_vector(total[6], 0, totals(turn_residual))
    so3.put_vector(total[6], 3, totals(shift_residual))
    so3.put_vector(total[7], 0, totals(fit))


@kernel
def _symmetric(upper: Matrix) -> Matrix:
    """From Lanes, whose lower triangle is never read, and so never computed."""
    (xx, xy, xz), (_, yy, yz), (_, _, zz) = totals(upper[0]), totals(upper[1]), totals(upper[2])
    return ((xx, xy, xz), (xy, yy, yz), (xz, yz, zz))


@kernel
def pose_rows(
    control: Array, blending: Array, knot_s: float, time_s: float, extrinsic: Array, lidar_states: Array, rows: Array
) -> Vector:
    """The Jacobian of the points' rotation about the IMU's position (rows 0-2), and of their translation (rows 3-5).

    Both are along the world's axes. Returns that position. Rows 6-8 are scratch.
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
        turn = so3.matmul(rotation, so3.transpose(so3.right_jacobian(so3.vector_at(lidar_states, ROTATION))))
        lever = so3.apply(rotation, corrected_extrinsic(extrinsic, lidar_states)[1])
        so3.put_matrix(turn_rows, at + ROTATION, turn)
        so3.put_matrix(shift_rows, at + ROTATION, so3.matmul(so3.hat(lever), turn))
        so3.put_matrix(shift_rows, at + TRANSLATION, rotation)
    return position


@kernel
def _to_control_points(total: Array, rows: Array, block: Array) -> None:
    """block = J^T [H J | g], for the slice's sum (H, g) and the J in rows 0-5."""
    clear(block)
    clear(rows[6:])
    for a in range(6):
        add_rows(rows[6 + a], so3.vector_at(total[a], 0), (rows[0], rows[1], rows[2]))
        add_rows(rows[6 + a], so3.vector_at(total[a], 3), (rows[3], rows[4], rows[5]))
        rows[6 + a, -1] = total[6, a]
    add_product(block, rows, rows[6:])


@kernel
def _use_smoothed_motion(rates: Array, axes: Array, rows: Array, at: int) -> None:
    """Replace the calibration's columns of `pose_rows`, which start at column `at`. See excitation.py."""
    for a in range(len(rates)):
        rows[a, at + TIME_OFFSET] = rates[a]
    if len(axes):
        swinging = so3.matmul(so3.matrix_at(rows[3:], at + TRANSLATION), so3.matrix_at(axes, 0))
        so3.put_matrix(rows[3:], at + TRANSLATION, so3.combine(1.0, swinging, 1.0, so3.matrix_at(axes[3:], 0)))


@in_parallel
def _build_slices(
    k: int, control: Array, blending: Array, knot_s: float, first_s: float, slice_s: float,
    extrinsic: Array, lidar_states: Array, deskewed: Array, planes: Array,
    position_covariance: Array, rotation_variance: Array, rates: Array, axes: Array,
    bounds: Array, fits: Array, products: Array, segments: Array,
) -> None:  # fmt: skip
    rows, sums = scratch((12, products.shape[1]), np.float64), scratch((8, 7), np.float64)
    time_s = first_s + k * slice_s
    pivot = pose_rows(control, blending, knot_s, time_s, extrinsic, lidar_states, rows)
    _use_smoothed_motion(rates, axes, rows, 6 * blending.shape[1])
    points, found = deskewed[bounds[k] : bounds[k + 1]], planes[bounds[k] : bounds[k + 1]]
    sum_point_to_plane(points, found, position_covariance, rotation_variance, pivot, sums)
    so3.put_vector(fits[k], 0, so3.vector_at(sums[7], 0))
    _to_control_points(sums, rows, products[k])
    segment, s = spline.locate(control, blending, knot_s, time_s)
    segments[k] = segment if -0.25 <= s <= 1.25 else -1


@kernel
def _build(
    control: Array, blending: Array, knot_s: float, first_s: float, slice_s: float,
    extrinsic: Array, lidar_states: Array, deskewed: Array, planes: Array,
    position_covariance: Array, rotation_variance: Array, rates: Array, axes: Array,
    bounds: Array, fits: Array, products: Array, segments: Array,
) -> tuple[int, int, float]:  # fmt: skip
    """Returns the numbers of a Fit."""
    _build_slices(
        len(products),
        (
            control,
            blending,
            knot_s,
            first_s,
            slice_s,
            extrinsic,
            lidar_states,
            deskewed,
            planes,
            position_covariance,
            rotation_variance,
            rates,
            axes,
            bounds,
            fits,
            products,
            segments,
        ),
    )
    total = so3.ZERO
    for k in range(len(fits)):
        total = so3.add(total, so3.vector_at(fits[k], 0))
    return int(total[0]), int(total[1]), total[2]
