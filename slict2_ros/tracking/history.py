"""The past that the live hypothesis does not hold: the records and the maps of those before it.

A record is provisional for the last HISTORY_S, in which a repair may replace it. After that it has settled.
"""

from collections import deque
from collections.abc import Iterator, Sequence

from ..common.arrays import Array
from .hypothesis import Hypothesis
from .record import Record
from .spool import Spool

_NEGLIGIBLE_MOVING_SCANS = 10


class History:
    def __init__(self) -> None:
        self._spool = Spool()
        self._earlier: deque[tuple[Record, int]] = deque()  # of lost hypotheses, each with the spool's count by then
        self._first_settled_s: float | None = None
        self._settled_in_motion = 0

    @property
    def is_complete(self) -> bool:
        """Whether the provisional records hold all the motion so far, so that a replay of them makes the whole map."""
        return self._settled_in_motion < _NEGLIGIBLE_MOVING_SCANS

    def provisional(self, live: Hypothesis) -> Sequence[Record]:
        return [*(record for record, _ in self._earlier), *live.records] if self._earlier else live.records

    def first_s(self, live: Hypothesis) -> float:
        """The time of the very first record."""
        return self.provisional(live)[0].time_s if self._first_settled_s is None else self._first_settled_s

    def anchor(self, live: Hypothesis) -> Array | None:
        """The pose that a replay must start from to join what has settled, or None if nothing has."""
        return None if self._first_settled_s is None else self.provisional(live)[0].pose

    def surfels(self) -> Iterator[Array]:
        return self._spool.pieces()

    def note_repair(self, replaced: Hypothesis) -> None:
        """A replay of all provisional scans is taking over. Only the parts of the old map that it lacks are kept."""
        if self._earlier and self.is_complete:
            self._spool.count = self._earlier[0][1]
        elif not self._earlier and not self.is_complete:
            self._spool.add([*replaced.evicted, *replaced.estimator.map.surfels()])
        self._earlier.clear()

    def note_recovery(self, lost: Hypothesis, live: Hypothesis) -> None:
        """`live` has taken over the lost one's newest scans, and perhaps its map."""
        self._earlier += [(record, self._spool.count) for record in list(lost.records)[: -len(live.records)]]
        self._spool.add(lost.evicted)
        if live.estimator.map is not lost.estimator.map:
            self._spool.add(lost.estimator.map.surfels())

    def take_evicted(self, live: Hypothesis) -> None:
        """Move its evicted surfels to the spool, once no repair can discard its whole map any more."""
        if live.evicted and not self._earlier and not self.is_complete:
            self._spool.add(live.evicted)
            live.evicted = []

    def settle(self, live: Hypothesis, before_s: float) -> tuple[list[Record], float]:
        """Take out the records from before this time.

        Returns them, and a time before which no scan will be replayed.
        """
        settled: list[Record] = []
        while self._earlier or live.records:
            record = self._earlier[0][0] if self._earlier else live.records[0]
            if record.time_s >= before_s:
                return settled, record.time_s
            (self._earlier if self._earlier else live.records).popleft()
            self._first_settled_s = record.time_s if self._first_settled_s is None else self._first_settled_s
            self._settled_in_motion += record.is_moving
            settled.append(record)
        return settled, before_s
