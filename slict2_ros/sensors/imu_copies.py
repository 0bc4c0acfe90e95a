"""An IMU whose driver repeats the last reading under new stamps: because it polls too fast, or the sensor has hung."""

from collections import deque

import numpy as np

from ..common.findings import Findings
from .imu_bursts import RecentSamples, Row

_FROZEN_S = 0.3
_NOTABLE_COPIES, _WITHIN_S = 20, 2.0
_CHANGES_JUDGED, _LIVELY_AXES, _LEAST_CHANGE = 8, 4, 1e-5


class Copies:
    def __init__(self, recent: RecentSamples, findings: Findings) -> None:
        self._recent, self._findings = recent, findings
        self._since_s: float | None = None  # the time of the reading that is being repeated
        self._is_lively = self._is_frozen = False
        self._times_s: deque[float] = deque(maxlen=_NOTABLE_COPIES)

    @property
    def is_repeating(self) -> bool:
        return self._since_s is not None

    def is_copy(self, row: Row, last: Row) -> bool:
        """A simulated or coarse IMU truly reads the same for long. A noisy one never does."""
        if row[1:] != last[1:]:
            is_habit = len(self._times_s) == _NOTABLE_COPIES and row[0] - self._times_s[0] < _WITHIN_S
            if self.is_repeating and is_habit and not self._is_frozen:
                self._findings.note("imu_repeated")
            self._since_s, self._is_frozen = None, False
            return False
        if self._since_s is None:
            self._since_s, self._is_lively = last[0], self._has_noise()
        if self._is_lively and not self._is_frozen:
            self._times_s.append(row[0])
            if row[0] - self._since_s > _FROZEN_S:
                self._findings.note("imu_frozen")
                self._is_frozen = True
                self._times_s.clear()
        return self._is_lively

    def _has_noise(self) -> bool:
        changes = np.diff(self._recent.rows()[:, 1:], axis=0)
        changes = changes[changes.any(axis=1)][-_CHANGES_JUDGED:]
        is_changed = np.abs(changes) > _LEAST_CHANGE
        turns_back = (changes[1:] * changes[:-1] < 0).any()
        return bool(len(changes) == _CHANGES_JUDGED and is_changed.sum(axis=1).min() >= _LIVELY_AXES and turns_back)
