"""Poses at the IMU's rate: the newest estimate, propagated with the IMU. Each correction is blended in gradually."""

import math
from collections.abc import Iterator

import numpy as np

from ..common.arrays import Array, Matrix, Vector
from ..common.geometry import inverse
from ..core.kernels import so3
from ..core.step import Step
from ..core.trajectory import imu
from ..core.trajectory.global_states import GYRO_BIAS
from ..core.trajectory.spline import pose_of, position_of
from ..sensors.bundles import ImuHistory
from .coasting import samples_for
from .odom import LivePose
from .states import BRIDGED_S

_BLENDING_S = 0.1  # the time constant with which a correction's jump decays
_STALE_S = 0.3  # A controller has no use for a pose that is this much older than the newest sample.
_BLENDED_S = 5.0  # After a longer pause, the pose jumps.
_ACCEL_SIGMA_M_S2, _GYRO_SIGMA_RAD_S = 0.1, 0.005  # of the errors that are left in the readings, with the tilt's
_LINEAR, _ANGULAR = np.diag([1.0, 1, 1, 0, 0, 0]), np.diag([0.0, 0, 0, 1, 1, 1])


def grown_covariances(of_pose: Array, of_twist: Array, elapsed_s: float) -> tuple[Array, Array]:
    """Both (6, 6), after so long on the IMU alone."""
    gained_m2_s2, known_m2_s2 = (_ACCEL_SIGMA_M_S2 * elapsed_s) ** 2, max(of_twist.diagonal()[:3].tolist())
    of_pose = of_pose + (known_m2_s2 + gained_m2_s2 / 4) * elapsed_s**2 * _LINEAR
    return of_pose + (_GYRO_SIGMA_RAD_S * elapsed_s) ** 2 * _ANGULAR, of_twist + gained_m2_s2 * _LINEAR


class Predictor:
    def __init__(self) -> None:
        self._step: Step | None = None
        self._time_s = -math.inf
        self._offered_s = -math.inf  # the newest sample that `advance` has had, whether or not it gave a pose for it
        self._state: tuple[Matrix, Vector, Vector] = (so3.IDENTITY, so3.ZERO, so3.ZERO)  # R, p, v in the step's frame
        self._T_odom_own = np.eye(4)
        self._turn, self._shift = so3.ZERO, so3.ZERO  # from that state to the pose that is given out

    def forget(self) -> None:
        """At a pose that is not good. The next good one may lie anywhere, so it is not blended with those before."""
        self._step, self._time_s = None, -math.inf

    def advance(self, pose: LivePose, history: ImuHistory, spacing_s: float) -> Iterator[tuple[float, Array, Array]]:
        """For the samples since the last call: each one's time, T_odom_imu, and the twist (6,) along the IMU's axes.

        `pose` is the newest. With a spacing, it gives the newest sample, and before that one in each such time.
        """
        step, newest_s = pose.record.step, history.rows[-1:, 0].max(initial=-math.inf)
        offered_s, self._offered_s = max(self._offered_s, newest_s - _STALE_S), newest_s
        if not pose.is_good or newest_s <= offered_s or offered_s >= step.time_s + BRIDGED_S:
            return
        from_s = min(step.time_s, max(self._time_s, step.time_s - _BLENDED_S))
        samples = samples_for(pose.record, history, from_s, step.time_s + BRIDGED_S)
        if len(samples) and step is not self._step:
            self._correct(step, pose.placement.T_odom_own, samples)
        due = samples[samples[:, imu.TIME] > max(self._time_s, offered_s)]
        if spacing_s and len(due):
            due = due[np.diff((newest_s - due[:, imu.TIME]) // spacing_s, append=-1) != 0]
        for sample in due:
            time_s = float(sample[imu.TIME])
            self._state = imu.integrate(samples, step.global_states, self._state, self._time_s, time_s)
            left = math.exp((self._time_s - time_s) / _BLENDING_S)
            self._time_s, self._turn, self._shift = time_s, so3.scale(left, self._turn), so3.scale(left, self._shift)
            rotation, position = self._blended()
            omega = sample[imu.GYRO : imu.GYRO + 3] - step.global_states[GYRO_BIAS : GYRO_BIAS + 3]
            twist = np.array((*so3.apply_transposed(rotation, self._state[2]), *omega))
            yield time_s, self._T_odom_own @ pose_of((rotation, position, so3.ZERO, so3.ZERO, so3.ZERO)), twist

    def _blended(self) -> tuple[Matrix, Vector]:
        return so3.matmul(so3.exp(self._turn), self._state[0]), so3.add(self._state[1], self._shift)

    def _correct(self, step: Step, T_odom_own: Array, samples: Array) -> None:
        """Go on from a new step, without moving the pose that was last given out."""
        given = inverse(T_odom_own) @ self._T_odom_own @ pose_of((*self._blended(), so3.ZERO, so3.ZERO, so3.ZERO))
        rotation, position = so3.matrix_at(given, 0), position_of(given)
        self._T_odom_own = T_odom_own
        self._step, self._state = step, (step.state[0], step.state[1], step.state[3])
        if abs(step.time_s - self._time_s) > _BLENDED_S:
            self._time_s, self._turn, self._shift = step.time_s, so3.ZERO, so3.ZERO
            return
        self._state = imu.integrate(samples, step.global_states, self._state, step.time_s, self._time_s)
        self._turn = so3.log(so3.matmul(rotation, so3.transpose(self._state[0])))
        self._shift = so3.sub(position, self._state[1])
