"""An IMU that samples evenly, but whose driver stamps the samples as they leave a buffer, in bursts.

A burst begins when the buffer is read, just after its last sample was taken. So the bursts' first stamps lie near a
line over the count of samples, and that line gives each sample its time.
"""

from collections import deque

import numpy as np

from ..common import limits
from ..common.arrays import Array
from ..common.findings import Findings

Row = list[float]  # time, gyro, accelerometer, in the sensor's own units

TIGHT_S = 0.999 / limits.IMU_RATE_HZ  # No IMU samples faster than this.
UNEVEN = 2.5  # A step that is this many times the one before it may be the pause between two bursts.
_WITHIN = 0.7  # of the period. A shorter step lies within a burst.
_KEPT_SAMPLES, _FEWEST_BURSTS, _SAMPLES_PER_LOOK = 256, 4, 16
_LONGEST_BURST_S, _LARGEST_BURST, _LONGEST_PERIOD_S = 0.25, 1000, 0.02
_REMEMBERED_BURSTS = 60
_MOST_JUMP = 4.0  # of the squared change of the readings across a pause, as a ratio to that within a burst


class RecentSamples:
    """As they were stamped."""

    def __init__(self) -> None:
        self._pieces: deque[Array | list[Row]] = deque()
        self._held = self.count = 0

    def add(self, rows: Array | list[Row]) -> None:
        self._pieces.append(rows)
        self._held, self.count = self._held + len(rows), self.count + len(rows)
        while self._held - len(self._pieces[0]) >= _KEPT_SAMPLES:
            self._held -= len(self._pieces.popleft())

    def rows(self) -> Array:
        rows: Array = np.concatenate([np.empty((0, 7)), *self._pieces])[-_KEPT_SAMPLES:]
        self._pieces, self._held = deque([rows]), len(rows)  # Joining many single rows again would be slow.
        return rows


class _Line:
    """The time of the newest sample, and the period. It is a least-squares fit at first, and later forgets slowly."""

    def __init__(self, time_s: float, period_s: float, bursts: int, size: float) -> None:
        self.time_s, self.period_s, self._bursts, self._size = time_s, period_s, bursts, size
        self._scatter_s, self._times_off = period_s / 2, 0

    def advance(self, count: int, first_s: float, last_s: float) -> None:
        """Over a burst of this many samples, with these first and last stamps."""
        expected_s, bound_s = self.time_s + count * self.period_s, max(3 * self.period_s, 6 * self._scatter_s)
        is_off = first_s > expected_s + bound_s or last_s < expected_s - bound_s
        self._times_off = self._times_off + 1 if is_off else 0
        if self._times_off > 1 + self._bursts // 10:  # At first, samples were lost. Now it is the period that is wrong.
            self.period_s, self._bursts = max((first_s - self.time_s) / count, TIGHT_S), 2
        if is_off:
            self.time_s = first_s
            return
        # Two bursts that have run into each other begin far too early, and must not pull the line with them.
        error_s = min(max(first_s - expected_s, -3 * self._scatter_s), 3 * self._scatter_s)
        k = self._bursts = min(self._bursts + 1, _REMEMBERED_BURSTS)
        self._scatter_s = max(self._scatter_s + (abs(error_s) - self._scatter_s) / k, 0.1 * self.period_s)
        self._size += (count - self._size) / k
        self.time_s = expected_s + error_s * 2 * (2 * k - 1) / (k * (k + 1))
        self.period_s = max(self.period_s + error_s / max(self._size, count) * 6 / (k * (k + 1)), TIGHT_S)


class Bursts:
    """Gives back each sample at once while the stamps are even, and otherwise each burst when the next begins."""

    def __init__(self, recent: RecentSamples, findings: Findings) -> None:
        self._recent, self._findings = recent, findings
        self._burst: list[Row] = []
        self._line: _Line | None = None
        self._tight_steps = self._looked_at = 0
        self._is_unsure = False  # whether what is being spread may yet prove to be losses

    @property
    def is_spreading(self) -> bool:
        return self._line is not None or self._tight_steps >= 2

    def add(self, row: Row, step_s: float, is_uneven: bool, given_until_s: float) -> list[Row]:
        """`step_s` is the time since the sample before, which is the newest of the recent ones."""
        rows = []
        if self._burst:
            within_s = TIGHT_S if self._line is None else max(_WITHIN * self._line.period_s, TIGHT_S)
            is_long = len(self._burst) >= _LARGEST_BURST or row[0] - self._burst[0][0] > _LONGEST_BURST_S
            rows = self.flush(given_until_s) if step_s >= within_s or is_long else []
        # A look is costly. Only the first are urgent, since bursts that are there at all are there from the start.
        is_urgent = self._line is None and self._recent.count < 2 * _KEPT_SAMPLES
        wait = _SAMPLES_PER_LOOK if is_urgent or self._is_unsure else 4 * _KEPT_SAMPLES
        is_due = is_uneven and self._recent.count >= self._looked_at + wait
        if is_due and self._tight_steps < 2 and not self._burst:
            self._look()
        if self.is_spreading:
            self._burst.append(row)
        elif step_s < TIGHT_S:
            self._tight_steps += 1
        elif row[0] >= (rows[-1][0] if rows else given_until_s) + TIGHT_S:
            rows.append(row)
        return rows

    def flush(self, given_until_s: float) -> list[Row]:
        """The burst that is held, spread evenly over the time since the last sample that was given out."""
        burst, self._burst = self._burst, []
        if not burst:
            return []
        first_s, last_s, count = burst[0][0], burst[-1][0], len(burst)
        if self._line is None:
            period_s = min(max((last_s - given_until_s) / count, TIGHT_S), _LONGEST_PERIOD_S)
            self._line = _Line(last_s, period_s, 2, count)
        else:
            self._line.advance(count, first_s, last_s)
        end_s = self._line.time_s
        if last_s - first_s >= (count - 1) * self._line.period_s / 2 and count >= _LARGEST_BURST:
            self._findings.note("imu_too_fast", hertz=limits.IMU_RATE_HZ)
            end_s = last_s
        elif self._tight_steps >= 2 and last_s - first_s < (count - 1) * TIGHT_S < (last_s - given_until_s) / 1.5:
            self._findings.note("imu_bunched")
        kept = min(count, int((end_s - given_until_s) / TIGHT_S))
        step_s = min((end_s - given_until_s) / max(kept, 1), 1.5 * self._line.period_s)
        return [[end_s - (kept - 1 - k) * step_s, *burst[(k + 1) * count // kept - 1][1:]] for k in range(kept)]

    def _look(self) -> None:
        """Whether the recent samples came in bursts.

        An IMU that loses samples has pauses too. But its bursts keep to no line, or its readings jump across them.
        """
        self._looked_at, rows = self._recent.count, self._recent.rows()
        steps_s = np.diff(rows[:, 0])
        heads = 1 + np.flatnonzero(steps_s >= _WITHIN * steps_s.mean())
        if len(heads) < _FEWEST_BURSTS or len(heads) > 0.6 * len(steps_s):
            return
        changes = np.square(np.diff(rows[:, 1:4], axis=0)).sum(axis=1)
        usual = np.delete(changes, heads - 1).mean()
        if changes[heads - 1].mean() > _MOST_JUMP * usual:
            self._line, self._is_unsure = None, False
            return
        sizes, lasts = np.diff(heads, append=len(rows)), np.append(heads[1:], len(rows)) - len(rows)
        period_s, time_s = np.polyfit(lasts, rows[heads, 0], 1).tolist()
        scatter_s = np.median(np.abs(rows[heads, 0] - time_s - period_s * lasts))
        if not (TIGHT_S < period_s <= _LONGEST_PERIOD_S and scatter_s < period_s * max(0.5, 0.1 * sizes.mean())):
            return
        self._line = self._line or _Line(time_s, period_s, len(heads), float(sizes.mean()))
        # At rest, losses at a steady beat look just the same, and spreading them does no harm. So that is not told.
        self._is_unsure = sizes.std() < 1.5 and rows[:, 1:4].var(axis=0).sum() < _MOST_JUMP * usual
        if not self._is_unsure:
            self._findings.note("imu_bunched")
