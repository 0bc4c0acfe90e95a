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
from ..core.trajectory.imu_samples import ACCEL, ACCEL_SIGMA, COLUMNS, GYRO, GYRO_SIGMA, TIME
from ..parameters.scale import UNSCALED, Factors

GYRO_SCALES = {"rad/s": 1.0, "deg/s": math.pi / 180}
ACCEL_SCALES = {"m/s^2": 1.0, "g": GRAVITY_M_S2}
_SPIKE_RAD_S, _SPIKE_M_S2 = 6.0, 120.0
_SLOW_HZ = 40.0
_GAP_S, _LONG_GAP_S = 0.08, 0.4
_SATURATED_SIGMA_RAD_S = 1.0
_NARROWEST_RANGE_M_S2 = 1.9 * GRAVITY_M_S2  # Accelerometers end at 2 g or more.
# A step from one sample to the next is a shock beyond this size, and beyond this many usual steps.
_SHOCK_M_S2, _SHOCK_STEPS = 8.0, 12.0
_NOTABLE_SHOCK_M_S2 = 40.0  # A footfall is less.
_MISSED_SHARE, _CLIPPED_SHARE = 0.3, 0.1  # of a shock's step, and of the range: what the samples may be wrong by
_CLIPPED_REACH_S = 0.04


class ImuUnits(NamedTuple):
    gyro: str = "rad/s"
    accel: str = "m/s^2"
    gyro_scale: Factors = UNSCALED  # on top of the unit
    accel_scale: Factors = UNSCALED

    def to_si(self, raw: Array) -> Array:
        """(n, 7) rows of time, gyro and accelerometer, as rows of a bundle."""
        rows = np.zeros((len(raw), COLUMNS))
        rows[:, :7] = raw
        if self.gyro != "rad/s" or self.gyro_scale != UNSCALED:
            rows[:, 1:4] *= np.multiply(GYRO_SCALES[self.gyro], self.gyro_scale)
        if self.accel != "m/s^2" or self.accel_scale != UNSCALED:
            rows[:, 4:7] *= np.multiply(ACCEL_SCALES[self.accel], self.accel_scale)
        return rows


class ImuReadings:
    """Finds gaps, spikes, shocks and saturation. Samples may pass through it many times, and are reported only the first."""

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
        longest_s, gyro_jump, accel_jump, fastest, hardest = extremes(rows, known)
        if longest_s > _GAP_S or self._period_s == math.inf:
            self._check_rate(rows[:, 0].tolist(), longest_s)
        if fastest >= max(self._fastest[units], 1.0):
            self._mark_saturation(rows, fastest)
        if accel_jump > _SHOCK_M_S2 or hardest > _NARROWEST_RANGE_M_S2:
            self._mark_shocks(rows)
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
        at_limit = np.abs(rows[:, GYRO:ACCEL]) == fastest
        changing = (rows[1:, 1:4] != rows[:-1, 1:4]).any(axis=1)
        if ((at_limit[2:] & at_limit[1:-1] & at_limit[:-2]).any(axis=1) & changing[1:]).any():
            rows[at_limit.any(axis=1), GYRO_SIGMA] = _SATURATED_SIGMA_RAD_S
            self._note("imu_saturated", limit=fastest)

    def _mark_shocks(self, rows: Array) -> None:
        """Raise the sigma of samples that cannot follow the motion: it is too quick for them, or beyond their range.

        The steeper the way into the limit, the more has been cut off.
        """
        accel = rows[:, ACCEL:GYRO_SIGMA]
        steps, sizes = np.abs(accel[1:] - accel[:-1]).max(axis=1), np.abs(accel)
        least, limit = max(_SHOCK_M_S2, _SHOCK_STEPS * statistics.median(steps.tolist())), sizes.max()
        shocks = np.where(steps > least, steps, 0.0)
        if worst := shocks.max():
            missed = _MISSED_SHARE * shocks.clip(max=_SPIKE_M_S2)
            rows[:, ACCEL_SIGMA] = np.maximum(np.append(missed, 0.0), np.append(0.0, missed))
        at_limit = sizes == limit
        if limit > _NARROWEST_RANGE_M_S2 and ((at_limit[1:] & at_limit[:-1]).any(axis=1) & (steps > 0)).any():
            apart_s = np.abs(rows[:, TIME, None] - rows[at_limit.any(axis=1), TIME]).min(axis=1)
            rows[apart_s <= _CLIPPED_REACH_S * bool(worst), ACCEL_SIGMA] += _CLIPPED_SHARE * limit + worst
            self._note("accel_saturated", limit=limit / GRAVITY_M_S2)
        elif _NOTABLE_SHOCK_M_S2 < worst <= _SPIKE_M_S2:
            self._note("imu_shock", size=worst / GRAVITY_M_S2)

    def _without_spikes(self, rows: Array, known: int) -> Array:
        off = np.abs(rows[known:, 1:7] - np.median(rows[:, 1:7], axis=0))
        usual = 6 * np.median(off, axis=0) if len(off) > 4 else 0.0
        spikes = (off > np.repeat([_SPIKE_RAD_S, _SPIKE_M_S2], 3) + usual).any(axis=1)
        if spikes.any():
            self._note("imu_absurd", int(spikes.sum()))
        kept: Array = rows[known:][~spikes]
        return kept
