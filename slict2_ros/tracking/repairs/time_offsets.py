"""Telling the user of each lidar's time offset, and of a step or a drift in it. Tracking has followed it already."""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from ...common.findings import Findings
from ...parameters.config import LIDAR_NAMES
from ...sensors.clocks import imu_delay_in, means_stamp_at_end
from ...sensors.scans import Scan
from ..history import History
from ..hypothesis import Hypothesis
from ..output_clock import OutputClock
from ..record import Record
from ..states import LOST
from .refinement import OFFSET_SIGMAS

NOTABLE_S, _MOST_UNCERTAIN_S = 0.008, 0.03
_NOTABLE_MOVE_S = 0.0005
_SETTLING_S = 2.0  # that the estimator needs to follow a step
_TAIL_SHARE = 0.2  # of a change at either end, which does not count for how long it took


class TimeOffsets:
    def __init__(self, clock: OutputClock, findings: Findings) -> None:
        self._clock, self._findings = clock, findings
        self._untold: set[int] = set(range(len(LIDAR_NAMES)))
        self._drifting: set[int] = set()
        # For each lidar: the times and values at which its offset has moved, since it was first known closely.
        self._moves: dict[int, list[tuple[float, float]]] = {}
        self._unproven: set[int] = set()  # lidars whose moves were first kept while a repair might yet explain them
        self._lost_s: dict[int, float] = {}  # when the fit was lost, while it is
        self._changing_s: dict[int, float] = defaultdict(lambda: -math.inf)  # when it last did

    def note(self, record: Record) -> None:
        """After each scan."""
        lidar, offset_s = record.lidar, record.time_offset_s(record.lidar)
        if record.state == LOST:
            self._lost_s.setdefault(lidar, record.time_s)
            return
        # An offset that is found after a loss was there at the loss. It has not drifted meanwhile.
        since_s = self._lost_s.pop(lidar, record.time_s)
        if record.step.clock_is_changing:
            self._changing_s[lidar] = record.time_s
            if lidar not in self._moves:  # A drift can keep the repairs so busy that `tell` comes only at the end.
                self._moves[lidar] = [(since_s, offset_s)]
                self._unproven.add(lidar)
        if (moves := self._moves.get(lidar)) and abs(offset_s - moves[-1][1]) > _NOTABLE_MOVE_S:
            moves[:] = [*moves[:: 1 + (len(moves) > 500)], (since_s, offset_s)]

    def forget_unproven(self) -> None:
        """A repair has found a fault, and that may be what pulled at the offsets."""
        while self._unproven:
            self._moves.pop(self._unproven.pop(), None)

    def forget(self) -> None:
        """A repair has shown that the offsets so far stood for another fault."""
        self._moves.clear()
        self._drifting.clear()
        self._untold = set(range(len(LIDAR_NAMES)))
        self._findings.retract("time_offset", "stamp_at_end", "clock_stepped", "clock_drifts")

    def tell(self, history: History, periods_s: Sequence[float], is_last: bool) -> None:
        """What is large, and beyond its own uncertainty. Call it when the estimator has had time to converge."""
        live = history.live
        self._unproven.clear()
        for lidar, offset_s in enumerate([] if live.is_lost else live.time_offsets_s()):
            uncertain_s = OFFSET_SIGMAS * math.sqrt(live.last_good.lidar_covariances()[lidar][0, 0])
            least_s, now_s = max(NOTABLE_S, min(uncertain_s, _MOST_UNCERTAIN_S)), live.last_good.time_s
            is_settled = is_last or now_s - self._changing_s[lidar] > _SETTLING_S
            if lidar in self._moves and abs(offset_s - self._moves[lidar][0][1]) > least_s:
                self._tell_of_change(lidar, now_s, offset_s, history.first_s, is_settled)
            elif lidar in self._untold and (scan := _deskewed_scan(live, lidar)):
                self._tell_of_instant(lidar, live.calibration.instant_s(scan) + offset_s)
            elif lidar in self._untold and is_settled and abs(offset_s - imu_delay_in(offset_s)) > least_s:
                code = "stamp_at_end" if means_stamp_at_end(offset_s, periods_s[lidar]) else "time_offset"
                self._findings.note(code, lidar=LIDAR_NAMES[lidar], ms=1e3 * offset_s, seconds=offset_s)
                self._untold.discard(lidar)
            if uncertain_s < NOTABLE_S:
                self._moves.setdefault(lidar, [(now_s, offset_s)])

    def _tell_of_instant(self, lidar: int, late_s: float) -> None:
        """The data cannot tell the instant to which a cloud is deskewed from a time offset, so they are told as one."""
        name, late_s = LIDAR_NAMES[lidar], round(late_s, 3) + 0.0
        also = f", and add {late_s} to {name}_time_offset_s," * (abs(late_s) > NOTABLE_S)
        self._findings.note("cloud_deskewed", lidar=name, ms=1e3 * late_s, also=also)
        self._untold.discard(lidar)

    def _tell_of_change(self, lidar: int, now_s: float, offset_s: float, first_s: float, is_settled: bool) -> None:
        times_s, offsets_s = np.array([*self._moves[lidar], (self._lost_s.get(lidar, now_s), offset_s)]).T
        change_s, name = offset_s - offsets_s[0], LIDAR_NAMES[lidar]
        shares = (offsets_s - offsets_s[0]) / change_s
        from_s, to_s = (times_s[np.argmax(shares > share)] for share in (_TAIL_SHARE, 1 - _TAIL_SHARE))
        has_stopped = now_s - self._changing_s[lidar] > _SETTLING_S / 2
        if lidar in self._drifting or to_s - from_s > (_SETTLING_S if has_stopped else _SETTLING_S / 2):
            self._drifting.add(lidar)
            rate, delay_s = change_s / (now_s - times_s[0]), 0.0  # Clocks that drift say nothing of the IMU's delay.
            self._findings.note("clock_drifts", lidar=name, ms=-1e3 * rate)
            self._findings.retract("time_offset")
        elif is_settled:
            at_s, delay_s = from_s - first_s, imu_delay_in(offsets_s[0])
            self._findings.note("clock_stepped", lidar=name, ms=1e3 * change_s, at_s=at_s)
        else:
            return
        if lidar == 0:
            self._clock.hold_imu_delay(delay_s)
        self._untold.discard(lidar)
        self._moves[lidar] = [(now_s, offset_s)]


def _deskewed_scan(live: Hypothesis, lidar: int) -> Scan | None:
    """The lidar's newest, if a repair has found that its point times are to be ignored."""
    if live.calibration.deskewed_to[lidar] is None:
        return None
    scan = next((each.scan for each in reversed(live.records) if each.lidar == lidar), None)
    return None if scan is None or scan.times_are_guessed else scan
