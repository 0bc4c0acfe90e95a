"""How much of a run has fitted poorly, and withholding the word `tracking` while the sensors are known to disagree."""

import math
from collections.abc import Iterable

from ..common.findings import Findings
from .doubt import CONTRADICTED, UNEXPLAINED
from .history import NEGLIGIBLE_MOVING_SCANS
from .record import Record
from .states import IMU_ONLY, TRACKING


class Misfits:
    def __init__(self, findings: Findings) -> None:
        self._findings = findings
        self._from_s = self._to_s = math.inf  # of the newest stretch in which the sensors disagree
        self._moving = self._wrong = 0  # of the settled scans

    @property
    def is_open(self) -> bool:
        """Whether the sensors are still taken to disagree."""
        return self._from_s < self._to_s == math.inf

    def begin(self, from_s: float) -> None:
        """They have disagreed since then. A scan may still fit for a while, on a map that is just as wrong."""
        self._from_s, self._to_s = min(from_s, self._from_s) if self._to_s >= from_s else from_s, math.inf

    def end(self, at_s: float) -> None:
        self._to_s = min(self._to_s, at_s)

    def label(self, record: Record) -> None:
        if record.state == TRACKING and self._from_s <= record.time_s < self._to_s:
            record.state, record.doubted_because = IMU_ONLY, UNEXPLAINED

    def settle(self, records: list[Record]) -> list[Record]:
        """Labels and counts them."""
        for record in records:
            self.label(record)
        moving, wrong = _counts(records)
        self._moving, self._wrong = self._moving + moving, self._wrong + wrong
        return records

    def is_mostly_wrong(self, provisional: Iterable[Record] = ()) -> bool:
        """Only scans in motion count, since at rest anything fits."""
        moving, wrong = _counts(provisional)
        return self._wrong + wrong > max((self._moving + moving) / 2, NEGLIGIBLE_MOVING_SCANS)

    def tell(self) -> None:
        """At the end, once all records have settled."""
        if self.is_mostly_wrong():
            self._findings.note("mostly_wrong", wrong=self._wrong, moving=self._moving)


def _counts(records: Iterable[Record]) -> tuple[int, int]:
    moving = [each for each in records if each.is_moving and each.scan.is_usable]
    return len(moving), sum(each.misses_map or each.doubted_because in (CONTRADICTED, UNEXPLAINED) for each in moving)
