"""The cloud is deskewed already, by its driver or a simulator, so its point times must be ignored.

Where they were only guessed, it may also be the other way round.
"""

import math
from collections.abc import Iterator

import numpy as np

from ...common.work import Work
from ...core.factors.lidar import deskew
from ...core.maps.planes import NORMAL, POINT, RAY, VARIANCE, residuals_of
from ...sensors.point_times import USUAL_PERIOD_S
from ...sensors.scans import Scan
from ..calibration import Calibration
from ..coasting import PROBE_GATE
from ..hypothesis import Hypothesis
from .gyro_alignment import alignments
from .kind import Change, Evidence, Trigger
from .lidar_path import lidar_path

LEAST_GAIN = 1.04
_USUAL_INSTANTS, _NEAR_SHARE = (0.0, 0.5, 1.0), 0.15  # as shares of the scan
_RECENT_SCANS = 5
_NOTABLE_SHARE, _SURE_SIGMAS = 0.12, 6.0
_POINTS = 1000


def is_suspected(evidence: Evidence) -> bool:
    if evidence.trigger not in (Trigger.POOR_FIT, Trigger.ROUTINE, Trigger.STRAIN):
        return False
    cloud = evidence.newest_scan.cloud
    is_swept = evidence.calibration.deskewed_to[evidence.lidar] is None and cloud.end_s > cloud.start_s
    return evidence.times_are_guessed or is_swept


def candidates(evidence: Evidence) -> Work[list[Calibration]]:
    old, lidar, live = evidence.calibration, evidence.lidar, evidence.history.live
    if evidence.times_are_guessed:
        return _other_guesses(old, evidence.newest_scan)
    misses_map = not evidence.proven_axes.any() and any(each.misses_map for each in evidence.records[-_RECENT_SCANS:])
    if not (misses_map or _deskewing_harms(live, lidar)):  # A fit that is poor may have spoilt the map for that test.
        return []
    yield 0.3
    aligned = yield from alignments((yield from lidar_path(evidence)), evidence)
    plain = next((each for each in aligned if each.is_plain(evidence)), None)
    if aligned and plain is None:
        return []
    # Deskewed twice, a scan fits best with its middle at the true instant. So that looks like a time offset.
    offset_s = live.time_offsets_s()[lidar] if plain is None or plain.is_blind else plain.time_offset_s
    cloud = evidence.newest_scan.cloud
    share = 0.5 + offset_s / (cloud.end_s - cloud.start_s)
    instant = min(_USUAL_INSTANTS, key=lambda each: abs(each - share))
    left_s = (share - instant) * (cloud.end_s - cloud.start_s) * (abs(share - instant) > _NEAR_SHARE)
    return [old.adjusted(lidar, np.eye(3), left_s).with_deskewed_to(lidar, instant)]


def changes(evidence: Evidence, chosen: Calibration) -> Iterator[Change]:
    if chosen.deskewed_to[evidence.lidar] is not None and evidence.times_are_guessed:
        yield Change(finding="instant_cloud", values={"lidar": evidence.lidar_name}, outdates=("no_point_times",))
    elif evidence.times_are_guessed:
        yield Change(finding="no_point_times", values={"lidar": evidence.lidar_name}, outdates=("instant_cloud",))
    else:
        # Its finding comes later, once the estimator has refined the instant.
        yield Change(f"{evidence.lidar_name}_time_field", "none")


def _other_guesses(old: Calibration, scan: Scan) -> list[Calibration]:
    """A cloud without point times is taken at its stamp, or swept. At 5 Hz, it may be every other sweep of a lidar at 10."""
    lidar, span_s = scan.cloud.lidar, max(scan.cloud.end_s - scan.cloud.start_s, 1e-9)
    shares = (1.0, 0.5) if span_s > 1.5 * USUAL_PERIOD_S else (1.0,)
    guesses = [old.with_deskewed_to(lidar, None).with_sweep_share(lidar, share) for share in shares]
    if old.deskewed_to[lidar] is not None:
        return guesses
    instant = old.with_deskewed_to(lidar, (scan.stamp_s - scan.cloud.start_s) / span_s)
    return [instant, *(each for each in guesses if each.sweep_shares != old.sweep_shares)]


def _deskewing_harms(live: Hypothesis, lidar: int) -> bool:
    """Whether the newest scan would lie closer to the map if a good share of its deskewing were undone."""
    step = next((each.step for each in reversed(live.records) if each.lidar == lidar and each.scan.is_usable), None)
    if step is None or live.is_lost:
        return False
    stride = len(step.cloud.points) // _POINTS + 1
    points = np.ascontiguousarray(step.deskewed()[::stride])
    rigid = deskew(step.spline, step.cloud.as_deskewed(0.5), step.extrinsic, step.lidar_states)[::stride]
    planes = live.estimator.map.associate(points, PROBE_GATE)
    found = planes[:, VARIANCE] > 0
    points, rigid, planes = points[found], rigid[found], planes[found]
    normals, positions = planes[:, NORMAL : NORMAL + 3], points[:, POINT : POINT + 3]
    residuals = residuals_of(planes, points)
    moved = (normals * (positions - rigid[:, POINT : POINT + 3])).sum(axis=1)
    # Beside that share, the scan as a whole may shift and turn.
    rows = np.column_stack((moved, normals, np.cross(points[:, RAY : RAY + 3], normals)))
    weighted = rows.T / (planes[:, VARIANCE] + residuals**2 / 2)
    covariance = np.linalg.inv(weighted @ rows + np.eye(7))
    share = float(covariance[0] @ (weighted @ residuals))
    return share > max(_NOTABLE_SHARE, _SURE_SIGMAS * math.sqrt(covariance[0, 0]))
