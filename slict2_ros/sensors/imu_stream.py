"""IMU samples as they arrive, put in order and cleaned."""

import math
from typing import NamedTuple

import numpy as np

from ..common import limits
from ..common.arrays import Array
from ..common.findings import Findings

_BUNCH_S = 5e-5  # Stamps closer than this were given on arrival, not at sampling.
_JUMP_S = 0.25
_SAMPLES_TO_BELIEVE = 4
_LOOP_BACK_S, _LOOP_PROOF_S = 0.5, 0.25
_BEYOND_ANY_SENSOR = 5000.0  # deg/s or m/s^2

Row = list[float]  # time, gyro, accelerometer, in the sensor's own units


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
        self._bunch: list[Row] = []
        self._bunches_seen = 0

    @property
    def rows(self) -> Array:
        """(n, 7), in rising time. Samples that come later never change an array that was given out."""
        return self._buffer[self._first : self._count]

    def add(self, rows: Array) -> TimeJump | None:
        if self._is_orderly(rows):
            self._store(rows)
            self._last = rows[-1].tolist()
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
        self._spread_bunch()

    def drop_before(self, time_s: float) -> None:
        self._first += max(int(self.rows[:, 0].searchsorted(time_s)) - 1, 0)

    def _is_orderly(self, rows: Array) -> bool:
        """Whether the batch is so plainly healthy that it can be stored without looking at each sample."""
        if self._last is None or self._suspects or self._bunches_seen >= 2 or len(rows) < 8:
            return False
        steps_s = rows[1:, 0] - rows[:-1, 0]
        first_step_s, sizes = rows[0, 0] - self._last[0], np.abs(rows[:, 1:]).max(axis=1)
        timely = (
            min(steps_s.min(), first_step_s) >= 1 / limits.IMU_RATE_HZ and max(steps_s.max(), first_step_s) <= _JUMP_S
        )
        return bool(timely and sizes.min() > 0 and sizes.max() <= _BEYOND_ANY_SENSOR)

    def _place_in_time(self, row: Row) -> float:
        """Accept a sample, or hold it as a suspect.

        Returns how far time has jumped back, once that is certain, or else 0.
        """
        if self._last is not None and -_BUNCH_S < row[0] - self._last[0] <= _JUMP_S:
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
        if self._suspects:
            seconds = abs(self._suspects[0][0] - self._last[0]) if self._last else math.inf
            self._findings.note("imu_backward", len(self._suspects), seconds=seconds)
            self._suspects = []

    def _accept(self, row: Row) -> None:
        last = self._last
        step_s = math.inf if last is None else row[0] - last[0]
        if last is not None and step_s < _BUNCH_S and row[1:] == last[1:]:
            self._findings.note("imu_repeated")
            return
        if _BUNCH_S <= step_s < 0.999 / limits.IMU_RATE_HZ:
            self._findings.note("imu_too_fast", hertz=limits.IMU_RATE_HZ)
            return
        self._last = row
        if self._bunches_seen >= 2:
            if step_s >= _BUNCH_S or len(self._bunch) > limits.IMU_RATE_HZ:
                self._spread_bunch()
            self._bunch.append(row)
        elif step_s < _BUNCH_S:
            self._bunches_seen += 1
            self._findings.note("imu_bunched")
        else:
            self._store(np.array([row]))

    def _spread_bunch(self) -> None:
        """A bunch's last sample is on time. The others were taken evenly since the bunch before."""
        if not self._bunch:
            return
        rows, self._bunch = np.array(self._bunch), []
        since_s = rows[-1, 0] - self._buffer[self._count - 1, 0]
        if since_s >= len(rows) * 0.999 / limits.IMU_RATE_HZ:
            rows[:, 0] = rows[-1, 0] - min(since_s / len(rows), 0.02) * np.arange(len(rows))[::-1]
            self._store(rows)
        elif since_s > _BUNCH_S:
            self._store(rows[-1:])

    def _store(self, rows: Array) -> None:
        if self._count + len(rows) > len(self._buffer):
            kept = self.rows
            self._buffer = np.empty((2 * (len(kept) + len(rows)) + 1024, 7))
            self._buffer[: len(kept)] = kept
            self._first, self._count = 0, len(kept)
        self._buffer[self._count : self._count + len(rows)] = rows
        self._count += len(rows)
