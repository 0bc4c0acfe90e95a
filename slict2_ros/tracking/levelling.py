"""When a hypothesis knows the vertical well enough to fix its world, and the turn that makes that world level.

At rest the accelerometer shows the vertical at once. In motion it can be told from acceleration only by the lidar's
positions, and that takes a second or two.
"""

import math

import numpy as np

from ..common.arrays import Array, Pose
from ..common.geometry import angle_of, inverse, turn_about
from ..core.step import Step
from ..core.trajectory.global_states import GRAVITY, GRAVITY_M_S2, accel_bias_jacobian, gravity_of
from ..core.trajectory.spline import pose_of
from ..core.window import level_rotation
from .record import MOVING_RAD_S

_AT_REST_S, _IN_MOTION_S = 0.65, 1.65  # from the first scan's end until the world is fixed
_WATCHED_S = 0.25  # A rig that has stood still for this long has started at rest.
RESTING_M_S = 0.1  # with room for a hand that holds the rig
_PLAUSIBLE_BIAS_M_S2 = 0.3
_NOISE_S = 0.1  # A pose's noise is taken to be what this much more time would allow.


class Levelling:
    def __init__(self, first: Step) -> None:
        self._first_s, self._T_own_first = first.time_s, pose_of(first.state)
        began_s = first.spline.start_s + first.spline.knot_s
        self.is_at_rest = _is_still(first.spline.pose(began_s), self._T_own_first, max(first.time_s - began_s, 0.01))

    def has_settled(self, step: Step) -> bool:
        """Takes each later step."""
        elapsed_s = step.time_s - self._first_s
        if self.is_at_rest and elapsed_s < _WATCHED_S:
            self.is_at_rest = _is_still(self._T_own_first, pose_of(step.state), elapsed_s + _NOISE_S)
        return elapsed_s > (_AT_REST_S if self.is_at_rest else _IN_MOTION_S)

    def T_track_own(self, step: Step) -> Pose:
        """A turn about the first position, which keeps the first heading."""
        R_own_first, position = self._T_own_first[:3, :3], self._T_own_first[:3, 3]
        up_first = _early_gravity(step, self.is_at_rest) @ R_own_first
        turn = level_rotation(up_first, self._T_own_first) @ R_own_first.T
        return turn_about(position, turn)


def _early_gravity(step: Step, is_at_rest: bool) -> Array:
    """Gravity in the estimator's own frame, given only as much of the accelerometer's level bias as is plausible.

    In its first seconds the estimator puts every error of a real IMU into that bias, and tilts gravity by degrees to
    match. So the larger the bias, the less of it is believed; and at rest, where nothing can show it, none.
    """
    states, covariance = step.global_states.copy(), step.global_covariance
    up_imu = np.array(gravity_of(states)) @ np.array(step.state[0]) / GRAVITY_M_S2
    to_bias, gravity = accel_bias_jacobian(step.state[0], states), slice(GRAVITY, GRAVITY + 2)
    level_bias = (np.eye(3) - np.outer(up_imu, up_imu)) @ to_bias @ states
    believed = 0.0 if is_at_rest else math.exp(-(level_bias @ level_bias) / _PLAUSIBLE_BIAS_M_S2**2)
    doubted = level_bias * (1 - believed)
    states[gravity] -= covariance[gravity] @ to_bias.T @ np.linalg.solve(to_bias @ covariance @ to_bias.T, doubted)
    return np.array(gravity_of(states))


def _is_still(earlier: Array, later: Array, elapsed_s: float) -> bool:
    moved = inverse(earlier) @ later
    return angle_of(moved) < MOVING_RAD_S * elapsed_s and math.hypot(*moved[:3, 3]) < RESTING_M_S * elapsed_s
