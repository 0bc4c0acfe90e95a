"""The run so far: the live hypothesis, and the records and maps of those before it.

A record is provisional for the last HISTORY_S, in which a replay may replace it. After that it has settled.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ..common.arrays import Array
from ..common.spool import Spool
from ..common.work import Work
from ..core.maps.interface import SURFEL
from ..sensors.bundles import ImuHistory
from ..sensors.scans import Scan
from .hypothesis import Hypothesis
from .record import Part, Record
from .states import LOST

_NEGLIGIBLE_MOVING_SCANS = 10
_SURFELS_PER_SCAN = 3000  # that can be written out in the time of one scan


class Takeover(NamedTuple):
    """A replay that has caught up, and is to take the live hypothesis's place."""

    hypothesis: Hypothesis
    first: Scan  # It replaces the provisional records from this scan's on.
    map_of: Hypothesis | None = None  # the earlier hypothesis whose map it carries on, if any


@dataclass(eq=False)
class _Stretch:
    """The part of the run that one hypothesis accounts for."""

    hypothesis: Hypothesis
    starts_segment: bool  # whether nothing ties it to the stretch before
    has_settled: bool = False  # whether any of its records has


class History:
    def __init__(self, first: Hypothesis, imu: ImuHistory) -> None:
        self.imu = imu  # the newest samples
        self.live = first  # the last stretch's hypothesis
        self._evicted, self._retired = Spool(SURFEL), Spool(SURFEL)
        # The stretches whose maps are in memory, oldest first, and the count of the older ones' surfels in `_retired`.
        # They are replaced together, because other threads read them.
        self._maps: tuple[tuple[_Stretch, ...], int] = ((_Stretch(first, True),), 0)
        self._retired_segments = 0
        self._first_settled_s: float | None = None
        self._settled_in_motion = 0

    @property
    def segments(self) -> int:
        """How many parts of the run have maps that are not aligned with each other."""
        return self._retired_segments + sum(each.starts_segment for each in self._stretches)

    @property
    def is_complete(self) -> bool:
        """Whether the provisional records hold all the motion so far, so that a replay of them makes the whole map."""
        return self._settled_in_motion < _NEGLIGIBLE_MOVING_SCANS

    @property
    def first_s(self) -> float:
        """The time of the very first record."""
        return self.oldest_s if self._first_settled_s is None else self._first_settled_s

    @property
    def oldest_s(self) -> float:
        """The time of the oldest provisional record."""
        return next(each.hypothesis.records[0].time_s for each in self._stretches if each.hypothesis.records)

    @property
    def live_starts_segment(self) -> bool:
        return self._stretches[-1].starts_segment

    @property
    def has_map_to_retire(self) -> bool:
        return len(self._stretches) > 1 and not self._stretches[0].hypothesis.records

    def provisional(self) -> Sequence[Record]:
        """Oldest first."""
        if len(self._stretches) == 1:
            return self.live.records
        return [record for each in self._stretches for record in each.hypothesis.records]

    def anchor(self, first: Record) -> Array | None:
        """The pose that a replay from this record must start at to join the past, or None if there is no past."""
        return None if self._first_settled_s is None and first is self.provisional()[0] else first.pose

    def largest_earlier_map(self) -> Hypothesis | None:
        """The hypothesis that holds it, of those that are still in memory."""
        earlier = [each.hypothesis for each in self._stretches[:-1] if each.hypothesis.holds_map]
        return max(earlier, key=lambda each: each.mapped_scans, default=None)

    def surfels(self) -> Iterator[Array]:
        """The whole map, in pieces. Another thread may go on tracking."""
        stretches, retired = self._maps
        for each in reversed(stretches):
            yield from each.hypothesis.surfels()
        yield from self._evicted.pieces()
        yield from self._retired.pieces(retired)

    def restart_live(self, again: Hypothesis) -> None:
        """The live hypothesis has been run again over the same scans, from a better first guess."""
        again.account_for(self.live.part)
        self.live = self._stretches[-1].hypothesis = again

    def take_over(self, takeover: Takeover) -> list[Scan]:
        """Returns the newest scans, if the new hypothesis's time offsets have moved them past the IMU's samples."""
        new, records = takeover.hypothesis, list(self.provisional())
        at = [record.scan for record in records].index(takeover.first)
        taken, newest_s = {record.scan for record in new.records}, new.records[-1].scan.cloud.end_s
        replaced = taken | {record.scan for record in records[at:]}
        for each in self._stretches:
            each.hypothesis.forget(replaced)
        kept = [each for each in self._stretches if each.hypothesis.records or self._has_final_map(each)]
        if takeover.map_of is not None:
            takeover.map_of.holds_map = False
        is_cut_off = any(record.state == LOST for record in records[max(at - 1, 0) : at + 1])
        is_first = not kept and not self._retired_segments
        starts_segment = is_first or (is_cut_off and not new.start.is_known)
        stretch, carried_on = self.live.part.stretch + 1, takeover.map_of.part if takeover.map_of else records[at].part
        segment, leg = (stretch, stretch) if starts_segment else (carried_on.segment, records[at].part.leg)
        new.account_for(Part(stretch, segment, leg))
        self.live, self._maps = new, ((*kept, _Stretch(new, starts_segment)), self._maps[1])
        return [each.scan for each in records[at:] if each.scan not in taken and each.scan.cloud.end_s > newest_s]

    def settle(self, before_s: float, most: float) -> list[Record]:
        """Take out the records from before this time, oldest first."""
        settled: list[Record] = []
        for stretch in self._stretches:
            records = stretch.hypothesis.records
            while records and records[0].time_s < before_s and len(settled) < most:
                settled.append(records.popleft())
                stretch.has_settled = True
                self._settled_in_motion += settled[-1].is_moving
            if stretch.hypothesis.has_evicted and self._has_final_map(stretch):
                self._evicted.add(stretch.hypothesis.take_evicted())
            if records:
                break
        if settled and self._first_settled_s is None:
            self._first_settled_s = settled[0].time_s
        return settled

    def retire_oldest_map(self) -> Work[None]:
        """Move it to disk. If this is given up halfway, nothing has changed."""
        oldest, self._retired.count = self._stretches[0], self._maps[1]
        for piece in oldest.hypothesis.surfels():
            self._retired.add([piece])
            yield 0.2 + len(piece) / _SURFELS_PER_SCAN
        self._maps = self._stretches[1:], self._retired.count
        self._retired_segments += oldest.starts_segment

    @property
    def _stretches(self) -> tuple[_Stretch, ...]:
        return self._maps[0]

    def _has_final_map(self, stretch: _Stretch) -> bool:
        """Whether its map holds places that no replay would see again."""
        return stretch.has_settled and not self.is_complete
