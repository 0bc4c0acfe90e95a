"""The frame `odom`, in which live poses are given out. It never jumps, and it is level.

Records and maps are in the frame `track`, where a takeover may move any pose. odom is that same frame at first. After a
takeover it is placed so that the output carries on from the last pose given out as good. It also takes up the
distance by which calibration would make the pose slide; see lever_arm.py.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array, Pose, as_pose
from ..common.geometry import angle_of, identity, inverse, shift_by, transform_points, turn_about
from ..core.kernels import so3
from ..core.trajectory import uncertainty
from ..core.window import level_rotation
from .hypothesis import Hypothesis
from .lever_arm import LeverArm
from .output_clock import OutputClock
from .record import Record
from .states import IMU_ONLY, LOST, TRACKING

_UNKNOWN_TILT_RAD = 0.1  # the sigma, before the vertical has been found
_JOINT_SIGMAS = (0.02, 0.02, 0.02, 0.005, 0.005, 0.005)  # m and rad, where one hypothesis carries on from another
_GAP_SIGMAS = (1.0, 1.0, 1.0, 0.02, 0.02, 0.5)  # where the motion between them is unknown, before adding for the speed
_SPLINE_REACH_S = 0.15  # A step's spline holds about this long before its end.
_TILT_LEFT_RAD = math.radians(1.05)  # Turning odom bends the path in it, so this much is left alone.
_EASING_RAD = math.radians(0.2)  # for each scan. Less than this beyond what is left is not worth a turn.
_MOST_INHERITED_RAD = math.radians(3.0)  # More would leave poses tilted for seconds, so it is removed at once.
_EASING_M, _EASING_SHARE = 0.01, 0.1  # of a correction, for each scan: whichever is more
_SCANS_PER_LOOK, _LOOKS_AVERAGED, _SURE_TILT_RAD = 10, 5, math.radians(0.3)


@dataclass(frozen=True)
class Placement:
    """Where an estimator's own frame lies in odom."""

    T_odom_track: Pose
    T_odom_own: Pose
    drift_offset: Array  # (6, 6): what odom has drifted beyond the estimator's own drift

    def drift_of(self, own_drift: Array) -> Array:
        """odom's drift; see core/trajectory/uncertainty.py."""
        drift: Array = self.drift_offset + uncertainty.carried(own_drift, self.T_odom_own)
        return drift


class LivePose(NamedTuple):
    """What is given out for one scan."""

    record: Record  # For a lost scan, its step is that of the last good pose.
    placement: Placement
    T_odom_imu: Pose
    stamp_ns: int
    state: str
    is_good: bool  # Whether a robot may be given it. Not if it is lost, is contradicted by its scan, or may yet jump.
    tilt_variance: float  # rad^2, to add to the attitude's while the vertical is not known


class _Joint(NamedTuple):
    """Where a hypothesis meets the last good pose."""

    record: Record  # the hypothesis's, nearest to that pose
    T_track_imu: Array  # the hypothesis's pose there
    T_odom_track: Pose
    gap_s: float  # for how long nothing is known between the two


class OdomFrame:
    def __init__(self, clock: OutputClock) -> None:
        self._clock = clock
        self._placement = Placement(identity(), identity(), np.zeros((6, 6)))
        self._T_track_own: Array | None = None  # that the placement was made for
        self._is_fixed = False  # whether a world has been levelled yet. Until then, odom is the newest guess of it.
        self._must_carry_on = False
        self._last_good: LivePose | None = None
        self._last_good_s = -math.inf  # on the output's clock
        self._up, self._is_easing, self._scans = np.array([0.0, 0.0, 1.0]), False, 0  # the vertical, in odom
        self._lever_arm = LeverArm()
        self._is_aided = False  # whether the last pose needed the wheels
        self._withheld_m: Array | None = None  # of corrections that are still being taken in

    def T_odom_track(self, live: Hypothesis) -> Pose:
        """As it is for the next pose."""
        if self._must_carry_on and self._last_good is not None and self._is_fixed:
            return self._joint(self._last_good, live).T_odom_track
        return self._placement.T_odom_track

    def note_takeover(self) -> None:
        self._must_carry_on = self._last_good is not None
        self._lever_arm.note_takeover()
        self._is_aided, self._withheld_m = False, None

    def pose_of(self, live: Hypothesis) -> LivePose:
        """Of its newest record. Call it once for each scan."""
        record = live.records[-1]
        time_s = record.time_s if record.state == LOST else record.step.time_s
        output_s, stamp_ns = time_s - self._clock.behind_s(record), self._clock.stamp_ns(time_s, record)
        is_placed = live.is_level or (live.started_at_rest and not self._is_fixed)
        # A new time offset can take the clock back. Poses then wait until it has passed the last one.
        is_in_order = not (self._must_carry_on and output_s <= self._last_good_s)
        # A scan that contradicts its pose may be the start of a runaway, from which odom must not have to carry on.
        is_contradicted = record.state == IMU_ONLY and record.step.fit.is_misfit
        is_good = record.state != LOST and is_placed and is_in_order and not is_contradicted
        if not is_good and self._last_good is not None and (record.state == LOST or self._must_carry_on):
            held = self._last_good.record.as_lost(record.scan, time_s)
            return self._last_good._replace(record=held, stamp_ns=stamp_ns, state=LOST, is_good=False)

        if is_good and self._must_carry_on:
            self._carry_on(live)
        elif record.T_track_own is not self._T_track_own:
            self._place(self._placement.T_odom_track, record, self._placement.drift_offset)
        if record.state != LOST:
            self._follow_lever_arm(record)
            self._ease_correction(record)
        self._is_fixed |= is_good and live.is_level
        if is_good and self._is_fixed:
            self._keep_level(record)
        state = IMU_ONLY if record.state == TRACKING and not is_good else record.state
        # One scan cannot tell rest from a steady drive, and so cannot tell the vertical.
        tilt_variance = 0.0 if is_placed and live.scans > 1 else _UNKNOWN_TILT_RAD**2
        T_odom_imu = as_pose(self._placement.T_odom_track.dot(record.pose))
        pose = LivePose(record, self._placement, T_odom_imu, stamp_ns, state, is_good, tilt_variance)
        if is_good:
            self._last_good, self._last_good_s = pose, output_s
        return pose

    def _carry_on(self, live: Hypothesis) -> None:
        last, newest = self._last_good, live.records[-1]
        assert last is not None
        at_joint, T_track_joint, T_odom_track, gap_s = self._joint(last, live)
        sigmas = np.array(_GAP_SIGMAS if gap_s else _JOINT_SIGMAS)
        sigmas[:3] += gap_s * max(math.hypot(*each.step.state[3]) for each in (last.record, at_joint))
        if live.start.is_known or live.start.bodies:  # It is in the same frame, and shows how wrong the last pose was.
            sigmas[:3] += np.abs((last.placement.T_odom_track @ T_track_joint - last.T_odom_imu)[:3, 3])
        sigmas[3:] += angle_of(inverse(last.T_odom_imu) @ T_odom_track @ T_track_joint)
        grown = uncertainty.first_drift(last.T_odom_imu[:3, 3], tuple(sigmas))
        drift = last.placement.drift_of(last.record.drift) + grown
        self._place_with_drift(T_odom_track if self._is_fixed else identity(), newest, at_joint.drift, drift)
        self._up = self._placement.T_odom_track[:3, 2].copy()
        self._is_easing = _tilt_rad(self._up) > _TILT_LEFT_RAD + _EASING_RAD
        self._must_carry_on = False

    def _joint(self, last: LivePose, live: Hypothesis) -> _Joint:
        good = [record for record in live.records if record.state != LOST] or [live.last_good]
        record = next((each for each in good if self._late_s(each) >= 0), good[-1])
        if self._late_s(record) > _SPLINE_REACH_S:  # A throttled lidar's scan before it may be nearer.
            record = next(each for each in good if self._late_s(each) >= -_SPLINE_REACH_S)
        if (late_s := self._late_s(record)) > _SPLINE_REACH_S:
            return _Joint(record, record.pose, _joined(last.T_odom_imu, record.pose, late_s), late_s)
        step, early_s = record.step, min(max(-late_s, 0.0), _SPLINE_REACH_S)
        T_own_imu = step.spline.pose(step.time_s - max(late_s, 0.0))
        T_own_imu[:3, :3] = T_own_imu[:3, :3] @ so3.exp(so3.scale(early_s, step.state[2]))
        T_own_imu[:3, 3] += so3.scale(early_s, step.state[3])
        T_track_imu = record.T_track_own @ T_own_imu
        return _Joint(record, T_track_imu, _joined(last.T_odom_imu, T_track_imu, 0.0), 0.0)

    def _late_s(self, record: Record) -> float:
        return record.step.time_s - self._clock.behind_s(record) - self._last_good_s

    def _follow_lever_arm(self, record: Record) -> None:
        old = self._placement
        if (shift_m := self._lever_arm.shift_for(record, old.T_odom_track[:3, :3])) is not None:
            T_odom_track = old.T_odom_track.copy()
            T_odom_track[:3, 3] += shift_m
            self._place(T_odom_track, record, old.drift_offset)

    def _ease_correction(self, record: Record) -> None:
        """Where the wheels have carried the pose, the lidar mends their error at once. odom takes that in little by little."""
        wheels, old = record.step.wheels, self._placement
        was_aided, self._is_aided = self._is_aided, wheels is not None and wheels.is_needed
        if was_aided or self._withheld_m is not None:
            shift_m = -old.T_odom_own[:3, :3].dot(record.step.position_correction) * was_aided
            withheld_m = shift_m + (0.0 if self._withheld_m is None else self._withheld_m)
            length_m = math.hypot(*withheld_m)
            share = min(max(_EASING_M / (length_m or 1.0), _EASING_SHARE), 1.0)
            self._withheld_m = (1 - share) * withheld_m if share < 1 else None
            if (shift_m := shift_m - share * withheld_m).any():
                # The steps all go one way, so together they must count for the whole correction.
                sigmas = (*(math.sqrt(2 * share) * np.abs(withheld_m)).tolist(), 0.0, 0.0, 0.0)
                drift_offset = old.drift_offset + uncertainty.first_drift(np.zeros(3), sigmas)
                self._place(shift_by(shift_m) @ old.T_odom_track, record, drift_offset)

    def _keep_level(self, record: Record) -> None:
        """If odom turns out to be tilted after all, turn it back slowly, about the rig."""
        self._scans += 1
        if self._scans % _SCANS_PER_LOOK == 0 and not self._is_easing and _knows_the_vertical(record):
            up = self._placement.T_odom_track[:3, :3] @ record.up
            self._up += (up - self._up) / _LOOKS_AVERAGED
            self._is_easing = _tilt_rad(self._up) > _TILT_LEFT_RAD + _EASING_RAD
        if not self._is_easing:
            return
        tilt_rad, (x, y, _), old = _tilt_rad(self._up) - _TILT_LEFT_RAD, self._up.tolist(), self._placement
        turn = np.array(so3.exp(so3.scale(min(tilt_rad, _EASING_RAD) / math.hypot(x, y), (y, -x, 0.0))))
        position = transform_points(old.T_odom_track, record.pose[:3, 3])
        # The steps all go one way, so together they must count for the whole tilt.
        sigma_rad = math.sqrt(tilt_rad * _EASING_RAD)
        drift = old.drift_of(record.drift) + uncertainty.first_drift(position, (0, 0, 0, sigma_rad, sigma_rad, 0))
        self._place_with_drift(turn_about(position, turn) @ old.T_odom_track, record, record.drift, drift)
        self._up, self._is_easing = turn @ self._up, tilt_rad > _EASING_RAD

    def _place_with_drift(self, T_odom_track: Pose, record: Record, own_drift: Array, drift: Array) -> None:
        """So that `own_drift` becomes `drift` in odom."""
        self._place(T_odom_track, record, drift - uncertainty.carried(own_drift, T_odom_track @ record.T_track_own))

    def _place(self, T_odom_track: Pose, record: Record, drift_offset: Array) -> None:
        self._T_track_own = record.T_track_own
        self._placement = Placement(T_odom_track, T_odom_track @ record.T_track_own, drift_offset)


def _joined(T_odom_imu: Pose, T_track_imu: Array, gap_s: float) -> Pose:
    """The T_odom_track that makes these one pose. After a gap, or if that is far from level, only position and heading."""
    T_odom_track = T_odom_imu @ inverse(T_track_imu)
    if gap_s or _tilt_rad(T_odom_track[:3, 2]) > _MOST_INHERITED_RAD:
        level = T_odom_imu.copy()
        level[:3, :3] = level_rotation(T_track_imu[2, :3], T_odom_imu)
        T_odom_track = level @ inverse(T_track_imu)
    return T_odom_track


def _tilt_rad(up: Array) -> float:
    return math.atan2(math.hypot(up[0], up[1]), up[2])


def _knows_the_vertical(record: Record) -> bool:
    """It does once the rig has turned enough to tell gravity from the accelerometer's bias."""
    return record.state == TRACKING and not record.fits_poorly and record.tilt_sigma_rad < _SURE_TILT_RAD
