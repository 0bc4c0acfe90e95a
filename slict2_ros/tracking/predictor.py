"""Poses at the IMU's rate: the newest estimate, propagated with the IMU. Each correction is blended in gradually."""

import math
from collections.abc import Iterator
from itertools import zip_longest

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
_CATCH_UP_S = 5.0  # of samples that the transport delivers late


class Predictor:
    def __init__(self) -> None:
        self._step: Step | None = None
        self._poses: list[LivePose] = []  # the newest, and those before it that `advance` has not yet passed
        self._time_s = -math.inf
        self._state: tuple[Matrix, Vector, Vector] = (so3.IDENTITY, so3.ZERO, so3.ZERO)  # R, p, v in the step's frame
        self._T_odom_own = np.eye(4)
        self._turn, self._shift = so3.ZERO, so3.ZERO  # from that state to the pose that is given out

    def add(self, pose: LivePose) -> None:
        """Take each good pose. When late samples bring many at once, each serves the samples up to the next."""
        is_catching_up = 0 < pose.record.step.time_s - self._time_s < _CATCH_UP_S
        self._poses = [*self._poses, pose] if is_catching_up else [pose]

    def advance(self, history: ImuHistory) -> Iterator[tuple[float, Array, Array]]:
        """For each sample since the last call: its time, T_odom_imu, and the twist (6,) along the IMU's axes."""
        poses, self._poses = self._poses, self._poses[-1:]
        for pose, later in zip_longest(poses, poses[1:]):
            longest_s = pose.record.step.time_s + BRIDGED_S
            yield from self._follow(pose, history, min(later.record.step.time_s, longest_s) if later else longest_s)

    def _follow(self, pose: LivePose, history: ImuHistory, to_s: float) -> Iterator[tuple[float, Array, Array]]:
        step, T_odom_own = pose.record.step, pose.placement.T_odom_own
        from_s = min(step.time_s, max(self._time_s, step.time_s - _CATCH_UP_S))
        samples = samples_for(pose.record, history, from_s, to_s)
        if len(samples) and step is not self._step:
            self._correct(step, T_odom_own, samples)
        for sample in samples[samples[:, imu.TIME] > self._time_s]:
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
        if abs(step.time_s - self._time_s) > _CATCH_UP_S:
            self._time_s, self._turn, self._shift = step.time_s, so3.ZERO, so3.ZERO
            return
        self._state = imu.integrate(samples, step.global_states, self._state, step.time_s, self._time_s)
        self._turn = so3.log(so3.matmul(rotation, so3.transpose(self._state[0])))
        self._shift = so3.sub(position, self._state[1])
