"""A lidar that sweeps evenly, but whose scans are stamped as they arrive, with a delay that varies.

Its point times give the length of a sweep, and one sweep follows another with no gap and no overlap. So while the stamps
say otherwise, the sweeps are counted instead. That leaves a constant error, which the estimator finds as a time offset.
"""

import statistics
from collections import deque

import numpy as np

_NOTABLE_S = 0.005  # of a step's error. The estimator bears less.
_WATCHED, _EARLY = 12, 4  # steps. While they are this few, one that is uneven is enough.
_FITTED, _FIT_EVERY = 600, 10  # scans, that the period is fitted to
_SIGMAS = 3.5
_ROUND_S, _NEAR_SHARE = 0.05, 0.03  # Most lidars sweep at 5, 10 or 20 Hz, and the points span nearly all of that.


class EvenStamps:
    """Of one lidar."""

    def __init__(self) -> None:
        self._errors_s: deque[float] = deque(maxlen=_WATCHED)  # of each step, from a whole number of sweeps
        self._ticks: deque[tuple[int, float]] = deque(maxlen=_FITTED)  # the count of sweeps, and the stamp as it came
        self._period_s = self._even_s = self._lead_s = 0.0  # The last is what the stamps are ahead by, on average.
        self._sweeps = 1  # between two scans, which is more than one on a throttled topic
        self.sigma_s = 0.0  # of the stamps, or 0 while they are even

    @property
    def is_sure(self) -> bool:
        """Whether the stamps have been uneven for so long that no single step of a clock explains it."""
        return len(self._ticks) > 2 * _WATCHED

    def stamp_s(self, stamp_s: float, span_s: float) -> float:
        """The time that a scan with this stamp, and points that span so long, is to be given."""
        round_s = round(span_s / _ROUND_S) * _ROUND_S
        if (
            not self._ticks
            or not abs(span_s - round_s) < _NEAR_SHARE * round_s
            or not -1 < stamp_s - self._ticks[-1][1] < 2
        ):
            return self._restart(stamp_s, round_s, 0)
        count, last_s = self._ticks[-1]
        sweeps = round((stamp_s - last_s) / round_s)
        self._errors_s.append(abs(stamp_s - last_s - sweeps * round_s))
        is_early = len(self._errors_s) <= _EARLY
        if (max if is_early else statistics.median_low)(self._errors_s) < _NOTABLE_S / (2 if self.sigma_s else 1):
            self._sweeps = max(sweeps, 1)
            return self._restart(stamp_s, round_s, count + sweeps)

        self.sigma_s = statistics.mean(self._errors_s) if len(self._ticks) < _WATCHED else self.sigma_s
        off_s = stamp_s - self._lead_s - self._even_s - self._sweeps * self._period_s
        is_sure = abs(off_s) > _SIGMAS * max(self.sigma_s, round_s / 3 * (len(self._ticks) < _WATCHED))
        sweeps = self._sweeps + is_sure * round(off_s / self._period_s)
        self._even_s += sweeps * self._period_s
        self._ticks.append((count + sweeps, stamp_s))
        self._lead_s += (stamp_s - self._even_s - self._lead_s) / min(len(self._ticks), _WATCHED)
        if len(self._ticks) >= _WATCHED and self._ticks[-1][0] % _FIT_EVERY < self._sweeps:
            self._fit(round_s)
        return self._even_s

    def _restart(self, stamp_s: float, period_s: float, count: int) -> float:
        self._ticks.clear()
        self._ticks.append((count, stamp_s))
        self._period_s, self._even_s, self._lead_s, self.sigma_s = period_s, stamp_s, 0.0, 0.0
        return stamp_s

    def _fit(self, round_s: float) -> None:
        """The round period is kept until the stamps clearly show another."""
        counts, stamps_s = (np.array(self._ticks) - np.mean(self._ticks, axis=0)).T
        period_s = counts @ stamps_s / max(counts @ counts, 1.0)
        self.sigma_s = float(np.std(stamps_s - period_s * counts))
        is_other = (period_s - round_s) ** 2 * (counts @ counts) > (_SIGMAS * self.sigma_s) ** 2
        self._period_s = float(period_s) if is_other or self._period_s != round_s else round_s
