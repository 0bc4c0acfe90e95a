"""What the sensors end in, and the tracker is given."""

import math
from typing import NamedTuple

import numpy as np

from ..common import limits
from ..common.arrays import Array
from ..core.inputs.cloud import Bundle, Cloud
from ..core.inputs.wheels import WheelReadings
from .imu_readings import ImuReadings, ImuUnits
from .scans import Scan

IMU_LEAD_S = 0.05  # of samples before the first scan
_REACH_S = 2 * limits.WAITING_S
_JUMP_S, _AROUND_S = 0.25, 0.5
_CONTEXT = 6  # earlier samples, against which a bundle's own are checked


class ImuHistory:
    """The recent IMU samples, as they stood at one moment. They can be cut and scaled for any calibration.

    The wheels' readings go along with them, so that a replay has those too.
    """

    def __init__(self, rows: Array, readings: ImuReadings, wheels: WheelReadings | None = None) -> None:
        self.rows = rows  # (n, 7): time, gyro and accelerometer, in the sensor's own units
        self._readings, self._wheels = readings, wheels

    def between(self, from_s: float, to_s: float) -> Array:
        """Those rows, with one more on each side."""
        first, last = self.rows[:, 0].searchsorted((from_s, to_s)).tolist()
        return self.rows[max(first - 1, 0) : last + 1]

    def only_time_jumps(self, from_s: float, to_s: float) -> bool:
        """Whether there is a gap between these times across which the motion plainly goes on, so that no time passed.

        A rig at rest would read the same after any pause, and so proves nothing.
        """
        rows = self.between(from_s - _AROUND_S, to_s + _AROUND_S)
        steps_s = np.diff(rows[:, 0])
        if len(steps_s) < 2 * _CONTEXT or steps_s.max() < _JUMP_S:
            return False
        changes = np.square(np.diff(rows[:, 1:7], axis=0))
        across, usual = changes[steps_s.argmax()], np.delete(changes, steps_s.argmax(), axis=0).mean(axis=0)
        is_telling = rows[:, 1:7].var(axis=0) > 10 * usual
        return bool(is_telling.sum() >= 2 and (across <= 16 * usual).all())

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
        end_s = cloud.end_s + offset_s
        if len(samples) and not end_s - _REACH_S < samples[0, 0] <= samples[-1, 0] < end_s + _REACH_S:
            # The estimator fills a gap with a sample for each knot. Shortening a very long gap keeps that work bounded.
            samples[:, 0] = samples[:, 0].clip(end_s - _REACH_S, end_s + _REACH_S)
            samples = samples if after_s is None else samples[samples[:, 0] > after_s]
        return Bundle(cloud, samples, self._wheels and self._wheels.between(-math.inf, end_s))


class SensorBundle(NamedTuple):
    """A scan that the IMU covers. It comes with all recent samples, because a repair replays earlier scans too."""

    scan: Scan
    imu: ImuHistory
    periods_s: tuple[float, ...]  # between each lidar's scans, or 0 where that is not yet known
    is_repeat: bool  # whether the scan was given before, and postponed
