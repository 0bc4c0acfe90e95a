"""Stamps that run at the wrong rate. No repair mends that, and it must not be taken for a gyro's wrong scale."""

import math
from typing import NamedTuple

import numpy as np

from .explanations import FAULT, Explanation
from .kind import Evidence

NOTABLE_RATE_ERROR = 0.03
_SHORTEST_S = 1.0


class ByArrival(NamedTuple):
    """A bag that is played slowly has slow clocks too, so this means something only once the fit is in doubt."""

    lidar_rate: float  # seconds on the lidar's clock for each second of the host's
    imu_rate: float
    behind_s: float  # How far a scan's end is behind the IMU's clock when it arrives.


def by_arrival(evidence: Evidence) -> ByArrival | None:
    """None if too few scans came as messages."""
    scans = [each.scan for each in evidence.history.provisional() if each.lidar == evidence.lidar]
    rows = [(each.cloud.end_s, each.arrival.imu_s, each.arrival.host_s) for each in scans if each.arrival is not None]
    if len(rows) < 4:
        return None
    clocks_s, apart = np.array(rows), len(rows) // 3
    lidar_s, imu_s, host_s = np.median(clocks_s[apart:] - clocks_s[:-apart], axis=0).tolist()
    if host_s < _SHORTEST_S / 3:
        return None
    return ByArrival(lidar_s / host_s, imu_s / host_s, float(np.median((clocks_s[:, 1] - clocks_s[:, 0])[-apart:])))


def shared_clock_rate(best: Explanation, evidence: Evidence) -> float | None:
    """The rate of a wrong clock that both sensors share, if that is why the gyro seems to have the wrong scale.

    On a clock that runs k times too fast, the lidar's turn rates are k times too low, but its accelerations k^2 times.
    """
    factors = np.abs(np.divide(best.calibration.units.gyro_scale, evidence.calibration.units.gyro_scale))
    factor = float(factors[np.abs(np.log(factors)).argmax()])
    if factor == 1:
        return None
    arrival = by_arrival(evidence)
    if arrival is not None and abs(math.log(abs(arrival.imu_rate) * factor + 1e-9)) < abs(math.log(factor)) / 3:
        return arrival.imu_rate
    if best.spans is None:
        return None
    as_stamped, as_slow = (best.spans.fit(cloud=cloud).misfit for cloud in (1.0, factor**-2))
    return 1 / factor if as_slow < as_stamped - FAULT else None
