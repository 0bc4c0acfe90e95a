"""After the fit is lost: start again from the newest scans, in the old map if they can be found in it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..core.maps.interface import joined, surfels_near
from ..core.trajectory import uncertainty
from ..registration.reference_map import ReferenceMap
from ..registration.search import Guess, search
from ..sensors.bundles import ImuHistory
from ..sensors.scans import Scan, from_first_usable
from .hypothesis import Hypothesis
from .startup import SETTLED_AFTER, replayed
from .states import LOST

_LONGEST_GAP_S = 1.0
_NEAR_M, _SEARCH_RADIUS_M = 80.0, 25.0
_NEW_SEGMENT_SIGMAS = (3.0, 3.0, 3.0, 0.02, 0.02, 0.5)  # m and rad, of where a new segment lies


def fresh_scans(lost: Hypothesis) -> list[Scan]:
    """The newest unbroken series of scans since the loss, or none while they are too few for a start."""
    scans: list[Scan] = []
    for record in reversed(lost.records):
        if record.state != LOST or (scans and scans[0].cloud.end_s - record.scan.cloud.end_s > _LONGEST_GAP_S):
            break
        scans.insert(0, record.scan)
    scans = from_first_usable(scans)
    usable = sum(scan.is_usable and scan.cloud.lidar == scans[0].cloud.lidar for scan in scans)
    return scans if usable >= SETTLED_AFTER else []


def recovered(lost: Hypothesis, scans: Sequence[Scan], imu: ImuHistory) -> Hypothesis:
    """It carries on the lost one's map if the scans were found in it.

    Otherwise it starts a new map at the last good pose.
    """
    last_good = lost.last_good
    calibration = lost.calibration if last_good.is_implausible else last_good.estimated_calibration()
    fresh = replayed(lost, calibration, scans, imu, last_good.pose)
    if not fresh.is_lost and (relocalised := _in_the_old_map(lost, fresh, scans, imu)):
        return relocalised
    placement = uncertainty.first_drift(last_good.pose[:3, 3], _NEW_SEGMENT_SIGMAS)
    for record in fresh.records:
        record.drift = record.drift + last_good.drift + placement
    return fresh


def _in_the_old_map(lost: Hypothesis, fresh: Hypothesis, scans: Sequence[Scan], imu: ImuHistory) -> Hypothesis | None:
    position = lost.last_good.pose[:3, 3]
    old = surfels_near(lost.estimator.map.surfels(), position, _NEAR_M)
    if (old["sigma"] > 0).sum() <= 100:
        return None
    guess = Guess(np.eye(4), _SEARCH_RADIUS_M, np.pi)
    T_old_fresh = search(ReferenceMap(old), joined(fresh.estimator.map.surfels()), position, guess)
    if T_old_fresh is None:
        return None
    up_imu = (T_old_fresh @ fresh.estimator.early_poses[0][1])[2, :3]
    start = replace(fresh.start, anchor=T_old_fresh @ fresh.records[0].pose, up_imu=up_imu)
    hypothesis = lost.another(fresh.calibration, start, scans[0], imu, lost.estimator.map)
    hypothesis.last_good.drift = hypothesis.last_good.drift + lost.last_good.drift
    for scan in scans[1:]:
        hypothesis.add(scan, imu)
    return None if hypothesis.is_lost else hypothesis
