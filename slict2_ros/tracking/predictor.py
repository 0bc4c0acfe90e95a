"""Poses at the IMU's rate: the newest estimate, carried on by the IMU, with each correction eased in."""

import math
from collections.abc import Iterator

import numpy as np

from ..common.arrays import Array, Matrix, Vector
from ..core.estimator import Step
from ..core.kernels import so3
from ..core.trajectory import imu
from ..core.trajectory.global_states import GRAVITY_M_S2, GYRO_BIAS
from ..core.trajectory.spline import pose_of
from ..sensors.imu_readings import GYRO_SCALES
from .tracker import Tracker

_EASING_S = 0.1
_CATCH_UP_S = 5.0  # of samples that the transport delivers late
_LONGEST_S = 1.0  # without a scan; the IMU alone soon runs away


class Predictor:
    def __init__(self) -> None:
        self._step: Step | None = None
        self._time_s = -math.inf
        self._state: tuple[Matrix, Vector, Vector] = (so3.IDENTITY, so3.ZERO, so3.ZERO)
        self._turn, self._shift = so3.ZERO, so3.ZERO  # from the state to what is given out

    def advance(self, tracker: Tracker) -> Iterator[tuple[float, Array, Array]]:
        """The time, T_world_imu and twist of each sample that has come since the last call."""
        run = tracker.run
        if run is None or run.lost:
            return
        step = run.last_good.step
        raw = tracker.source.samples(
            min(step.time_s, max(self._time_s, step.time_s - _CATCH_UP_S)), step.time_s + _LONGEST_S
        )
        samples = np.zeros((len(raw), imu.COLUMNS))
        accel_scale = GRAVITY_M_S2 if tracker.source.readings.accel_unit == "g" else 1.0
        samples[:, :7] = raw * np.repeat([1.0, GYRO_SCALES[run.rig.gyro_unit], accel_scale], (1, 3, 3))
        if len(samples) and step is not self._step:
            self._correct(step, samples)
        for sample in samples[samples[:, imu.TIME] > self._time_s]:
            time_s = float(sample[imu.TIME])
            self._state = imu.integrate(samples, step.border, self._state, self._time_s, time_s)
            left = math.exp((self._time_s - time_s) / _EASING_S)
            self._time_s, self._turn, self._shift = time_s, so3.scale(left, self._turn), so3.scale(left, self._shift)
            rotation, position = self._eased()
            omega = sample[imu.GYRO : imu.GYRO + 3] - step.border[GYRO_BIAS : GYRO_BIAS + 3]
            yield (
                time_s,
                pose_of((rotation, position, so3.ZERO, so3.ZERO, so3.ZERO)),
                np.array((*so3.apply_transposed(rotation, self._state[2]), *omega)),
            )

    def _eased(self) -> tuple[Matrix, Vector]:
        return so3.matmul(so3.exp(self._turn), self._state[0]), so3.add(self._state[1], self._shift)

    def _correct(self, step: Step, samples: Array) -> None:
        rotation, position = self._eased()
        self._step, self._state = step, (step.state[0], step.state[1], step.state[3])
        if abs(step.time_s - self._time_s) > _CATCH_UP_S:
            self._time_s, self._turn, self._shift = step.time_s, so3.ZERO, so3.ZERO
            return
        self._state = imu.integrate(samples, step.border, self._state, step.time_s, self._time_s)
        self._turn, self._shift = (
            so3.log(so3.matmul(rotation, so3.transpose(self._state[0]))),
            so3.sub(position, self._state[1]),
        )
