"""IMU readings in SI units, with what is wrong in their values marked or removed."""

import math
import statistics
from collections import defaultdict
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from ..common.findings import Findings
from ..core.trajectory.global_states import GRAVITY_M_S2
from ..core.trajectory.imu import extremes
from ..parameters.scale import UNSCALED, Factors

GYRO_SCALES = {"rad/s": 1.0, "deg/s": math.pi / 180}
ACCEL_SCALES = {"m/s^2": 1.0, "g": GRAVITY_M_S2}
_SPIKE_RAD_S, _SPIKE_M_S2 = 6.0, 120.0
_SLOW_HZ = 40.0
_GAP_S, _LONG_GAP_S = 0.08, 0.4
_SATURATED_SIGMA_RAD_S = 1.0


class ImuUnits(NamedTuple):
    gyro: str = "rad/s"
    accel: str = "m/s^2"
    gyro_scale: Factors = UNSCALED  # on top of the unit
    accel_scale: Factors = UNSCALED

    def to_si(self, raw: Array) -> Array:
        """(n, 7) rows of time, gyro and accelerometer, as (n, 8) rows of a bundle."""
        rows = np.zeros((len(raw), 8))
        rows[:, :7] = raw
        if self.gyro != "rad/s" or self.gyro_scale != UNSCALED:
            rows[:, 1:4] *= np.multiply(GYRO_SCALES[self.gyro], self.gyro_scale)
        if self.accel != "m/s^2" or self.accel_scale != UNSCALED:
            rows[:, 4:7] *= np.multiply(ACCEL_SCALES[self.accel], self.accel_scale)
        return rows


class ImuReadings:
    """Finds gaps, spikes and saturation. Samples may pass through it many times, and are reported only the first."""

    def __init__(self, findings: Findings) -> None:
        self._findings = findings
        self._is_replay = False
        self._seen_until_s = -math.inf
        self._period_s = math.inf
        self._fastest: defaultdict[ImuUnits, float] = defaultdict(float)
        self._jumped_at_s = -math.inf
        self._untold_gap_s = 0.0  # A long one is told a scan late, in case the lidar has the same.

    def expect_jump(self, at_s: float) -> None:
        """The gap that begins at this time is the clock's, and has been told as that."""
        self._jumped_at_s, self._untold_gap_s = at_s, 0.0

    def convert(self, raw: Array, known: int, units: ImuUnits) -> Array:
        """Rows for a bundle from raw[known:]. The rows before them are context."""
        self._is_replay = raw[-1, 0] <= self._seen_until_s
        self._seen_until_s = max(self._seen_until_s, raw[-1, 0])
        if self._untold_gap_s and not self._is_replay:
            self._note("imu_gap", seconds=self._untold_gap_s)
            self._untold_gap_s = 0.0
        rows = units.to_si(raw)
        if len(rows) < 2 or known == len(rows):
            return rows[known:]
        longest_s, gyro_jump, accel_jump, fastest = extremes(rows, known)
        if longest_s > _GAP_S or self._period_s == math.inf:
            self._check_rate(rows[:, 0].tolist(), longest_s)
        if fastest >= max(self._fastest[units], 1.0):
            self._mark_saturation(rows, fastest)
        if gyro_jump > _SPIKE_RAD_S or accel_jump > _SPIKE_M_S2:
            return self._without_spikes(rows, known)
        self._fastest[units] = max(self._fastest[units], fastest)
        return rows[known:]

    def _note(self, code: str, count: int = 1, **values: object) -> None:
        if not self._is_replay:
            self._findings.note(code, count, **values)

    def _check_rate(self, times_s: list[float], longest_s: float) -> None:
        self._period_s = min(self._period_s, statistics.median(later - earlier for earlier, later in pairwise(times_s)))
        if self._period_s > 1 / _SLOW_HZ:
            self._note("imu_slow", hertz=1 / self._period_s)
        if longest_s > max(_GAP_S, 3.5 * self._period_s) and times_s[0] > self._jumped_at_s:
            if longest_s < _LONG_GAP_S:
                self._note("imu_gap", seconds=longest_s)
            elif not self._is_replay:
                self._untold_gap_s = longest_s

    def _mark_saturation(self, rows: Array, fastest: float) -> None:
        """Raise the sigma of samples in which an axis is stuck at the largest value so far, while
        the others still change.
        """
        at_limit = np.abs(rows[:, 1:4]) == fastest
        changing = (rows[1:, 1:4] != rows[:-1, 1:4]).any(axis=1)
        if ((at_limit[2:] & at_limit[1:-1] & at_limit[:-2]).any(axis=1) & changing[1:]).any():
            rows[at_limit.any(axis=1), 7] = _SATURATED_SIGMA_RAD_S
            self._note("imu_saturated", limit=fastest)

    def _without_spikes(self, rows: Array, known: int) -> Array:
        off = np.abs(rows[known:, 1:7] - np.median(rows[:, 1:7], axis=0))
        usual = 6 * np.median(off, axis=0) if len(off) > 4 else 0.0
        spikes = (off > np.repeat([_SPIKE_RAD_S, _SPIKE_M_S2], 3) + usual).any(axis=1)
        if spikes.any():
            self._note("imu_absurd", int(spikes.sum()))
        kept: Array = rows[known:][~spikes]
        return kept
