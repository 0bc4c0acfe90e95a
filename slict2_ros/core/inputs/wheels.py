"""What a robot's wheels report."""

from typing import NamedTuple

from ...common.arrays import Array

# A reading is a row: its time, the velocity along the base's own axes, and the variance that its driver states or 0.
TIME, VELOCITY, VARIANCE, COLUMNS = 0, slice(1, 4), 4, 5


class WheelReadings(NamedTuple):
    rows: Array  # in the order of time, on the IMU's clock
    T_imu_base: Array  # of the frame whose velocity they give

    def between(self, after_s: float, until_s: float) -> "WheelReadings":
        first, stop = self.rows[:, TIME].searchsorted((after_s, until_s), "right").tolist()
        return WheelReadings(self.rows[first:stop], self.T_imu_base)
