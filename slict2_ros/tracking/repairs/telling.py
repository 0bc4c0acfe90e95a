"""Telling the user of what is known only once tracking has settled: a refined extrinsic, and a unit of length."""

import math
from collections.abc import Mapping

from ...common.findings import Findings
from ...common.geometry import angle_of, inverse, rounded, to_seven
from ...core.factors.first_prior import TOLERANCE_SIGMAS
from ...parameters.config import LIDAR_NAMES
from ...parameters.scale import LENGTH_UNITS, Factors, times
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


def tell_of_length_units(live: Hypothesis, scales: Mapping[int, Factors], findings: Findings) -> None:
    """`scales` are those that were guessed for each lidar from its points' size. A repair may have changed them."""
    for lidar, guessed in scales.items():
        scale = times(guessed, live.calibration.cloud_scales[lidar])
        if (metres := abs(scale[0])) != 1:
            unit = LENGTH_UNITS.get(metres, f"units of {metres:g} m")
            findings.note(
                "cloud_unit", lidar=LIDAR_NAMES[lidar], unit=unit, value=list(scale) if min(scale) < 0 else metres
            )
