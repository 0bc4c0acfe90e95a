"""Carrying a record's state on with the IMU alone."""

import math
from dataclasses import replace

import numpy as np

from ..common.arrays import Array
from ..core.factors.first_prior import SPEED_PRIOR_SIGMAS
from ..core.inputs.settings import Settings
from ..core.inputs.start import KnownImu, Start
from ..core.kernels import so3
from ..core.trajectory import imu
from ..core.trajectory.global_states import GRAVITY, INERTIAL_STATES, gravity_of
from ..core.trajectory.imu_errors import corrected
from ..core.trajectory.spline import Spline, pose_of
from ..core.trajectory.uncertainty import PoseUncertainty
from ..sensors.bundles import ImuHistory
from ..sensors.scans import Scan
from .calibration import Calibration
from .record import Record

LONGEST_S = 0.5
PROBED_POINTS = 300  # of a scan, that are enough to try it on the map in some other place
PROBE_GATE = PoseUncertainty.of_position(0.03)
_UNSEEN_BIAS_M_S2 = 0.03


def samples_for(record: Record, history: ImuHistory, from_s: float, to_s: float) -> Array:
    """In the record's units and without the errors that it knew of, as `imu.integrate` takes them."""
    samples = record.calibration.units.to_si(history.between(from_s, to_s))
    return np.asarray(corrected(samples, record.step.global_states))


def coasted(record: Record, history: ImuHistory, to_s: float, direction: Array) -> tuple[Array, float]:
    """Where the IMU alone puts the rig by then, in the estimator's own frame; and the sigma of that along a direction."""
    step, samples = record.step, samples_for(record, history, record.step.time_s, to_s)
    start, elapsed_s = (step.state[0], step.state[1], step.state[3]), to_s - step.time_s
    rotation, position, _ = imu.integrate(samples, step.global_states, start, step.time_s, to_s)
    # In one attitude a bias cannot be told from a tilt, and does no harm. It shows as the rig turns.
    turned_m = _UNSEEN_BIAS_M_S2 * math.dist(direction @ rotation, direction @ start[0]) * elapsed_s**2 / 2
    speed_variance = direction @ step.covariance[6:9, 6:9] @ direction + step.imu_densities[1] ** 2 * elapsed_s / 3
    return np.array(position), math.sqrt(speed_variance * elapsed_s**2 + turned_m**2)


def path_after(record: Record, history: ImuHistory, settings: Settings, from_s: float, to_s: float) -> Spline:
    """In the estimator's own frame. It may begin a little before the record."""
    step, knot_s = record.step, settings.knot_length_s
    path = Spline(settings.spline_order, knot_s, from_s)
    path.extend_to(to_s)
    peak_s = path.start_s + (1 - path.order / 2) * knot_s
    samples, state = samples_for(record, history, peak_s, to_s), (step.state[0], step.state[1], step.state[3])
    imu.propagate(samples, step.global_states, state, step.time_s, path.control, peak_s, knot_s)
    return path


def start_after(record: Record, calibration: Calibration, first: Scan, history: ImuHistory) -> Start | None:
    """For a hypothesis that goes on from the record in the frame `track`. None if its first scan is too long after."""
    step, cloud, R_track_own = record.step, calibration.applied_to(first), record.T_track_own[:3, :3]
    offset_s = calibration.time_offsets_s[cloud.lidar]
    middle_s, end_s = (cloud.start_s + cloud.end_s) / 2 + offset_s, cloud.end_s + offset_s
    if abs(end_s - step.time_s) > LONGEST_S:
        return None
    samples = samples_for(record, history, min(middle_s, step.time_s), max(end_s, step.time_s))
    if not len(samples):
        return None
    state = (step.state[0], step.state[1], step.state[3])
    middle, end = (imu.integrate(samples, step.global_states, state, step.time_s, at_s) for at_s in (middle_s, end_s))
    R_own_middle, states = np.array(middle[0]), step.global_states[:INERTIAL_STATES].copy()
    states[GRAVITY : GRAVITY + 2] = R_track_own[:2] @ gravity_of(states)
    return replace(
        calibration.start(record.T_track_own @ pose_of((end[0], end[1], so3.ZERO, end[2], so3.ZERO))),
        up_imu=R_track_own[2] @ R_own_middle,
        velocity_imu=tuple((np.array(middle[2]) @ R_own_middle).tolist()),
        speed_sigma=math.sqrt(step.covariance[6:9, 6:9].trace()) / SPEED_PRIOR_SIGMAS,
        imu=KnownImu(states, step.global_covariance[:INERTIAL_STATES, :INERTIAL_STATES], step.imu_densities),
    )
