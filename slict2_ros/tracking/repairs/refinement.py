"""The estimator has moved a time offset or an extrinsic so far that the early map, made with the
first guess, is smeared.
"""

import numpy as np

from ...common.work import Work
from ..calibration import Calibration
from .kind import Change, Evidence, Trigger

LEAST_GAIN = 1.0
OFFSET_SIGMAS = 12.0  # As motion sets in, a time offset swings by several of the window's sigmas.
_LEAST_CHANGES = np.array([0.01] + [0.005] * 3 + [0.015] * 3)  # of the time offset (s), rotation and translation
_LEAST_SIGMAS = np.array([OFFSET_SIGMAS] + [8.0] * 6)


def is_suspected(evidence: Evidence) -> bool:
    """This looks at every lidar."""
    hypothesis = evidence.history.live
    if evidence.trigger is not Trigger.MOTION or hypothesis.is_lost:
        return False
    moved = hypothesis.last_good.lidar_states().copy()
    moved[:, 0] -= hypothesis.calibration.time_offsets_s
    sigmas = np.sqrt([covariance.diagonal() for covariance in hypothesis.last_good.lidar_covariances()])
    size = moved.shape[1]
    return bool((np.abs(moved) > np.maximum(_LEAST_CHANGES[:size], _LEAST_SIGMAS[:size] * sigmas)).any())


def candidates(evidence: Evidence) -> Work[list[Calibration]]:
    yield 0.0
    return [evidence.history.live.last_good.estimated_calibration()]


def changes(evidence: Evidence, chosen: Calibration) -> list[Change]:
    """None: the report has the extrinsic, and a time offset is told once it has stopped moving."""
    return []
