"""The clock that poses are stamped on: the IMU's or the first lidar's.

Everything is estimated at the times of the gyro's stamps, which are later than the motion by its filter's delay.
"""

from ..sensors.clocks import Epoch, imu_delay_in, means_stamp_at_end
from ..sensors.scans import Scan
from .record import Record


class OutputClock:
    def __init__(self, epoch: Epoch, is_lidars: bool, imu_delay_s: float | None) -> None:
        """Without a delay, that is taken from the first lidar's time offset."""
        self._epoch, self._is_lidars, self._imu_delay_s = epoch, is_lidars, imu_delay_s
        self._span_s, self._shift_ns = 0.0, 0  # of the first lidar's scans

    def note(self, scan: Scan) -> None:
        if scan.cloud.lidar == 0:
            self._span_s, self._shift_ns = max(self._span_s, scan.cloud.end_s - scan.cloud.start_s), scan.shift_ns

    def hold_imu_delay(self, delay_s: float) -> None:
        """The time offset has changed, which a filter's delay cannot. So the one no longer shows the other."""
        if self._imu_delay_s is None:
            self._imu_delay_s = delay_s

    def behind_s(self, record: Record) -> float:
        """How far this clock is behind the gyro's stamps, by the record's estimate of the time offset.

        A stamp at the scan's end looks like an offset of one period, but is no difference between the clocks.
        """
        return self._offset_s(record) if self._is_lidars else self.imu_delay_s(record)

    def imu_delay_s(self, record: Record) -> float:
        return imu_delay_in(self._offset_s(record)) if self._imu_delay_s is None else self._imu_delay_s

    def stamp_ns(self, time_s: float, record: Record) -> int:
        """Of a time on the IMU's clock that is near the record's."""
        stamp_ns = self._epoch.stamp_ns(time_s - self.behind_s(record))
        if not self._is_lidars:
            return stamp_ns
        return stamp_ns - (record.scan.shift_ns if record.lidar == 0 else self._shift_ns)

    def _offset_s(self, record: Record) -> float:
        stamps_end = means_stamp_at_end(record.calibration.time_offsets_s[0], self._span_s)
        return record.time_offset_s(0) + self._span_s * stamps_end
