"""The cloud is deskewed already, by its driver or a simulator, so its point times must be ignored.

Where they were only guessed, it may also be the other way round.
"""

import math
from collections.abc import Iterator

import numpy as np

from ...common.work import Work
from ...core.factors.lidar import deskew
from ...core.maps.planes import MU, NORMAL, POINT, RAY, VARIANCE
from ...core.trajectory.uncertainty import PoseUncertainty
from ..calibration import Calibration
from ..hypothesis import Hypothesis
from .kind import Change, Evidence, Trigger

LEAST_GAIN = 1.04
_USUAL_INSTANTS = (0.0, 0.5, 1.0)  # as shares of the scan
_NOTABLE_SHARE, _SURE_SIGMAS = 0.12, 6.0
_POINTS, _POSE_SIGMA_M = 1000, 0.03


def is_suspected(evidence: Evidence) -> bool:
    if evidence.trigger not in (Trigger.POOR_FIT, Trigger.ROUTINE, Trigger.STRAIN):
        return False
    cloud = evidence.newest_scan.cloud
    is_swept = evidence.calibration.deskewed_to[evidence.lidar] is None and cloud.end_s > cloud.start_s
    return evidence.times_are_guessed or is_swept


def candidates(evidence: Evidence) -> Work[list[Calibration]]:
    old, lidar, live = evidence.calibration, evidence.lidar, evidence.history.live
    if evidence.times_are_guessed:
        return [old.with_deskewed_to(lidar, 0.0 if old.deskewed_to[lidar] is None else None)]
    # A fit that is poor from the start may have spoilt the map, which then shows nothing.
    if evidence.trigger is not Trigger.POOR_FIT or evidence.last_sound is not None:
        is_likely = _deskewing_harms(live, lidar)
        yield 0.3
        if not is_likely:
            return []
    # Deskewed twice, a scan fits best with its middle at the true instant. So the time offset has found that, roughly.
    cloud, offset_s = evidence.newest_scan.cloud, live.time_offsets_s()[lidar]
    share = 0.5 + offset_s / (cloud.end_s - cloud.start_s)
    if abs(share - 0.5) > 0.9:  # The clocks truly differ, and the offset goes on standing for both.
        return [old.adjusted(lidar, np.eye(3), offset_s).with_deskewed_to(lidar, 0.5)]
    instants = sorted(_USUAL_INSTANTS, key=lambda each: abs(each - share))
    return [old.adjusted(lidar, np.eye(3), 0.0).with_deskewed_to(lidar, each) for each in instants]


def changes(evidence: Evidence, chosen: Calibration) -> Iterator[Change]:
    if chosen.deskewed_to[evidence.lidar] is not None and evidence.times_are_guessed:
        yield Change(finding="instant_cloud", values={"lidar": evidence.lidar_name})
    elif not evidence.times_are_guessed:
        # Its finding comes later, once the estimator has refined the instant.
        yield Change(f"{evidence.lidar_name}_time_field", "none")


def _deskewing_harms(live: Hypothesis, lidar: int) -> bool:
    """Whether the newest scan would lie closer to the map if a good share of its deskewing were undone."""
    step = next((each.step for each in reversed(live.records) if each.lidar == lidar and each.scan.is_usable), None)
    if step is None or live.is_lost:
        return live.is_lost
    stride = len(step.cloud.points) // _POINTS + 1
    points = np.ascontiguousarray(step.deskewed()[::stride])
    rigid = deskew(step.spline, step.cloud.as_deskewed(0.5), step.extrinsic, step.lidar_states)[::stride]
    planes = live.estimator.map.associate(points, PoseUncertainty.of_position(_POSE_SIGMA_M))
    found = planes[:, VARIANCE] > 0
    points, rigid, planes = points[found], rigid[found], planes[found]
    normals, positions = planes[:, NORMAL : NORMAL + 3], points[:, POINT : POINT + 3]
    residuals = (normals * positions).sum(axis=1) + planes[:, MU]
    moved = (normals * (positions - rigid[:, POINT : POINT + 3])).sum(axis=1)
    # Beside that share, the scan as a whole may shift and turn.
    rows = np.column_stack((moved, normals, np.cross(points[:, RAY : RAY + 3], normals)))
    weighted = rows.T / (planes[:, VARIANCE] + residuals**2 / 2)
    covariance = np.linalg.inv(weighted @ rows + np.eye(7))
    share = float(covariance[0] @ (weighted @ residuals))
    return share > max(_NOTABLE_SHARE, _SURE_SIGMAS * math.sqrt(covariance[0, 0]))
