"""Telling the user of each lasting doubt, of each loss of the fit, and of what came of that."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from ..common.findings import Findings
from .doubt import CONTRADICTED, UNHELD
from .history import History
from .hypothesis import Hypothesis
from .states import LOST

_DOUBT_FINDINGS = {UNHELD: "motion_unheld", CONTRADICTED: "imu_disagrees"}
_LASTING_S, _SEARCH_S = 2.0, 8.0


@dataclass
class _Segment:
    """A map that began after a loss. Its times count from the run's first scan."""

    why: str
    lost_s: float
    began_s: float
    told: str = ""  # the finding that was last noted of it


class Losses:
    def __init__(self, findings: Findings) -> None:
        self._findings = findings
        self._was_lost = False
        self._doubted_from_s: float | None = None
        self._slipping_from_s = math.inf
        self._untold: list[tuple[str, float]] = []  # the finding and the beginning of each lasting doubt
        self._segments: dict[int, _Segment] = {}  # by map_id

    @property
    def has_untold_doubts(self) -> bool:
        return bool(self._untold)

    def note_record(self, history: History) -> None:
        """After each scan."""
        live = history.live
        is_lost = live.records[-1].state == LOST
        if is_lost and not self._was_lost:
            self._findings.note("tracking_lost", at_s=live.last_good.time_s - history.first_s)
        self._was_lost = is_lost
        self._note_doubt(history)
        self._note_wheels(history)

    def tell_doubts(self, cause_is_named: bool) -> None:
        """Not while a repair may yet name the true cause."""
        for code, at_s in [] if cause_is_named else self._untold:
            self._findings.note(code, at_s=at_s)
        self._untold.clear()

    def note_takeover(self, earlier: Hypothesis, history: History) -> None:
        """It may have begun a new map, or have replaced the scans with which one began."""
        live = history.live
        self._segments = {key: each for key, each in self._segments.items() if key <= history.earlier_map_id}
        if (map_id := live.source.map_id) == live.source.estimator_id:
            lost_s, began_s = (each.time_s - history.first_s for each in (earlier.last_good, live.records[0]))
            self._segments[map_id] = _Segment(
                earlier.lost_because or "no longer fitted the map", min(lost_s, began_s), began_s
            )

    def note_repair(self, history: History) -> None:
        """A repair has taken over. If it holds the whole run, nothing was lost after all."""
        self._untold.clear()
        if history.is_complete and not history.has_earlier_records and not self._segments:
            self._findings.retract("tracking_lost", "tracking_regained", "new_segment", *_DOUBT_FINDINGS.values())
            self._findings.retract("wheels_disagree", "wheels_slip")

    def note_moving_body(self, history: History) -> None:
        """A replay without it has taken over, and so explains the doubts so far."""
        self._untold.clear()
        first = history.live.records[0]
        code = "carried_along" if first.step.is_carried else "scene_moves"
        self._findings.note(code, at_s=first.time_s - history.first_s)

    def tell_segments(self, is_joined: Callable[[int], bool], now_s: float) -> None:
        """A new map is called a segment only once the back end has had time to find its place."""
        for map_id, segment in self._segments.items():
            if is_joined(map_id) and segment.told != "tracking_regained":
                segment.told = "tracking_regained"
                self._findings.note(segment.told, at_s=segment.began_s)
                if all(each.told != "new_segment" for each in self._segments.values()):
                    self._findings.retract("new_segment")
            elif not is_joined(map_id) and segment.told != "new_segment" and now_s > segment.began_s + _SEARCH_S:
                segment.told = "new_segment"
                self._findings.note(segment.told, why=segment.why, at_s=segment.lost_s)
                if all(each.told != "tracking_regained" for each in self._segments.values()):
                    self._findings.retract("tracking_regained")

    def _note_doubt(self, history: History) -> None:
        newest = history.live.records[-1]
        if newest.state == LOST or newest.doubted_because not in _DOUBT_FINDINGS:
            self._doubted_from_s = None
        elif self._doubted_from_s is None:
            self._doubted_from_s = newest.time_s
        elif newest.time_s - self._doubted_from_s > _LASTING_S:
            self._untold.append((_DOUBT_FINDINGS[newest.doubted_because], self._doubted_from_s - history.first_s))
            self._doubted_from_s = math.inf  # Each stretch counts once.

    def _note_wheels(self, history: History) -> None:
        newest = history.live.records[-1]
        if (wheels := newest.step.wheels) is None or newest.state == LOST:
            return
        if wheels.model.is_faulty:
            self._findings.note("wheels_disagree", ratio=wheels.model.ratio)
        self._slipping_from_s = min(self._slipping_from_s, newest.time_s) if wheels.is_slipping else math.inf
        if newest.time_s > self._slipping_from_s + _LASTING_S:
            self._findings.note("wheels_slip", from_s=self._slipping_from_s - history.first_s)
