"""A clock has stepped, or a mount has slipped, under a calibration that had proved itself.

For a moment after the last sound scan, the IMU alone knows the path, and the map is still right. So the time offset or
the turn is the one that lays the next scans on that map. That is far cheaper than comparing rates, and needs no turning.
"""

import itertools
import math
from collections.abc import Iterable
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from ...common.arrays import Array
from ...common.geometry import angle_of
from ...common.work import Work
from ...core.factors.lidar import deskew
from ...core.inputs.cloud import Cloud
from ...core.kernels import so3
from ...core.maps.planes import NORMAL, RAY, VARIANCE, residuals_of
from ...core.trajectory.imu import GYRO_SIGMA, TIME
from ...core.trajectory.uncertainty import PoseUncertainty
from ..calibration import Calibration
from ..coasting import LONGEST_S, PROBED_POINTS, path_after
from ..record import Record, in_motion
from . import disagreement, gyro_alignment
from .kind import Change, Evidence

LEAST_GAIN = 0.5  # The old map has given the evidence. The replay's own map is only a few scans old, and so fits less.
_SHIFT_STEP_S = 0.008
_NEAR_M = 0.1  # A point that is this close to a plane counts as on the map.
_LEAST_SHARE, _CLEARLY_BETTER = 0.5, 1.3  # of the points on the map; and as a ratio to that share without a change
_AS_GOOD = 0.9  # of the sound scan's share. A time offset that reaches it leaves nothing for a turn to explain.
_CONFIRMING_SCANS = 3
_LONGEST_IMU_PERIOD_S = 0.03
_FIRST_TURNS = np.radians(15) * np.vstack((np.zeros(3), np.eye(3), -np.eye(3), 2 * np.eye(3), -2 * np.eye(3)))
_TURN_SIGMAS_RAD = np.geomspace(0.1, 0.003, 10)
_LEAST_TURN_RAD = math.radians(3)  # A map that was made long ago may be turned by less.
_SCORE_COST, _ICP_COST = 0.1, 1.5  # in scans
_SHARE = attrgetter("share")


class _Option(NamedTuple):
    share: float  # of the scan's points that it lays on the map
    turn: Array  # (3, 3), applied to R_imu_lidar from the left
    time_offset_s: float


def is_suspected(evidence: Evidence) -> bool:
    """While the hypothesis that made the sound record is still the live one."""
    sound = evidence.last_sound
    return sound is not None and any(each is sound for each in evidence.history.live.records)


def candidates(evidence: Evidence) -> Work[list[Calibration]]:
    """At most one. The change may have cut the first poor scan in two, so the second is used if it has come."""
    old, lidar, sound = evidence.calibration, evidence.lidar, evidence.last_sound
    assert sound is not None
    scans = [each.scan for each in evidence.records if each.lidar == lidar and each.scan.is_usable]
    cloud, offset_s = old.applied_to(scans[:2][-1]), old.time_offsets_s[lidar]
    probe, sound_share = _Probe(cloud, sound, evidence), sound.step.fit.inliers / max(len(sound.scan.cloud.points), 1)
    is_in_reach = probe.reaches(offset_s)
    best = probe.option(np.eye(3), offset_s) if is_in_reach else _Option(0.0, np.eye(3), offset_s)
    least_share = max(_LEAST_SHARE, _CLEARLY_BETTER * best.share)
    if least_share > sound_share:  # No change could make it fit better than the scans before it did.
        return []
    # Where the IMU's stamps have jumped too, no offset between the two clocks has changed.
    steps_s = np.diff(evidence.history.imu.between(sound.step.time_s, sound.step.time_s + LONGEST_S)[:, TIME])
    if not old.offset_is_fixed[lidar] and steps_s.max(initial=0.0) < LONGEST_S:
        best = max([best, *(yield from _shifts(probe))], key=_SHARE)
    if is_in_reach and best.share < _AS_GOOD * sound_share:
        samples = evidence.history.imu.bundle(cloud, offset_s, sound.step.time_s, old.units).imu
        if _gyro_is_whole(samples):
            best = max([best, *(yield from _turns(probe, offset_s))], key=_SHARE)
    if best.share < least_share or not (yield from _lasts(best, cloud, sound, evidence)):
        return []
    return [old.adjusted(lidar, best.turn, best.time_offset_s)]


def changes(evidence: Evidence, chosen: Calibration) -> Iterable[Change]:
    return disagreement.changes(evidence, chosen)


class _Probe:
    """Lays one cloud on the live map, along the path that the IMU gives after the sound record."""

    def __init__(self, cloud: Cloud, sound: Record, evidence: Evidence) -> None:
        live, span_s = evidence.history.live, cloud.end_s - cloud.start_s
        ends_s = sound.step.time_s + np.arange(0, LONGEST_S + 2 * span_s, _SHIFT_STEP_S)  # that the scan may truly have
        self.offsets_s: list[float] = (ends_s - cloud.end_s).tolist()
        self._path = path_after(sound, evidence.history.imu, live.settings, ends_s[0] - span_s, ends_s[-1])
        self._cloud, self._map, self._extrinsic = (
            cloud,
            live.estimator.map,
            evidence.calibration.extrinsics[cloud.lidar],
        )

    def reaches(self, time_offset_s: float) -> bool:
        return self.offsets_s[0] <= time_offset_s <= self.offsets_s[-1]

    def is_moving_at(self, time_offset_s: float) -> bool:
        return in_motion(self._path.at(self._cloud.end_s + time_offset_s))

    def option(self, turn: Array, time_offset_s: float) -> _Option:
        points, planes, residuals_m = self._matches(turn, time_offset_s, PoseUncertainty.of_position(_NEAR_M / 2))
        closeness = np.exp(-((residuals_m / _NEAR_M) ** 2)) * (planes[:, VARIANCE] > 0)
        return _Option(float(closeness.sum()) / len(points), turn, time_offset_s)

    def refined(self, turn: Array, time_offset_s: float) -> Array:
        """Point-to-plane ICP for the turn alone, with a gate that narrows."""
        R_own_imu = self._path.pose((self._cloud.start_s + self._cloud.end_s) / 2 + time_offset_s)[:3, :3]
        for sigma_rad in _TURN_SIGMAS_RAD.tolist():
            uncertainty = PoseUncertainty(np.zeros((3, 3)), np.array([sigma_rad**2]))
            points, planes, residuals_m = self._matches(turn, time_offset_s, uncertainty)
            rays = points[:, RAY : RAY + 3]
            jacobian = np.cross(rays, planes[:, NORMAL : NORMAL + 3]) @ R_own_imu
            variances = sigma_rad**2 * (rays**2).sum(axis=1) + (_NEAR_M / 2) ** 2
            weights = variances / (variances + residuals_m**2) ** 2
            step = np.linalg.solve(jacobian.T * weights @ jacobian + np.eye(3), -jacobian.T @ (weights * residuals_m))
            turn = np.array(so3.exp(tuple(step.tolist()))) @ turn
        return turn

    def _matches(self, turn: Array, time_offset_s: float, uncertainty: PoseUncertainty) -> tuple[Array, Array, Array]:
        """A few of the points, their planes and their residuals. Those two are zero where there is no plane."""
        extrinsic = self._extrinsic.copy()
        extrinsic[:3, :3] = turn @ extrinsic[:3, :3]
        points = deskew(self._path, self._cloud, extrinsic, np.array([time_offset_s]))
        points = np.ascontiguousarray(points[:: len(points) // PROBED_POINTS + 1])
        planes = self._map.associate(points, uncertainty)
        planes[planes[:, VARIANCE] <= 0] = 0.0
        return points, planes, residuals_of(planes, points)


def _lasts(change: _Option, probed: Cloud, sound: Record, evidence: Evidence) -> Work[bool]:
    """Whether the scans that have come since do not speak against the change.

    Someone who steps in front of the lidar spoils a scan or two, and some change may lay those on the map by chance.
    """
    old, gain = evidence.calibration, 0.0
    offset_s, scans = old.time_offsets_s[probed.lidar], [each.scan for each in evidence.history.provisional()]
    later = [each for each in scans if each.is_usable and each.cloud.end_s > probed.end_s]
    for scan in [each for each in later if each.cloud.lidar == probed.lidar][:_CONFIRMING_SCANS]:
        probe = _Probe(old.applied_to(scan), sound, evidence)
        if probe.reaches(offset_s) and probe.reaches(change.time_offset_s):
            gain += probe.option(change.turn, change.time_offset_s).share - probe.option(np.eye(3), offset_s).share
        yield 3 * _SCORE_COST
    return gain >= 0


def _gyro_is_whole(samples: Array) -> bool:
    """After a gap or saturation the path is turned too, and that would pass for a turn of the mount."""
    if len(samples) < 3 or samples[:, GYRO_SIGMA].any():
        return False
    return bool(np.diff(samples[:, TIME]).max() < _LONGEST_IMU_PERIOD_S)


def _shifts(probe: _Probe) -> Work[list[_Option]]:
    """Only while the rig keeps moving. At rest a scan fits at any time, also before a pause in which the IMU drifted."""
    options = []
    for offset_s in itertools.takewhile(probe.is_moving_at, probe.offsets_s):
        options.append(probe.option(np.eye(3), offset_s))
        yield _SCORE_COST
    return options


def _turns(probe: _Probe, time_offset_s: float) -> Work[list[_Option]]:
    """ICP starts from the likeliest quarter turn, and from small turns about each axis."""
    quarter_turns = [probe.option(turn, time_offset_s) for turn in gyro_alignment.QUARTER_TURNS[1:]]
    yield _SCORE_COST * len(quarter_turns)
    small_turns = [np.array(so3.exp(tuple(vector))) for vector in _FIRST_TURNS.tolist()]
    options = []
    for first in (max(quarter_turns, key=_SHARE).turn, *small_turns):
        if angle_of(turn := probe.refined(first, time_offset_s)) > _LEAST_TURN_RAD:
            options.append(probe.option(turn, time_offset_s))
        yield _ICP_COST
    return options
