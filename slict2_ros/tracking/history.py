"""The recent past: the live hypothesis, and the records of those before it.

A record is provisional for the last HISTORY_S, in which a replay may replace it. After that it has settled.
"""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

from ..common.arrays import Array
from ..sensors.bundles import ImuHistory
from ..sensors.scans import Scan
from .hypothesis import Hypothesis
from .record import Record, Source
from .states import LOST

NEGLIGIBLE_MOVING_SCANS = 10


class Takeover(NamedTuple):
    """A replay that has caught up, and is to take the live hypothesis's place."""

    hypothesis: Hypothesis
    first: Scan  # It replaces the provisional records from this scan's on.


class History:
    def __init__(self, first: Hypothesis, imu: ImuHistory) -> None:
        self.imu = imu  # the newest samples
        self.live = first
        self._earlier: deque[Record] = deque()  # the provisional records of the hypotheses before it
        self._first_settled_s: float | None = None
        self._last_posed: Record | None = None  # the newest that has settled, and was not lost
        self._settled_in_motion = 0
        self.earlier_map_id = 0  # the newest that the last takeover left standing

    @property
    def is_complete(self) -> bool:
        """Whether the provisional records hold all the motion so far, so that a replay of them makes the whole map."""
        return self._settled_in_motion < NEGLIGIBLE_MOVING_SCANS

    @property
    def has_earlier_records(self) -> bool:
        return bool(self._earlier)

    @property
    def first_s(self) -> float:
        """The time of the very first record."""
        return self.oldest_s if self._first_settled_s is None else self._first_settled_s

    @property
    def oldest_s(self) -> float:
        """The time of the oldest provisional record."""
        return (self._earlier or self.live.records)[0].time_s

    def provisional(self) -> Sequence[Record]:
        """Oldest first."""
        return self._earlier + self.live.records if self._earlier else self.live.records

    def anchor(self, first: Record) -> Array | None:
        """The pose that a replay from this record must start at to join the past, or None if there is no past."""
        return None if self._first_settled_s is None and first is self.provisional()[0] else first.pose

    def restart_live(self, again: Hypothesis) -> None:
        """The live hypothesis has been run again over the same scans, from a better first guess."""
        again.account_for(self.live.source)
        self.live = again

    def take_over(self, takeover: Takeover) -> list[Scan]:
        """Returns the newest scans, if the new hypothesis's time offsets have moved them past the IMU's samples."""
        new, records = takeover.hypothesis, list(self.provisional())
        at = [record.scan for record in records].index(takeover.first)
        taken, newest_s = {record.scan for record in new.records}, new.records[-1].scan.cloud.end_s
        self._earlier = deque(record for record in records[:at] if record.scan not in taken)
        before = next((each for each in reversed(self._earlier) if each.state != LOST), self._last_posed)
        source = records[at].source._replace(estimator_id=self.live.source.estimator_id + 1)
        is_cut_off = any(record.state == LOST for record in records[max(at - 1, 0) : at + 1])
        self.earlier_map_id = source.map_id
        if before is not None and is_cut_off and not new.start.is_known:
            self.earlier_map_id = before.source.map_id
            from_s, to_s = before.time_s, new.records[0].time_s
            # When the host's date is set, the rig is still where it was.
            unseen_s = 0.0 if self.imu.only_time_jumps(from_s, to_s) else abs(to_s - from_s)
            source = Source(source.estimator_id, source.estimator_id, unseen_s)
        new.account_for(source)
        self.live = new
        return [each.scan for each in records[at:] if each.scan not in taken and each.scan.cloud.end_s > newest_s]

    def settle(self, before_s: float, most: float) -> list[Record]:
        """Take out the records from before this time, oldest first."""
        settled: list[Record] = []
        while (records := self._earlier or self.live.records) and records[0].time_s < before_s and len(settled) < most:
            settled.append(record := records.popleft())
            self._settled_in_motion += record.is_moving
            self._last_posed = self._last_posed if record.state == LOST else record
        if settled and self._first_settled_s is None:
            self._first_settled_s = settled[0].time_s
        return settled
