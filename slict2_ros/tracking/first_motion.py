"""Better guesses of the first velocity and the vertical, from what a hypothesis's first scans have shown."""

import math
from dataclasses import replace

import numpy as np

from ..common.arrays import Array
from ..common.work import Work
from ..core.inputs.start import GRAVITY_SIGMA_M_S2, Start
from ..core.kernels import so3
from ..core.maps.interface import Map
from ..core.maps.planes import NORMAL, VARIANCE, residuals_of
from ..core.trajectory.global_states import GRAVITY_M_S2, INERTIAL_STATES
from ..core.trajectory.imu import ACCEL, integrate
from ..core.trajectory.uncertainty import PoseUncertainty
from ..registration.landmarks import voted_velocity
from ..sensors.bundles import ImuHistory
from .hypothesis import FOUNDING_COST, Hypothesis

RESTING_SIGMA_M_S = 0.02
_STILL_SIGMA_M_S, _STILL_GRAVITY_SIGMA = 0.002, 0.1
_SIGMA_GAIN = 5.0  # The window takes the map as exact, and a map of a few scans is far from it.
_MEAN_ACCELERATION_SIGMA = 4.0  # m/s^2: a car on a tight bend
_FASTEST_START_M_S = 32.0
_FASTEST_VOTED_M_S, _VOTING_S = 60.0, 0.45
_SHIFT_STEP_M, _SHIFT_POINTS = 0.25, 200
_SHIFTS_PER_SCAN = 40  # that can be tried in the time of one scan


def at_rest(hypothesis: Hypothesis, gyro_is_steady: bool) -> Start:
    """If the gyro agrees, the rig is taken to be quite still, and the accelerometer's mean to be the vertical."""
    start = replace(hypothesis.calibration.start(hypothesis.start.anchor), speed_sigma=RESTING_SIGMA_M_S)
    samples = hypothesis.estimator.window.imu.samples
    if not (gyro_is_steady and len(samples)):
        return start
    up_imu = samples[:, ACCEL : ACCEL + 3].mean(axis=0)
    return replace(start, up_imu=up_imu, speed_sigma=_STILL_SIGMA_M_S, gravity_sigma=_STILL_GRAVITY_SIGMA)


def refined(hypothesis: Hypothesis) -> Start:
    """The velocity v and gravity g that best join the IMU's path to the positions at the first scans' middles.

    Those positions are nearly right even when the first scan was smeared, though the spline's velocity is not. In the
    first pose's frame, p(t) = v t - g t^2 / 2 + c + the twice integrated accelerometer, which is linear in v, g and c.
    """
    estimator = hypothesis.estimator
    sigma_m = max(_SIGMA_GAIN * math.sqrt(estimator.last.covariance[:3, :3].trace()), 0.005)
    # `integrate` subtracts this gravity, so it is added back below.
    gravity, no_biases = np.array([0.0, 0.0, GRAVITY_M_S2]), np.zeros(INERTIAL_STATES)
    (first_s, first_pose), count = estimator.early_poses[0], len(estimator.early_poses)
    state, now_s, rows, targets = (so3.IDENTITY, so3.ZERO, so3.ZERO), first_s, [], []
    for time_s, pose in estimator.early_poses[1:]:
        state, now_s = integrate(estimator.window.imu.samples, no_biases, state, now_s, time_s), time_s
        elapsed_s = time_s - first_s
        moved = first_pose[:3, :3].T @ (pose[:3, 3] - first_pose[:3, 3])
        rows.append(np.array([elapsed_s, -(elapsed_s**2) / 2, 1.0]) / sigma_m)
        targets.append((moved - state[1] - gravity * elapsed_s**2 / 2) / sigma_m)
    if now_s - first_s < 0.02:
        return hypothesis.start
    # A weak prior says that the mean acceleration is small, so that g is near the accelerometer's mean.
    rows.append(np.array([0.0, 1 / _MEAN_ACCELERATION_SIGMA, 0.0]))
    targets.append((np.array(state[2]) / (now_s - first_s) + gravity) / _MEAN_ACCELERATION_SIGMA)
    # c is the error of the second scan, which met the sparsest map. All later scans inherit it.
    rows.append(np.array([0.0, 0.0, 1 / (sigma_m * count)]))
    targets.append(np.zeros(3))
    fit_sigma = math.sqrt(np.linalg.inv(np.array(rows).T @ np.array(rows))[0, 0]) if count > 4 else 0.5
    velocity, up, _ = np.linalg.lstsq(np.array(rows), np.array(targets), rcond=None)[0]
    speed_sigma = min(max(fit_sigma / 2, 0.02), 0.5)
    start = replace(hypothesis.start, velocity_imu=tuple(velocity.tolist()), speed_sigma=speed_sigma)
    return replace(start, up_imu=up, gravity_sigma=GRAVITY_SIGMA_M_S2)


def at_speed(hypothesis: Hypothesis, imu: ImuHistory) -> Work[list[Start]]:
    """At most one guess, for a speed that is too high for the inner loop to find.

    A grid of horizontal shifts is searched for the one that best lays the second scan's walls on the first's.
    """
    first, *rest = (record.scan for record in hypothesis.records)
    second = next(scan for scan in rest if scan.cloud.lidar == first.cloud.lidar)
    elapsed_s = second.cloud.end_s - first.cloud.end_s
    if elapsed_s > 0.5 or not len(second.cloud.points):
        return []
    calibration = hypothesis.calibration
    still = hypothesis.another(calibration, calibration.start(hypothesis.start.anchor), first, imu)
    points = still.predicted(second, imu)
    yield FOUNDING_COST
    points = points[:: len(points) // _SHIFT_POINTS + 1]
    steps = np.arange(1, min(_FASTEST_START_M_S * elapsed_s, 4.0) / _SHIFT_STEP_M) * _SHIFT_STEP_M
    x, y = np.meshgrid(*[np.concatenate(([0.0], steps, -steps))] * 2)
    shifts = np.column_stack((x.ravel(), y.ravel(), np.zeros((x.size, 4))))
    scores = []
    for some in np.array_split(shifts, len(shifts) // _SHIFTS_PER_SCAN + 1):
        scores.append(_walls_met(still.estimator.map, points, some))
        yield 1.0
    shift = shifts[np.concatenate(scores).argmax(), :3]
    if not shift.any():
        return []
    velocity_imu = shift / elapsed_s @ still.last_good.pose[:3, :3]
    return [replace(still.start, velocity_imu=tuple(velocity_imu.tolist()))]


def by_landmarks(hypothesis: Hypothesis, imu: ImuHistory) -> Work[list[Start]]:
    """At most one guess, for a place where too few surfaces face the way of travel for `at_speed` to notice them."""
    first, *rest = (record.scan for record in hypothesis.records)
    later = [
        scan
        for scan in rest
        if scan.cloud.lidar == first.cloud.lidar and scan.is_usable and scan.cloud.end_s - first.cloud.end_s < _VOTING_S
    ]
    calibration = hypothesis.calibration
    still = hypothesis.another(calibration, calibration.start(hypothesis.start.anchor), first, imu)
    scans = [(first.cloud.end_s, still.last_good.step.deskewed()[:, :3])]
    scans += [(scan.cloud.end_s, still.predicted(scan, imu)[:, :3]) for scan in later]
    yield FOUNDING_COST
    velocity = voted_velocity(scans, _FASTEST_VOTED_M_S)
    yield len(scans)
    if velocity is None:
        return []
    return [replace(still.start, velocity_imu=tuple((velocity @ still.last_good.pose[:3, :3]).tolist()))]


def _walls_met(known: Map, points: Array, shifts: Array) -> Array:
    """For each of the (m, 6) shifts, about how many of the (n, 6) points it lays on an upright surface."""
    shifted = (shifts[:, None] + points).reshape(-1, 6)
    planes = known.associate(shifted, PoseUncertainty.of_position(_SHIFT_STEP_M / 2))
    found = planes[:, VARIANCE] > 0
    normals, closeness = planes[found, NORMAL : NORMAL + 3], np.zeros(len(planes))
    residuals = residuals_of(planes[found], shifted[found])
    closeness[found] = np.exp(-((residuals / _SHIFT_STEP_M) ** 2)) * (1 - normals[:, 2] ** 2)
    scores: Array = closeness.reshape(len(shifts), -1).sum(axis=1)
    return scores
