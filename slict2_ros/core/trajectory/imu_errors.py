"""The errors of an IMU beyond its biases: scales and axes, and the accelerometer's delay behind the gyro.

    gyro = (I - S_g) reading(t),   accelerometer = (I - S_a) reading(t + delay)

The spline is on the gyro's time, so the gyro's own delay is a part of each lidar's time offset. See "The IMU" in
docs/mathematics.md.
"""

import numpy as np

from ...common.arrays import Array
from ..kernels import so3
from ..kernels.jit import kernel
from ..kernels.stack import scratch
from .global_states import ACCEL_BIAS, ACCEL_DELAY, ACCEL_SCALE, GYRO_BIAS, GYRO_SCALE, INERTIAL_STATES
from .imu_samples import ACCEL, GYRO, TIME

ERROR_STATES = INERTIAL_STATES - GYRO_SCALE
SMOOTHING_S = 0.06  # to each side
_PLAY = (0.005, 0.12)  # rad/s, m/s^2: about three sigmas of a poor IMU's noise, once that is smoothed


def corrected(samples: Array, global_states: Array) -> Array:
    """The samples without these errors. They still hold their biases."""
    out = samples.copy()
    _correct(samples, global_states, out)
    return out


@kernel
def _correct(samples: Array, global_states: Array, out: Array) -> None:
    last, after = len(samples) - 1, 0
    for i in range(len(samples)):
        due_s = samples[i, TIME] + global_states[ACCEL_DELAY]
        while after < last and samples[after, TIME] < due_s:
            after += 1
        a, b = samples[max(after - 1, 0)], samples[after]
        u = min((due_s - a[TIME]) / (b[TIME] - a[TIME]), 1.0) if b[TIME] > a[TIME] else 0.0
        accel = so3.add_scaled(so3.scale(1 - u, so3.vector_at(a, ACCEL)), u, so3.vector_at(b, ACCEL))
        gyro = so3.vector_at(samples[i], GYRO)
        for axis in range(3):
            out[i, GYRO + axis] -= so3.dot(so3.vector_at(global_states, GYRO_SCALE + 3 * axis), gyro)
            out[i, ACCEL + axis] = accel[axis] - so3.dot(so3.vector_at(global_states, ACCEL_SCALE + 3 * axis), accel)


@kernel
def follow_slowly(samples: Array, rest: Array) -> None:
    """Keep `rest` (6,) within its play of the samples' mean readings. On a still rig it then never moves."""
    for c in range(6):
        mean = 0.0
        for i in range(len(samples)):
            mean += samples[i, GYRO + c] / len(samples)
        if abs(mean - rest[c]) > _PLAY[c // 3]:
            rest[c] = mean


@kernel
def _fill_smooth(samples: Array, time_s: float, rest: Array, smooth: Array) -> None:
    """The readings that the Jacobians use: six at this time, and then the accelerometer's three rates of change.

    They are a straight line's through the samples around it, and small departures from `rest` are left out. With the
    real readings, the scales would shrink towards zero, since that explains away noise and vibration.
    """
    total = moment = spread = 0.0
    for c in range(9):
        smooth[c] = 0.0
    for i in range(len(samples)):
        late_s = samples[i, TIME] - time_s
        if abs(late_s) >= SMOOTHING_S:
            continue
        weight = (1 - (late_s / SMOOTHING_S) ** 2) ** 2
        total, moment, spread = total + weight, moment + weight * late_s, spread + weight * late_s**2
        for c in range(6):
            smooth[c] += weight * (samples[i, GYRO + c] - rest[c])
        for c in range(3):
            smooth[6 + c] += weight * late_s * (samples[i, ACCEL + c] - rest[3 + c])
    total = max(total, 1e-9)
    spread = max(spread - moment**2 / total, total * (SMOOTHING_S / 4) ** 2)
    for c in range(3):
        smooth[6 + c] = _beyond((smooth[6 + c] - moment * smooth[3 + c] / total) / spread, _PLAY[1] / SMOOTHING_S)
    for c in range(6):
        smooth[c] = rest[c] + _beyond(smooth[c] / total, _PLAY[c // 3])


@kernel
def _beyond(value: float, play: float) -> float:
    """Nothing within the play, and nearly all of a value that is far outside."""
    return value - play * play / value if abs(value) > play else 0.0


@kernel
def fill_error_jacobian(samples: Array, rest: Array, time_s: float, jacobian: Array) -> None:
    """Into (DRIFTING_STATES, ERROR_STATES) zeros: the change of biases that acts as each error does at this time."""
    smooth = scratch((9,), np.float64)
    _fill_smooth(samples, time_s, rest, smooth)
    for axis in range(3):
        for c in range(3):
            jacobian[GYRO_BIAS + axis, 3 * axis + c] = smooth[c]
            jacobian[ACCEL_BIAS + axis, ACCEL_SCALE - GYRO_SCALE + 3 * axis + c] = smooth[3 + c]
        jacobian[ACCEL_BIAS + axis, ACCEL_DELAY - GYRO_SCALE] = -smooth[6 + axis]
