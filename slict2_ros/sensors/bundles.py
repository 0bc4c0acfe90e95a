"""What the sensors end in, and the tracker is given."""

from typing import NamedTuple

from ..common import limits
from ..common.arrays import Array
from ..core.inputs.cloud import Bundle, Cloud
from .imu_readings import ImuReadings, ImuUnits
from .scans import Scan

IMU_LEAD_S = 0.05  # of samples before the first scan
_REACH_S = 2 * limits.WAITING_S
_CONTEXT = 6  # earlier samples, against which a bundle's own are checked


class ImuHistory:
    """The recent IMU samples, as they stood at one moment. They can be cut and scaled for any calibration."""

    def __init__(self, rows: Array, readings: ImuReadings) -> None:
        self.rows = rows  # (n, 7): time, gyro and accelerometer, in the sensor's own units
        self._readings = readings

    def between(self, from_s: float, to_s: float) -> Array:
        """Those rows, with one more on each side."""
        first, last = self.rows[:, 0].searchsorted((from_s, to_s)).tolist()
        return self.rows[max(first - 1, 0) : last + 1]

    def bundle(self, cloud: Cloud, offset_s: float, after_s: float | None, units: ImuUnits) -> Bundle:
        """For the estimator: the cloud, with the samples later than `after_s`. That is None for a first bundle."""
        times_s = self.rows[:, 0]
        stop = min(int(times_s.searchsorted(cloud.end_s + offset_s)) + 1, len(times_s))
        if after_s is None:
            first, context = max(int(times_s.searchsorted(cloud.start_s + offset_s - IMU_LEAD_S)) - 1, 0), 0
        else:
            first = int(times_s.searchsorted(after_s, "right"))
            context = min(first, _CONTEXT)
        samples = self._readings.convert(self.rows[first - context : max(stop, first)], context, units)
        if len(samples) and not cloud.end_s - _REACH_S < samples[0, 0] <= samples[-1, 0] < cloud.end_s + _REACH_S:
            # The estimator fills a gap with a sample for each knot. Shortening a very long gap keeps that work bounded.
            samples[:, 0] = samples[:, 0].clip(cloud.end_s - _REACH_S, cloud.end_s + _REACH_S)
            samples = samples if after_s is None else samples[samples[:, 0] > after_s]
        return Bundle(cloud, samples)


class SensorBundle(NamedTuple):
    """A scan that the IMU covers. It comes with all recent samples, because a repair replays earlier scans too."""

    scan: Scan
    imu: ImuHistory
    periods_s: tuple[float, ...]  # between each lidar's scans, or 0 where that is not yet known
    is_repeat: bool  # whether the scan was given before, and postponed
