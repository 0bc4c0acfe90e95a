"""The wheel factor: the spline's velocity at the robot's base, along the base's axes, against what the wheels report.

r_w = R_base_imu (R(t)^T v(t) + omega(t) x lever) - v_wheels
"""

from typing import NamedTuple

import numpy as np

from ...common.arrays import Array
from ..kernels import so3
from ..kernels.jit import kernel
from ..kernels.stack import scratch
from ..solver.blocks import Blocks, add_product, clear
from ..trajectory import spline

# A measurement is a row: its time, the base's velocity, and a sigma for each axis of that.
TIME, VELOCITY, SIGMA, COLUMNS = 0, 1, 4, 7


class WheelFactors(NamedTuple):
    measurements: Array  # in the order of time, and all within the spline
    T_imu_base: Array


def build_wheel_blocks(trajectory: spline.Spline, factors: WheelFactors) -> Blocks:
    """One block for each measurement."""
    count, width = len(factors.measurements), 6 * trajectory.order + 1
    products, segments = np.zeros((count, width, width)), np.empty(count, np.int64)
    _build(trajectory.control, trajectory.blending, trajectory.knot_s, trajectory.start_s, *factors, products, segments)
    return Blocks(products, segments, 0)


def base_velocities(trajectory: spline.Spline, T_imu_base: Array, times_s: Array) -> Array:
    """(n, 3): what sound wheels would report at these times."""
    velocities = np.empty((len(times_s), 3))
    curve = trajectory.control, trajectory.blending, trajectory.knot_s
    _fill_velocities(*curve, times_s - trajectory.start_s, T_imu_base, velocities)
    return velocities


@kernel
def _base_velocity(state: spline.State, T_imu_base: Array) -> tuple[float, float, float]:
    at_base = so3.add(so3.apply_transposed(state[0], state[3]), so3.cross(state[2], spline.position_of(T_imu_base)))
    velocity: tuple[float, float, float] = so3.apply_transposed(so3.matrix_at(T_imu_base, 0), at_base)
    return velocity


@kernel
def wheel_rows(
    control: Array, blending: Array, knot_s: float, time_s: float, T_imu_base: Array, measurement: Array, rows: Array
) -> None:
    """[J r] of r_w, in the first three rows."""
    by_state = scratch((12, rows.shape[1] - 1), np.float64)
    clear(rows)
    clear(by_state)
    spline.state_jacobian(control, blending, knot_s, time_s, by_state)
    state = spline.evaluate(control, blending, knot_s, time_s)
    R_base_world = so3.transpose(so3.matmul(state[0], so3.matrix_at(T_imu_base, 0)))
    lever = so3.apply(state[0], spline.position_of(T_imu_base))
    for c in range(by_state.shape[1]):
        turn = (by_state[3, c], by_state[4, c], by_state[5, c])
        velocity = (by_state[6, c], by_state[7, c], by_state[8, c])
        omega = (by_state[9, c], by_state[10, c], by_state[11, c])
        change = so3.add(velocity, so3.add(so3.cross(state[3], turn), so3.cross(omega, lever)))
        rows[0, c], rows[1, c], rows[2, c] = so3.apply(R_base_world, change)
    residual = so3.sub(_base_velocity(state, T_imu_base), so3.vector_at(measurement, VELOCITY))
    rows[0, -1], rows[1, -1], rows[2, -1] = residual


@kernel
def _build(
    control: Array, blending: Array, knot_s: float, start_s: float, measurements: Array, T_imu_base: Array,
    products: Array, segments: Array,
) -> None:  # fmt: skip
    rows = scratch((6, products.shape[1]), np.float64)
    for i in range(len(measurements)):
        time_s = measurements[i, TIME] - start_s
        segments[i] = spline.locate(control, blending, knot_s, time_s)[0]
        wheel_rows(control, blending, knot_s, time_s, T_imu_base, measurements[i], rows)
        for a in range(3):
            for b in range(rows.shape[1]):
                rows[a, b] /= measurements[i, SIGMA + a]
        add_product(products[i], rows, rows)


@kernel
def _fill_velocities(
    control: Array, blending: Array, knot_s: float, times_s: Array, T_imu_base: Array, velocities: Array
) -> None:
    for i in range(len(times_s)):
        state = spline.evaluate(control, blending, knot_s, times_s[i])
        so3.put_vector(velocities[i], 0, _base_velocity(state, T_imu_base))
