"""Telling the user of an extrinsic that the estimator has moved further than its tolerance allows for."""

import math

from ...common.findings import Findings
from ...common.geometry import angle_of, inverse, rounded, to_seven
from ...core.factors.first_prior import TOLERANCE_SIGMAS
from ...parameters.config import LIDAR_NAMES
from ..hypothesis import Hypothesis

_AT_THE_BOUND = 0.98  # A bounded correction stops at the tolerance itself.


def tell_of_extrinsics(live: Hypothesis, findings: Findings) -> None:
    """Call it when the estimator has had time to converge."""
    if live.is_lost or live.last_good.fits_poorly:
        return
    settings, calibration = live.settings, live.calibration
    for lidar, found in enumerate(live.last_good.estimated_extrinsics()):
        change = inverse(calibration.stated_extrinsics[lidar]) @ found
        degrees, metres = math.degrees(angle_of(change)), math.hypot(*change[:3, 3])
        sigmas = max(degrees / settings.extrinsic_sigma_deg, metres / settings.extrinsic_sigma_m)
        if sigmas > _AT_THE_BOUND * TOLERANCE_SIGMAS:
            code = "extrinsic_bounded" if calibration.extrinsic_is_bounded[lidar] else "extrinsic_refined"
            findings.note(
                code, lidar=LIDAR_NAMES[lidar], degrees=degrees, cm=100 * metres, value=rounded(to_seven(found))
            )
