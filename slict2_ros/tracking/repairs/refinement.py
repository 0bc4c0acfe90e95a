"""The estimator has moved a time offset or an extrinsic so far that the early map, made with the
first guess, is smeared.
"""

from ...common.work import Work
from ..calibration import Calibration
from .kind import Change, Evidence, Trigger

LEAST_GAIN = 1.0
OFFSET_SIGMAS = 12.0  # As motion sets in, a time offset swings by several of the window's sigmas.
_LEAST_CHANGES = [0.01] + [0.015] * 3 + [0.025] * 3  # of the time offset (s), and beyond a drawing's errors
_LEAST_SIGMAS = [OFFSET_SIGMAS] + [8.0] * 6


def is_suspected(evidence: Evidence) -> bool:
    """This looks at every lidar."""
    hypothesis = evidence.history.live
    if evidence.trigger is not Trigger.MOTION or hypothesis.is_lost:
        return False
    newest = hypothesis.last_good
    for lidar, moved in enumerate(newest.lidar_states().tolist()):
        moved[0] -= hypothesis.calibration.time_offsets_s[lidar]
        if hypothesis.calibration.extrinsic_is_bounded[lidar]:
            moved = moved[:1]  # A replay would start from the given extrinsic again.
        for k, change in enumerate(map(abs, moved)):
            is_large = change > _LEAST_CHANGES[k]
            if is_large and (change / _LEAST_SIGMAS[k]) ** 2 > newest.lidar_covariances()[lidar][k, k]:
                return True
    return False


def candidates(evidence: Evidence) -> Work[list[Calibration]]:
    yield 0.0
    return [evidence.history.live.last_good.estimated_calibration()]


def changes(evidence: Evidence, chosen: Calibration) -> list[Change]:
    """None: the report has the extrinsic, and a time offset is told once it has stopped moving."""
    return []
