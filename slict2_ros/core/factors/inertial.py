"""The gyro and accelerometer factors (the paper's equations 16 and 17), and a weak smoothness prior on the spline."""

import numpy as np

from ...common.arrays import Array
from ..kernels import so3
from ..kernels.jit import kernel
from ..kernels.stack import scratch
from ..kernels.threads import in_parallel
from ..solver.blocks import Blocks, add_product, clear
from ..trajectory import spline
from ..trajectory.global_states import ACCEL_BIAS, DRIFTING_STATES, GRAVITY, GYRO_BIAS, gravity_of
from ..trajectory.imu_errors import ERROR_STATES, corrected, fill_error_jacobian
from ..trajectory.imu_samples import ACCEL, ACCEL_SIGMA, GYRO, GYRO_SIGMA, TIME, binned

# White angular acceleration and jerk, far above any rig's. They matter only for control points that no sample reaches.
_ANGULAR_ACCELERATION_DENSITY, _JERK_DENSITY = 4.0, 50.0


def build_imu_blocks(trajectory: spline.Spline, global_states: Array, samples: Array, rest: Array) -> Blocks:
    """One block for each segment of the window."""
    count, width = trajectory.segments, 6 * trajectory.order + DRIFTING_STATES + 1
    products, by_errors = np.empty((count, width, width)), np.zeros((count, DRIFTING_STATES, ERROR_STATES))
    curve = trajectory.control, trajectory.blending, trajectory.knot_s, trajectory.first_knot
    _build(*curve, global_states, samples, rest, measurements(trajectory, global_states, samples), products, by_errors)
    return Blocks(products, np.arange(count), 0, by_errors)


def measurements(trajectory: spline.Spline, global_states: Array, samples: Array) -> Array:
    """The samples that become factors."""
    return binned(corrected(samples, global_states), trajectory.start_s, trajectory.knot_s, trajectory.segments)


@kernel
def imu_rows(
    control: Array, blending: Array, knot_s: float, time_s: float, global_states: Array, sample: Array, rows: Array
) -> None:
    """[J r] of r_omega (rows 0-2) and r_a (rows 3-5), rotated into the world frame by R(t).

    The noise is the same on all axes, so the rotation does not change the cost. It saves most of the matrix products.
    """
    clear(rows)
    gyro_rows, accel_rows = rows[:3], rows[3:]
    rotation, _, omega, _, acceleration = spline.evaluate(control, blending, knot_s, time_s)
    spline.jacobians(control, blending, knot_s, time_s, accel_rows, gyro_rows)
    gravity = gravity_of(global_states)
    force = so3.add(acceleration, gravity)
    at = 6 * blending.shape[1]
    for column in range(0, at, 6):
        so3.put_matrix(accel_rows, column, so3.matmul(so3.hat(force), so3.matrix_at(accel_rows, column)))
    spline.position_jacobian(blending, knot_s, spline.locate(control, blending, knot_s, time_s)[1], 2, accel_rows)
    so3.put_matrix(gyro_rows, at + GYRO_BIAS, rotation)
    so3.put_matrix(accel_rows, at + ACCEL_BIAS, rotation)
    for axis in range(2):
        accel_rows[axis, at + GRAVITY + axis] = 1.0
        accel_rows[2, at + GRAVITY + axis] = -gravity[axis] / gravity[2]
    gyro = so3.sub(so3.vector_at(sample, GYRO), so3.vector_at(global_states, GYRO_BIAS))
    accel = so3.sub(so3.vector_at(sample, ACCEL), so3.vector_at(global_states, ACCEL_BIAS))
    gyro_rows[0, -1], gyro_rows[1, -1], gyro_rows[2, -1] = so3.apply(rotation, so3.sub(omega, gyro))
    accel_rows[0, -1], accel_rows[1, -1], accel_rows[2, -1] = so3.sub(force, so3.apply(rotation, accel))


@kernel
def smoothness_rows(control: Array, last: int, order: int, rows: Array) -> None:
    """[J r] of the second difference of rotation and third of position that end at control point `last`."""
    clear(rows)
    turn_rows, jerk_rows, at = rows[:3], rows[3:], 6 * (order - 1)
    newer, older = spline.knot_rotation(control, last), spline.knot_rotation(control, last - 1)
    by_newer, by_older = so3.right_jacobian_inverse(newer), so3.right_jacobian_inverse(older)
    so3.put_matrix(turn_rows, at, by_newer)
    so3.put_matrix(turn_rows, at - 6, so3.combine(-1.0, so3.transpose(by_newer), -1.0, by_older))
    so3.put_matrix(turn_rows, at - 12, so3.transpose(by_older))
    turn_rows[0, -1], turn_rows[1, -1], turn_rows[2, -1] = so3.sub(newer, older)
    for back, weight in enumerate((1.0, -3.0, 3.0, -1.0)):
        for axis in range(3):
            jerk_rows[axis, at - 6 * back + 3 + axis] = weight
            jerk_rows[axis, -1] += weight * (control[last - back, axis, 3] - control[last, axis, 3])


@kernel
def smoothness_sigmas(knot_s: float) -> tuple[float, float]:
    return _ANGULAR_ACCELERATION_DENSITY * knot_s**1.5, _JERK_DENSITY * knot_s**2.5


@kernel
def _add_weighted(block: Array, rows: Array, first_sigma: float, second_sigma: float) -> None:
    for a in range(6):
        weight = 1 / (first_sigma if a < 3 else second_sigma)
        for b in range(rows.shape[1]):
            rows[a, b] *= weight
    add_product(block, rows, rows)


@kernel
def _build_segment(
    control: Array, blending: Array, knot_s: float, knot: int, global_states: Array, samples: Array,
    rows: Array, block: Array,
) -> None:  # fmt: skip
    """`control` holds this segment's control points alone, and `knot` numbers it from the run's start."""
    clear(block)
    order = blending.shape[1]
    turn_sigma, jerk_sigma = smoothness_sigmas(knot_s)
    for i in range(len(samples)):
        if knot * knot_s <= samples[i, TIME] < (knot + 1) * knot_s:
            imu_rows(control, blending, knot_s, samples[i, TIME] - knot * knot_s, global_states, samples[i], rows)
            _add_weighted(block, rows, samples[i, GYRO_SIGMA], samples[i, ACCEL_SIGMA])
            jerk_sigma = max(jerk_sigma, samples[i, ACCEL_SIGMA] * knot_s**2)  # A shock is anything but smooth.
    smoothness_rows(control, order - 1, order, rows)
    _add_weighted(block, rows, turn_sigma, jerk_sigma)


@in_parallel
def _build_segments(
    i: int, control: Array, blending: Array, knot_s: float, first_knot: int, global_states: Array,
    samples: Array, rest: Array, means: Array, products: Array, by_errors: Array,
) -> None:  # fmt: skip
    own, rows = control[i : i + blending.shape[1]], scratch((6, products.shape[1]), np.float64)
    _build_segment(own, blending, knot_s, first_knot + i, global_states, means, rows, products[i])
    fill_error_jacobian(samples, rest, (first_knot + i + 0.5) * knot_s, by_errors[i])


@kernel
def _build(
    control: Array, blending: Array, knot_s: float, first_knot: int, global_states: Array,
    samples: Array, rest: Array, means: Array, products: Array, by_errors: Array,
) -> None:  # fmt: skip
    curve = (control, blending, knot_s, first_knot)
    _build_segments(len(products), (*curve, global_states, samples, rest, means, products, by_errors))
