"""Telling the user of each lidar's time offset, and of a change in it. Tracking has found it already."""

import math
from collections.abc import Sequence

from ...common.findings import Findings
from ...parameters.config import LIDAR_NAMES
from ...sensors.clocks import imu_delay_in, means_stamp_at_end
from ..history import History
from .refinement import OFFSET_SIGMAS

_NOTABLE_S, _MOST_UNCERTAIN_S = 0.008, 0.03


class TimeOffsets:
    def __init__(self, findings: Findings) -> None:
        self._findings = findings
        self._untold: set[int] = set(range(len(LIDAR_NAMES)))
        self._sure_s: dict[int, float] = {}  # each lidar's offset, once it has been known closely

    def tell(self, history: History, periods_s: Sequence[float]) -> None:
        """What is large, and beyond its own uncertainty. Call it when the estimator has had time to converge."""
        live = history.live
        for lidar, offset_s in enumerate([] if live.is_lost else live.time_offsets_s()):
            uncertain_s = OFFSET_SIGMAS * math.sqrt(live.last_good.lidar_covariances()[lidar][0, 0])
            least_s, name = max(_NOTABLE_S, min(uncertain_s, _MOST_UNCERTAIN_S)), LIDAR_NAMES[lidar]
            if abs(change_s := offset_s - self._sure_s.get(lidar, offset_s)) > least_s + _NOTABLE_S / 2:
                at_s = live.last_good.time_s - history.first_s
                self._findings.note("clock_stepped", lidar=name, ms=1e3 * change_s, at_s=at_s)
                self._untold.discard(lidar)
                self._sure_s[lidar] = offset_s
            elif lidar in self._untold and abs(offset_s - imu_delay_in(offset_s)) > least_s:
                code = "stamp_at_end" if means_stamp_at_end(offset_s, periods_s[lidar]) else "time_offset"
                self._findings.note(code, lidar=name, ms=1e3 * offset_s, seconds=offset_s)
                self._untold.discard(lidar)
            if uncertain_s < _NOTABLE_S:
                self._sure_s.setdefault(lidar, offset_s)
