"""When the wheels are learnt, and when they are believed.

While the lidar holds the pose firmly, the wheels are only compared with it, and so can do no harm. Otherwise their
readings become factors, for as long as they agree with the IMU.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from .factors import wheels as factor
from .factors.wheels import WheelFactors, base_velocities
from .inputs.wheel_model import LONGEST_READING_S, WheelModel
from .inputs.wheels import TIME, VARIANCE, VELOCITY, WheelReadings
from .kernels import so3
from .trajectory.spline import Spline, State
from .trajectory.stretches import Stretches

_LASTING_S = 1.0  # An error of the model is weighed as if it were noise that changes this slowly.
_NOISE_GAIN = 3.0  # Slip lasts for several stretches, so one stretch shows only this part of its variance.
_GATE_SIGMAS, _GATE_M_S = 4.0, 0.03
_MOST_REJOINING_M_S = 0.25  # Wheels that have been wrong are not taken back just because the IMU has grown unsure.
_AGREEING_S = 0.5  # for so long they must have been right again
_PULL_S, _MOST_PULL_M_S = 1.0, 0.05
_TELLING_M_S = 0.1  # beyond the IMU's own doubt. At such a speed, wheels that have the wrong sign cannot pass the gate.
_HOLDING_S, _LATEST_S = 0.5, 1.0  # One reading holds the speed for so long. One that is later than this is of no use.
_NO_MEASUREMENTS = np.empty((0, factor.COLUMNS))


class WheelState(NamedTuple):
    """As it is after one step."""

    model: WheelModel
    sigma_m_s: float | None  # of the speed's lasting error, if the wheels hold the pose; else None
    is_slipping: bool  # whether they are needed, and the IMU contradicts them
    is_needed: bool
    is_ready: bool  # whether they are needed, still come, and have not been contradicted


class Odometer:
    def __init__(self, model: WheelModel) -> None:
        self.model = model
        self._stretches = Stretches()
        self._measurements = _NO_MEASUREMENTS
        self._read_s = self._believed_s = self._wrong_s = -math.inf  # the newest stamp that was each
        self._resumed_s = -math.inf  # since when they have been believed without a break
        self._has_been_wrong = False  # since they were last believed
        self._sign_is_shown = False  # by the IMU
        self._sigma_m_s = 0.0
        self._pull = so3.ZERO  # m/s: what has lately been changed of the IMU's velocity
        # Each step's time, and the base's velocity without all that has been changed of it.
        self._uncorrected: deque[tuple[float, ...]] = deque(maxlen=32)
        self._corrected_by = np.zeros(3)

    def factors(
        self, readings: WheelReadings, predicted: Spline, end_s: float, covariance: Array, axes: Array
    ) -> WheelFactors:
        """For a window that the lidar does not hold along these (n, 3) axes. `covariance` is of the IMU's velocity."""
        delay_s, T_imu_axle = self.model.delay_s, self.model.axle(readings.T_imu_base)
        rows = readings.between(max(self._read_s, predicted.start_s + delay_s - _LATEST_S), end_s + delay_s).rows
        self._measurements = self._measurements[self._measurements[:, factor.TIME] >= predicted.start_s]
        if len(rows) and not self.model.is_faulty:
            self._take(rows, T_imu_axle, predicted, covariance, axes)
        return WheelFactors(self._measurements, T_imu_axle)

    def after_aided(self, readings: WheelReadings, time_s: float, predicted: State, solved: State) -> WheelState:
        """A step that was given `factors`."""
        R_world_base = np.dot(solved[0], readings.T_imu_base[:3, :3])
        correction = so3.sub(solved[3], predicted[3])
        elapsed_s = time_s - self._uncorrected[-1][0] if self._uncorrected else 0.0
        self._pull = so3.add_scaled(correction, math.exp(-elapsed_s / _PULL_S), self._pull)
        self._corrected_by += np.dot(correction, R_world_base)
        self._uncorrected.append((time_s, *(np.dot(solved[3], R_world_base) - self._corrected_by).tolist()))
        is_holding = self._believed_s > max(self._wrong_s, time_s - _HOLDING_S)
        if not is_holding or time_s < self._resumed_s + _PULL_S:  # At first they mend what the IMU alone has lost.
            self._pull = so3.ZERO
        self._stretches.interrupt()
        self._learn(readings, time_s)
        is_ready = self._read_s > time_s - _HOLDING_S and not (self._has_been_wrong or self.model.is_faulty)
        return WheelState(self.model, self._sigma_m_s if is_holding else None, self._has_been_wrong, True, is_ready)

    def after_unaided(self, readings: WheelReadings, time_s: float, solved: State, is_sound: bool) -> WheelState:
        """A step in which the lidar held the pose by itself. Only a sound one is learnt from."""
        self._measurements, self._pull = _NO_MEASUREMENTS, so3.ZERO
        self._uncorrected.clear()
        self._has_been_wrong, self._read_s = False, max(self._read_s, time_s - _HOLDING_S / 2)
        if is_sound:
            self._stretches.add(time_s, solved, readings.T_imu_base)
        else:
            self._stretches.interrupt()
        self._learn(readings, time_s)
        return WheelState(self.model, None, False, False, False)

    def _take(self, rows: Array, T_imu_axle: Array, predicted: Spline, covariance: Array, axes: Array) -> None:
        """New readings become measurements, if together they agree with the IMU. Variances are along the base's axes."""
        model, spans_s = self.model, np.diff(rows[:, TIME], prepend=self._read_s).clip(1e-4, LONGEST_READING_S)
        self._read_s = float(rows[-1, TIME])
        times_s, velocities = rows[:, TIME] - model.delay_s, model.corrected(rows[:, VELOCITY])
        times_s, velocities = self._in_window(times_s, velocities, predicted)
        rotation, _, omega, _, acceleration = predicted.at(float(times_s[len(rows) // 2]))
        R_world_base, speed_m_s = np.dot(rotation, T_imu_axle[:3, :3]), math.hypot(*velocities[-1])
        of_model = model.variances_m2_s2(velocities[-1], T_imu_axle[:3, 2].dot(omega), acceleration @ R_world_base)
        of_imu = (R_world_base * covariance.dot(R_world_base)).sum(axis=0)
        if not self._has_sign(speed_m_s, of_imu):
            return
        miss_m_s = np.abs((base_velocities(predicted, T_imu_axle, times_s) - velocities).sum(axis=0)) / len(rows)
        if not self._believes(miss_m_s, of_model + model.noise_m2_s / spans_s.sum(), of_imu):
            return

        learnt = (_NOISE_GAIN * model.noise_m2_s + _LASTING_S * of_model) / spans_s[:, None]
        # Where the lidar holds, the error of the wheels' mounting would be taken for one of its extrinsic.
        needed = np.square(axes.dot(R_world_base)).sum(axis=0) + 1e-6
        sigmas_m_s = np.sqrt(np.maximum(learnt, rows[:, VARIANCE, None])) / needed
        self._measurements = np.concatenate((self._measurements, np.column_stack((times_s, velocities, sigmas_m_s))))
        self._sign_is_shown |= speed_m_s > 0
        stated_m2_s2 = rows[-1, VARIANCE] * spans_s[-1] / _LASTING_S
        self._sigma_m_s = math.sqrt((model.scale_sigma * speed_m_s) ** 2 + stated_m2_s2)

    def _in_window(self, times_s: Array, velocities: Array, trajectory: Spline) -> tuple[Array, Array]:
        """A reading that has come too late is moved to the window's start, by the IMU's change of velocity since."""
        moved_s = np.maximum(times_s, trajectory.start_s)
        if times_s[0] < trajectory.start_s and self._uncorrected:
            at_s, *axes = zip(*self._uncorrected, strict=True)
            velocities += np.transpose(
                [np.interp(moved_s, at_s, axis) - np.interp(times_s, at_s, axis) for axis in axes]
            )
        return moved_s, velocities

    def _has_sign(self, speed_m_s: float, of_imu: Array) -> bool:
        """Wheels that the lidar has never borne out could draw a slow start the wrong way. So they wait for some speed."""
        is_telling = speed_m_s > _TELLING_M_S + _GATE_SIGMAS * math.sqrt(of_imu.sum())
        return self.model.is_proven or self._sign_is_shown or not speed_m_s or is_telling

    def _believes(self, miss_m_s: Array, of_wheels: Array, of_imu: Array) -> bool:
        """Whether the newest readings agree with the IMU, given the variance of each along the base's axes.

        A slip that begins gently passes that test at each step, but keeps pulling the velocity one way.
        """
        gate_m_s = _GATE_M_S + _GATE_SIGMAS * np.sqrt(of_wheels + of_imu)
        if self._has_been_wrong:
            gate_m_s = np.minimum(gate_m_s, _MOST_REJOINING_M_S + _GATE_SIGMAS * np.sqrt(of_wheels))
        if (miss_m_s > gate_m_s).any() or math.hypot(*self._pull) > _MOST_PULL_M_S + math.sqrt(of_imu.sum()):
            self._wrong_s, self._has_been_wrong, self._measurements = self._read_s, True, _NO_MEASUREMENTS
        if self._read_s < self._wrong_s + _AGREEING_S:
            return False
        if self._believed_s < self._read_s - _HOLDING_S:
            self._resumed_s = self._read_s
        self._believed_s, self._has_been_wrong = self._read_s, False
        return True

    def _learn(self, readings: WheelReadings, time_s: float) -> None:
        for stretch in self._stretches.take(time_s):
            self.model = self.model.after(stretch, readings)
