"""IMU samples as they arrive, put in order and cleaned."""

import math
from typing import NamedTuple

import numpy as np

from ..common import limits
from ..common.arrays import Array
from ..common.findings import Findings
from ..core.trajectory.imu import irregularities
from .imu_bursts import TIGHT_S, UNEVEN, Bursts, RecentSamples, Row
from .imu_copies import Copies

_SAME_TIME_S = 5e-5
_JUMP_S = 0.25
_SAMPLES_TO_BELIEVE = 4
_LOOP_BACK_S, _LOOP_PROOF_S = 0.5, 0.25
_BEYOND_ANY_SENSOR = 5000.0  # deg/s or m/s^2


class TimeJump(NamedTuple):
    """The IMU's time has gone back for good, as when a bag loops."""

    seconds: float
    rows: Array  # the samples from the jump on, which the stream has not taken


class ImuStream:
    """The result is the same whether samples are added singly or in batches."""

    def __init__(self, findings: Findings) -> None:
        self._findings = findings
        self._buffer = np.empty((4096, 7))
        self._first = self._count = 0
        self._last: Row | None = None
        self._suspects: list[Row] = []  # samples after a jump in time, until more agree with them
        self._step_s = math.inf  # before the last sample
        self._recent = RecentSamples()
        self._bursts, self._copies = Bursts(self._recent, findings), Copies(self._recent, findings)

    @property
    def rows(self) -> Array:
        """(n, 7), in rising time. Samples that come later never change an array that was given out."""
        return self._buffer[self._first : self._count]

    def add(self, rows: Array) -> TimeJump | None:
        if self._is_orderly(rows):
            self._store(rows)
            self._recent.add(rows)
            self._last, self._step_s = rows[-1].tolist(), float(rows[-1, 0] - rows[-2, 0])
            return None
        for index, row in enumerate(rows.tolist()):
            if not math.isfinite(sum(row)):
                self._findings.note("imu_not_finite")
            elif max(map(abs, row[1:])) > _BEYOND_ANY_SENSOR or not any(row[1:]):
                self._findings.note("imu_absurd")
            elif (seconds := self._place_in_time(row)) > 0:
                return TimeJump(seconds, np.concatenate((self._suspects, rows[index + 1 :])))
        return None

    def flush(self) -> None:
        """The input has ended, so nothing more will be learnt about the samples held back."""
        self._store(self._bursts.flush(self._stored_until_s))

    def drop_before(self, time_s: float) -> None:
        self._first += max(int(self.rows[:, 0].searchsorted(time_s)) - 1, 0)

    @property
    def _stored_until_s(self) -> float:
        return float(self._buffer[self._count - 1, 0]) if self._count else -math.inf

    def _is_orderly(self, rows: Array) -> bool:
        """Whether the batch is so plainly healthy that it can be stored without looking at each sample."""
        is_watching = self._suspects or self._bursts.is_spreading or self._copies.is_repeating
        if self._last is None or is_watching or len(rows) < 8 or self._last[0] != self._stored_until_s:
            return False
        shortest_s, longest_s, least, most, has_copy = irregularities(np.ascontiguousarray(rows), np.array(self._last))
        is_even = shortest_s >= TIGHT_S and longest_s <= min(_JUMP_S, UNEVEN * min(shortest_s, self._step_s))
        return is_even and not has_copy and least > 0 and most <= _BEYOND_ANY_SENSOR

    def _place_in_time(self, row: Row) -> float:
        """Accept a sample, or hold it as a suspect.

        Returns how far time has jumped back, once that is certain, or else 0.
        """
        if self._last is not None and -_SAME_TIME_S < row[0] - self._last[0] <= _JUMP_S:
            self._dismiss_suspects()
            self._accept(row)
            return 0.0
        if self._suspects and not 0 <= row[0] - self._suspects[-1][0] <= 4 * _JUMP_S:
            self._dismiss_suspects()
        if self._last is None and self._suspects:
            self._believe_suspects()  # The very first stamp is believed once a second agrees.
            self._accept(row)
            return 0.0
        self._suspects = [*self._suspects[-limits.IMU_RATE_HZ :], row]
        if self._last is None:
            return 0.0
        back_s = self._last[0] - self._suspects[0][0]
        if back_s < 0 and len(self._suspects) >= _SAMPLES_TO_BELIEVE:
            self._believe_suspects()
        elif self._last[0] - row[0] > _LOOP_BACK_S and row[0] - self._suspects[0][0] > _LOOP_PROOF_S:
            return back_s
        return 0.0

    def _believe_suspects(self) -> None:
        suspects, self._suspects = self._suspects, []
        for row in suspects:
            self._accept(row)

    def _dismiss_suspects(self) -> None:
        """A first sample that stands alone is not told of. The stream only begins later."""
        if self._suspects and self._last is not None:
            self._findings.note("imu_backward", len(self._suspects), seconds=abs(self._suspects[0][0] - self._last[0]))
        self._suspects = []

    def _accept(self, row: Row) -> None:
        last = self._last
        step_s = math.inf if last is None else row[0] - last[0]
        if last is not None and step_s < _SAME_TIME_S and row[1:] == last[1:]:
            self._findings.note("imu_repeated")
            return
        is_uneven, self._last, self._step_s = step_s > UNEVEN * self._step_s, row, step_s
        if last is None or not self._copies.is_copy(row, last):
            self._store(self._bursts.add(row, step_s, is_uneven, self._stored_until_s))
            self._recent.add([row])

    def _store(self, rows: Array | list[Row]) -> None:
        if not len(rows):
            return
        if self._count + len(rows) > len(self._buffer):
            kept = self.rows
            self._buffer = np.empty((2 * (len(kept) + len(rows)) + 1024, 7))
            self._buffer[: len(kept)] = kept
            self._first, self._count = 0, len(kept)
        self._buffer[self._count : self._count + len(rows)] = rows
        self._count += len(rows)
