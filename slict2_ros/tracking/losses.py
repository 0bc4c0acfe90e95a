"""Telling the user of each lasting doubt, of each loss of the fit, and of what came of that."""

import math

from ..common.findings import Findings
from .doubt import CONTRADICTED, UNHELD
from .history import History
from .states import LOST

_DOUBT_FINDINGS = {UNHELD: "motion_unheld", CONTRADICTED: "imu_disagrees"}
_LASTING_S = 2.0


class Losses:
    def __init__(self, findings: Findings) -> None:
        self._findings = findings
        self._was_lost = False
        self._doubted_from_s: float | None = None
        self._untold: list[tuple[str, float]] = []  # the finding and the beginning of each lasting doubt
        self._open: dict[str, object] | None = None  # why and when the fit was lost, while the old map is searched

    def note_record(self, history: History) -> None:
        """After each scan."""
        live = history.live
        is_lost = live.records[-1].state == LOST
        if is_lost and not self._was_lost:
            self._findings.note("tracking_lost", at_s=live.last_good.time_s - history.first_s)
        self._was_lost = is_lost
        self._note_doubt(history)

    def tell_doubts(self) -> None:
        """Not while a repair is under way, because that may yet name the true cause."""
        for code, at_s in self._untold:
            self._findings.note(code, at_s=at_s)
        self._untold.clear()

    def note_restart(self, history: History) -> None:
        """A new start is about to take over from the lost hypothesis."""
        self.note_search(history, found=False)
        self._open = {"why": history.live.lost_because, "at_s": history.live.last_good.time_s - history.first_s}

    def note_search(self, history: History, found: bool) -> None:
        """The search for the live hypothesis in the old map has ended, or will never be made."""
        if self._open is not None and found:
            self._findings.note("tracking_regained", at_s=history.live.records[0].time_s - history.first_s)
        elif self._open is not None:
            self._findings.note("new_segment", 1, **self._open)
        self._open = None

    def note_repair(self, history: History) -> None:
        """A repair has taken over. If it holds the whole run, nothing was lost after all."""
        self._untold.clear()
        if not history.live_starts_segment or history.segments == 1:
            self._open = None
        if history.is_complete and history.largest_earlier_map() is None:
            self._findings.retract("tracking_lost", "tracking_regained", "new_segment", *_DOUBT_FINDINGS.values())

    def _note_doubt(self, history: History) -> None:
        newest = history.live.records[-1]
        if newest.state == LOST or newest.doubted_because not in _DOUBT_FINDINGS:
            self._doubted_from_s = None
        elif self._doubted_from_s is None:
            self._doubted_from_s = newest.time_s
        elif newest.time_s - self._doubted_from_s > _LASTING_S:
            self._untold.append((_DOUBT_FINDINGS[newest.doubted_because], self._doubted_from_s - history.first_s))
            self._doubted_from_s = math.inf  # Each stretch counts once.
