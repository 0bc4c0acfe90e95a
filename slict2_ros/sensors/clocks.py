"""Clocks: the run's own seconds, and putting a lidar on the IMU's clock when the two are seconds or years apart.

Such clocks are aligned by when their messages arrive. That leaves the transport's delay, which the estimator finds as
a time offset.
"""

import math

from ..common.findings import Findings
from .scans import Arrival, RawScan

APART_NS = 10**9  # A smaller offset is found from the motion.
_RESEND_NS = 8 * 10**9  # Reliable DDS can take seconds to send a lost sample again.
_AGREEING_NS = 3 * 10**8
_BACK_NS = 5 * 10**8
_SCANS_TO_BELIEVE = 3
_MOST_HELD = 8
_LONGEST_DELAY_S = 0.018  # Up to two thirds of this, the whole offset counts as delay.


def means_stamp_at_end(offset_s: float, period_s: float) -> bool:
    """Whether a time offset is about one period early, as it is for a lidar that stamps the end of its scans."""
    return abs(offset_s + period_s) < 0.15 * period_s


def imu_delay_in(offset_s: float) -> float:
    """The part of a time offset that is taken to be the delay of the gyro's filter, and no difference of the clocks.

    The data cannot tell them apart. But nearly every IMU is late by some milliseconds, and clocks that agree so
    closely are nearly always synchronised. The share fades to none, so that stamps never jump as an offset converges.
    """
    return max(min(offset_s, 2 * (_LONGEST_DELAY_S - offset_s)), 0.0)


class Epoch:
    """Inside, time is float seconds since the whole second of the first stamp, which keeps it exact to nanoseconds."""

    def __init__(self) -> None:
        self._ns: int | None = None

    def origin_ns(self, first_stamp_ns: int) -> int:
        """The first call's stamp decides it."""
        if self._ns is None:
            self._ns = first_stamp_ns // 10**9 * 10**9
        return self._ns

    def stamp_ns(self, time_s: float) -> int:
        return (self._ns or 0) + round(time_s * 1e9)


class ImuClock:
    """What the IMU's clock shows when a message arrives."""

    def __init__(self) -> None:
        self.samples = 0
        self.earliest_ns: float = math.inf
        self._stamp_ns = self._arrival_ns = 0
        self._steady_ns: float = math.inf  # the newest stamp that was near the one before it

    def tick(self, stamp_ns: int, arrival_ns: int) -> None:
        if self.samples == 1 or abs(stamp_ns - self._stamp_ns) < APART_NS:  # One stray stamp does not count.
            # When the host's date is set, a lidar on a clock of its own is left behind, and must be aligned again.
            has_jumped = stamp_ns > self._steady_ns + _RESEND_NS
            self.earliest_ns, self._steady_ns = stamp_ns if has_jumped else min(self.earliest_ns, stamp_ns), stamp_ns
        self.samples += 1
        self._stamp_ns, self._arrival_ns = stamp_ns, arrival_ns

    def at(self, arrival_ns: int) -> int:
        return self._stamp_ns + min(max(arrival_ns - self._arrival_ns, 0), 10**8)


class LidarClock:
    """Holds back scans whose stamps disagree with the IMU's clock, until the next few show whether
    the clocks differ.
    """

    def __init__(self, name: str, offset_is_fixed: bool, imu: ImuClock, findings: Findings) -> None:
        self._name, self._offset_is_fixed, self._imu, self._findings = name, offset_is_fixed, imu, findings
        self.shift_ns = 0
        self._held: list[RawScan] = []
        self._lags_ns: list[int] = []
        self._samples = self._held_end_ns = 0
        self._newest_ns: float = -math.inf

    def add(self, scan: RawScan, end_ns: int, arrival_ns: int) -> list[RawScan]:
        """The scans that may go on now, with `shift_ns` added to their stamps."""
        imu, now_ns = self._imu, self._imu.at(arrival_ns)
        imu_runs, self._samples = imu.samples > max(self._samples, 1), imu.samples
        scan.arrival = Arrival(arrival_ns / 1e9, now_ns / 1e9) if imu_runs else None
        self._held.append(scan)
        self._held_end_ns = end_ns
        if released := self.release_if_plausible(now_ns):
            return released
        if imu_runs and not self._is_plausible(now_ns):
            self._lags_ns = [*self._lags_ns[1 - _SCANS_TO_BELIEVE :], now_ns - end_ns]
        if len(self._lags_ns) == _SCANS_TO_BELIEVE and max(self._lags_ns) - min(self._lags_ns) < _AGREEING_NS:
            self._realign(min(self._lags_ns))
            return self.release()
        return [self._held.pop(0)] if len(self._held) > _MOST_HELD else []

    def release_if_plausible(self, now_ns: int) -> list[RawScan]:
        """The held scans, if the newest of them agrees with the IMU's clock, which now shows `now_ns`."""
        if not (self._held and self._is_plausible(now_ns) and self._held_end_ns > self._newest_ns - _BACK_NS):
            return []
        self._newest_ns = self._held_end_ns
        return self.release()

    def _is_plausible(self, now_ns: int) -> bool:
        """A scan may be any amount late.

        It may be further ahead once the clocks have agreed, since the IMU can be late too.
        """
        ahead_ns = APART_NS if self._newest_ns == -math.inf else _RESEND_NS
        return self._imu.earliest_ns - APART_NS <= self._held_end_ns + self.shift_ns <= now_ns + ahead_ns

    def release(self) -> list[RawScan]:
        held, self._held, self._lags_ns = self._held, [], []
        return held

    def restart(self) -> None:
        self._newest_ns = -math.inf

    def _realign(self, lag_ns: int) -> None:
        self.restart()
        if self._offset_is_fixed:
            self._findings.note(
                "setting_questioned", name=f"{self._name}_time_offset_s", value=f"a value {lag_ns / 1e9:+.2f} s from it"
            )
        else:
            self.shift_ns = lag_ns
            self._findings.note("clocks_differ", lidar=self._name, seconds=lag_ns / 1e9)
