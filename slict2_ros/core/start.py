"""Starting, at rest or in motion.

The first scan cannot be deskewed without a velocity, nor the world levelled without knowing the
acceleration. So the first scans are run several times, each time from what the last run showed.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..common.arrays import Array
from .inputs.cloud import Bundle
from .inputs.settings import Settings
from .kernels import so3
from .solver.normal_equations import NormalEquations
from .solver.prior import Prior
from .trajectory import imu
from .trajectory.global_states import (
    GRAVITY_M_S2,
    INERTIAL_STATES,
    LIDAR_STATES_CALIBRATED,
    LIDAR_STATES_FIXED,
    SHIFT,
    TIME_OFFSET,
    TURN,
)
from .window import Window

_GYRO_BIAS_SIGMA, _ACCEL_BIAS_SIGMA = 0.02, 0.1
_TIME_OFFSET_SIGMA_S, TURN_SIGMA_RAD, SHIFT_SIGMA_M = 0.005, 0.05, 0.05
_MEAN_ACCELERATION_SIGMA = 1.5
_RESTING_RAD_S, _RESTING_M_S = 3 * _GYRO_BIAS_SIGMA, 0.25
_HELD_SIGMA = 1e-7
_PIN_WEIGHTS = np.array([1e8] * 3 + [1e7] * 3)
_SPEED_PRIOR_SIGMAS = 4.0  # The prior is wider than the guess, so that it does not hold on to a wrong one.


@dataclass(frozen=True)
class Start:
    """What is known, or guessed, of the middle of the first scan."""

    extrinsics: Array  # (lidars, 4, 4): T_imu_lidar
    time_offsets_s: tuple[float, ...]
    held_offsets: tuple[bool, ...]
    up_imu: Array | None = None  # None: where the accelerometer points
    velocity_imu: tuple[float, ...] = (0.0, 0.0, 0.0)
    speed_sigma: float = 1.5
    gravity_sigma: float = 0.5  # of its level part, in m/s^2
    anchor: Array | None = None  # a pose whose place and heading the first pose takes


def open_window(settings: Settings, start: Start, bundle: Bundle) -> tuple[Window, Prior]:
    """A window over the first scan, and the prior that fixes the world frame."""
    lidars, cloud = len(start.extrinsics), bundle.cloud
    own_sigmas = [_TIME_OFFSET_SIGMA_S, *[TURN_SIGMA_RAD] * 3, *[SHIFT_SIGMA_M] * 3]
    own_states = LIDAR_STATES_CALIBRATED if settings.estimate_extrinsic else LIDAR_STATES_FIXED
    sigmas = np.array(
        [_GYRO_BIAS_SIGMA] * 3 + [_ACCEL_BIAS_SIGMA] * 3 + [start.gravity_sigma] * 2 + own_sigmas[:own_states] * lidars
    )
    border = np.zeros(len(sigmas))
    offsets = slice(INERTIAL_STATES + TIME_OFFSET, None, own_states)
    border[offsets] = start.time_offsets_s
    sigmas[offsets] = np.where(start.held_offsets, _HELD_SIGMA, _TIME_OFFSET_SIGMA_S)

    first_s, last_s = cloud.start_s + start.time_offsets_s[cloud.lidar], cloud.end_s + start.time_offsets_s[cloud.lidar]
    middle_s = (first_s + last_s) / 2
    window = Window(settings, start.extrinsics, border, first_s - settings.knot_length_s)
    window.imu.append(bundle.imu)
    up = window.imu.since(first_s)[:, imu.ACCEL : imu.ACCEL + 3].mean(axis=0) if start.up_imu is None else start.up_imu
    rotation = _levelled(up, start.anchor)
    x, y, z = map(tuple, rotation.tolist())
    window.propagate(
        ((x, y, z), so3.ZERO, so3.ZERO, tuple((rotation @ start.velocity_imu).tolist()), so3.ZERO), middle_s, last_s, 0
    )
    curve = window.spline
    curve.control[:, :, 3] += (0 if start.anchor is None else start.anchor[:3, 3]) - curve.pose(last_s)[:3, 3]

    # The scan's middle is pinned, since a wrong velocity smears the scan evenly to both sides of it.
    system = NormalEquations.zeros(len(curve.control), curve.order, len(border))
    pinned = 6 * round((middle_s - curve.start_s) / curve.knot_s + curve.order / 2 - 1)
    system.band[:, 0] = 1e-2
    system.corner[np.diag_indices(len(border))] = sigmas**-2
    _pin_lidar(system, pinned, window, cloud.lidar, middle_s)
    speed_weight = (_SPEED_PRIOR_SIGMAS * start.speed_sigma * curve.knot_s) ** -2
    system.band[pinned - 3 : pinned, 0] += speed_weight
    system.band[pinned + 3 : pinned + 6, 0] += speed_weight
    system.band[pinned - 3 : pinned, 6] -= speed_weight
    return window, Prior(system, curve.control.copy(), border)


def _pin_lidar(system: NormalEquations, pinned: int, window: Window, lidar: int, time_s: float) -> None:
    """The map is fixed to the lidar's first pose. Pinning the IMU's would pass for knowing the extrinsic and the offset."""
    rotation, _, omega, velocity, _ = map(np.array, window.spline.at(time_s))
    at = 6 + window.border_at(lidar)
    rows = np.eye(6, 6 + len(window.border))
    rows[3:, :3] = -rotation @ np.array(so3.hat(tuple(window.extrinsics[lidar, :3, 3].tolist())))
    if np.linalg.norm(omega) > _RESTING_RAD_S or np.linalg.norm(velocity) > _RESTING_M_S:
        rows[:, at + TIME_OFFSET] = rows[:, :6] @ np.concatenate((omega, velocity))
    if len(window.lidar_states(lidar)) == LIDAR_STATES_CALIBRATED:
        rows[:3, at + TURN : at + TURN + 3], rows[3:, at + SHIFT : at + SHIFT + 3] = np.eye(3), rotation
    product = rows.T * _PIN_WEIGHTS @ rows
    for c in range(6):
        system.band[pinned + c, : 6 - c] += product[c:6, c]
    system.edge[:-1, pinned : pinned + 6] += product[6:, :6]
    system.corner[:-1, :-1] += np.tril(product[6:, 6:])


def _levelled(up: Array, anchor: Array | None) -> Array:
    """The R_world_imu that turns `up` to z with no yaw, or that is nearest to the anchor's."""
    roll, pitch = math.atan2(up[1], up[2]), math.atan2(-up[0], math.hypot(up[1], up[2]))
    level = np.array(so3.exp((0.0, pitch, 0.0))) @ np.array(so3.exp((roll, 0.0, 0.0)))
    if anchor is None:
        return level
    turn = anchor[:3, :3] @ level.T
    return np.array(so3.exp((0.0, 0.0, math.atan2(turn[1, 0] - turn[0, 1], turn[0, 0] + turn[1, 1])))) @ level


def in_hindsight(start: Start, samples: Array, middles: list[tuple[float, Array]], position_sigma_m: float) -> Start:
    """The velocity and the vertical that best join the IMU's path to the poses at the scans' middles.

    Those positions are nearly right even when the first scan was smeared; the spline's velocity is not.
    """
    gravity, no_biases = np.array([0.0, 0.0, GRAVITY_M_S2]), np.zeros(INERTIAL_STATES)
    first_s, first_pose = middles[0]
    state, now_s, rows, targets = (so3.IDENTITY, so3.ZERO, so3.ZERO), first_s, [], []
    for time_s, pose in middles[1:]:
        state, now_s = imu.integrate(samples, no_biases, state, now_s, time_s), time_s
        elapsed_s = time_s - first_s
        moved = first_pose[:3, :3].T @ (pose[:3, 3] - first_pose[:3, 3])
        rows.append(np.array([elapsed_s, -(elapsed_s**2) / 2, 1.0]) / position_sigma_m)
        targets.append((moved - state[1] - gravity * elapsed_s**2 / 2) / position_sigma_m)
    if now_s - first_s < 0.02:
        return start
    rows.append(np.array([0.0, 1 / _MEAN_ACCELERATION_SIGMA, 0.0]))
    targets.append((np.array(state[2]) / (now_s - first_s) + gravity) / _MEAN_ACCELERATION_SIGMA)
    # The second scan meets the thinnest map, and all later ones inherit its error.
    rows.append(np.array([0.0, 0.0, 1 / (position_sigma_m * len(middles))]))
    targets.append(np.zeros(3))
    speed_sigma = math.sqrt(np.linalg.inv(np.array(rows).T @ np.array(rows))[0, 0]) if len(middles) > 4 else 0.5
    velocity, up, _ = np.linalg.lstsq(np.array(rows), np.array(targets), rcond=None)[0]
    return replace(
        start, up_imu=up, velocity_imu=tuple(velocity.tolist()), speed_sigma=min(max(speed_sigma / 2, 0.02), 0.5)
    )
