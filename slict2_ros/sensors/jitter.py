"""A lidar that sweeps evenly, but whose scans are stamped as they arrive, with a delay that varies.

Its point times give the length of a sweep, and one sweep follows another with no gap and no overlap. So while the stamps
say otherwise, the sweeps are counted instead. That leaves a constant error, which the estimator finds as a time offset.
"""

from collections import deque

import numpy as np

_NOTABLE_S = 0.005  # of the stamps' sigma. The estimator bears less.
_WATCHED, _EARLY = 12, 4  # steps. While they are this few, one that is uneven is enough.
_FITTED = 600  # scans, that the period is fitted to
_SIGMAS = 2.5  # Twice this is beyond chance, and so is this twice in a row.
_ROUND_S, _NEAR_SHARE = 0.05, 0.03  # Most lidars sweep at 5, 10 or 20 Hz, and the points span nearly all of that.
_LONGEST_STEP_S = 2.0


class EvenStamps:
    """Of one lidar."""

    def __init__(self) -> None:
        self._errors_s: deque[float] = deque(maxlen=_EARLY)  # of each step, from a whole number of sweeps
        self._changes_s: deque[float] = deque(maxlen=_WATCHED - 1)  # from one such error to the next
        self._ticks: deque[tuple[int, float]] = deque(maxlen=_FITTED)  # the count of sweeps, and the stamp as it came
        self._period_s = self._even_s = 0.0
        self._lead_s = self._off_s = 0.0  # by how much the stamps are ahead on average, and the last one beyond that
        self._sweeps = 1  # between two scans, which is more than one on a throttled topic
        self.sigma_s = 0.0  # of the stamps, or 0 while they are even

    @property
    def is_sure(self) -> bool:
        """Whether the stamps have been uneven for so long that no single step of a clock explains it."""
        return len(self._ticks) > 2 * _WATCHED

    def stamp_s(self, stamp_s: float, span_s: float) -> float:
        """The time that a scan with this stamp, and points that span so long, is to be given."""
        round_s = round(span_s / _ROUND_S) * _ROUND_S
        is_regular = self._period_s and abs(span_s - round_s) < _NEAR_SHARE * round_s
        if not is_regular or abs(step_s := stamp_s - self._ticks[-1][1]) > _LONGEST_STEP_S:
            return self._as_stamped(stamp_s, round_s)
        error_s = step_s - round(step_s / round_s) * round_s
        if self._errors_s:
            self._changes_s.append(abs(error_s - self._errors_s[-1]))
        self._errors_s.append(error_s)
        # A few steps may be even by chance, which is no reason to give up what many have shown.
        if (self.sigma_s if self.is_sure else self._unevenness_s()) < _NOTABLE_S / (2 if self.sigma_s else 1):
            self._sweeps = max(round(step_s / round_s), 1)
            return self._as_stamped(stamp_s, round_s)

        sweeps = self._sweeps_until(stamp_s)
        self._even_s += sweeps * self._period_s
        self._ticks.append((self._ticks[-1][0] + sweeps, stamp_s))
        self._lead_s += (stamp_s - self._even_s - self._lead_s) / min(len(self._ticks), 4 * _WATCHED)
        if len(self._ticks) < _WATCHED:
            self.sigma_s = round_s / 3  # It is not known yet.
        else:
            self._fit(round_s)
        return self._even_s

    def _unevenness_s(self) -> float:
        """A clock at the wrong rate makes all steps wrong alike, which is another fault."""
        if len(self._changes_s) < _EARLY:
            return max(map(abs, self._errors_s))
        return sorted(self._changes_s)[(len(self._changes_s) - 1) // 2] * 0.6

    def _as_stamped(self, stamp_s: float, period_s: float) -> float:
        self._ticks.clear()
        self._ticks.append((0, stamp_s))
        self._period_s, self._even_s = period_s, stamp_s
        self._lead_s = self._off_s = self.sigma_s = 0.0
        return stamp_s

    def _sweeps_until(self, stamp_s: float) -> int:
        """As many as usual, unless the stamps clearly show that a scan was lost."""
        off_s, before_s = stamp_s - self._lead_s - self._even_s - self._sweeps * self._period_s, self._off_s
        least_s = _SIGMAS * (self.sigma_s or self._period_s / 3)
        is_sure = abs(off_s) > 2 * least_s or (off_s * before_s > 0 and min(abs(off_s), abs(before_s)) > least_s)
        lost = round(off_s / self._period_s) if is_sure else 0
        self._off_s = off_s - lost * self._period_s
        return self._sweeps + lost

    def _fit(self, round_s: float) -> None:
        """The round period is kept until the stamps clearly show another."""
        ticks = np.array(self._ticks)
        counts, stamps_s = (ticks - ticks.mean(axis=0)).T
        period_s = float(counts @ stamps_s / max(counts @ counts, 1.0))
        self.sigma_s = float(np.std(stamps_s - period_s * counts))
        is_other = (period_s - round_s) ** 2 * (counts @ counts) > (2 * _SIGMAS * self.sigma_s) ** 2
        if (is_other or self._period_s != round_s) and abs(period_s - round_s) < _NEAR_SHARE * round_s:
            self._period_s = period_s
