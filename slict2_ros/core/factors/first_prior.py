"""The prior that an estimator starts with. It fixes the world frame, and says how well the first guess is known."""

import numpy as np

from ...common.arrays import Array
from ..inputs.settings import Settings
from ..inputs.start import Start
from ..kernels import so3
from ..solver.normal_equations import NormalEquations
from ..solver.prior import Prior
from ..trajectory.global_states import (
    INERTIAL_STATES,
    LIDAR_STATES_CALIBRATED,
    ROTATION,
    TIME_OFFSET,
    TRANSLATION,
    StateLayout,
)
from ..trajectory.imu_samples import LONGEST_BIN_S
from ..trajectory.spline import Spline, State
from ..trajectory.uncertainty import CALIBRATION_GAIN

TOLERANCE_SIGMAS = 4.0  # An extrinsic's tolerance is this many of its sigmas.
_GYRO_BIAS_SIGMA, _ACCEL_BIAS_SIGMA = 0.02, 0.1  # rad/s, m/s^2
_GYRO_SCALE_SIGMA, _ACCEL_SCALE_SIGMA, _ACCEL_DELAY_SIGMA_S = 0.01, 0.007, 0.005
_TIME_OFFSET_SIGMA_S, _FIXED_OFFSET_SIGMA_S = 0.005, 1e-7
_RESTING_RAD_S, _RESTING_M_S = 3 * _GYRO_BIAS_SIGMA, 0.25
_GAUGE_WEIGHTS = np.array([1e8] * 3 + [1e7] * 3)  # of the first pose's rotation and position
SPEED_PRIOR_SIGMAS = 4.0  # The prior is wider than the guess's own sigma, so that the data can overrule a wrong guess.


def first_prior(
    settings: Settings, start: Start, trajectory: Spline, global_states: Array, lidar: int, middle_s: float
) -> Prior:
    """For a trajectory that covers one scan of this lidar, whose middle is at `middle_s` on the IMU's clock.

    The pose at the middle is the one that is fixed, since a wrong velocity smears the scan evenly to both sides of it.
    """
    layout = StateLayout(len(start.extrinsics), settings.estimate_extrinsic)
    sigmas = [_GYRO_BIAS_SIGMA] * 3 + [_ACCEL_BIAS_SIGMA] * 3 + [start.gravity_sigma] * 2
    # A coarse spline's own errors would be taken for the IMU's, so with long knots those are held at zero.
    share = 1 / CALIBRATION_GAIN if trajectory.knot_s <= LONGEST_BIN_S else 1e-5
    sigmas += [share * sigma for sigma in [_GYRO_SCALE_SIGMA] * 9 + [_ACCEL_SCALE_SIGMA] * 9 + [_ACCEL_DELAY_SIGMA_S]]
    for is_fixed in start.offset_is_fixed:
        offset_sigma_s = _FIXED_OFFSET_SIGMA_S if is_fixed else _TIME_OFFSET_SIGMA_S
        sigmas += [offset_sigma_s, *extrinsic_prior(settings)][: layout.per_lidar]
    system = NormalEquations.zeros(len(trajectory.control), trajectory.order, len(global_states))
    system.band[:, 0] = 1e-2
    system.corner[np.diag_indices(len(global_states))] = np.array(sigmas) ** -2
    if start.imu is not None:
        system.corner[:INERTIAL_STATES, :INERTIAL_STATES] = np.tril(np.linalg.inv(start.imu.covariance))

    # The world is fixed to the lidar's pose. Fixing the IMU's would claim that the extrinsic and the offset are known.
    at = 6 * round((middle_s - trajectory.start_s) / trajectory.knot_s + trajectory.order / 2 - 1)
    rows = np.eye(6, 6 + len(global_states))
    own_columns = rows[:, 6:][:, layout.of_lidar(lidar)]
    _fill_lidar_pose_jacobian(trajectory.at(middle_s), start.extrinsics[lidar], rows[:, :6], own_columns)
    information = rows.T * _GAUGE_WEIGHTS @ rows
    for c in range(6):
        system.band[at + c, : 6 - c] += information[c:6, c]
    system.edge[:-1, at : at + 6] += information[6:, :6]
    system.corner[:-1, :-1] += np.tril(information[6:, 6:])

    # The velocity is the difference of that control point's position and the one before.
    speed_weight = (SPEED_PRIOR_SIGMAS * start.speed_sigma * trajectory.knot_s) ** -2
    system.band[at - 3 : at, 0] += speed_weight
    system.band[at + 3 : at + 6, 0] += speed_weight
    system.band[at - 3 : at, 6] -= speed_weight
    return Prior(system, trajectory.control.copy(), global_states)


def extrinsic_prior(settings: Settings) -> Array:
    """(6,) sigmas. They are narrowed by as much as the window overrates the evidence against them."""
    sigmas: Array = np.array(settings.extrinsic_sigmas) / CALIBRATION_GAIN
    return sigmas


def _fill_lidar_pose_jacobian(state: State, T_imu_lidar: Array, by_pose: Array, by_lidar_states: Array) -> None:
    """Of the lidar's pose, by the IMU's pose (6x6, given as the identity) and by the lidar's states."""
    rotation, _, omega, velocity, _ = map(np.array, state)
    by_pose[3:, :3] = -rotation @ np.array(so3.hat(tuple(T_imu_lidar[:3, 3].tolist())))
    if np.linalg.norm(omega) > _RESTING_RAD_S or np.linalg.norm(velocity) > _RESTING_M_S:
        by_lidar_states[:, TIME_OFFSET] = by_pose @ np.concatenate((omega, velocity))
    if by_lidar_states.shape[1] == LIDAR_STATES_CALIBRATED:
        by_lidar_states[:3, ROTATION : ROTATION + 3] = np.eye(3)
        by_lidar_states[3:, TRANSLATION : TRANSLATION + 3] = rotation
