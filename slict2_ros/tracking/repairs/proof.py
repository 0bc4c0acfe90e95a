"""Which of the IMU's axes the past has proved. A unit, a sign or a scale holds for a whole recording.

So no patch of it, however rough, may change one that has been put to the test and has fitted.
"""

import numpy as np

from ...common.arrays import Array
from ..calibration import Calibration
from ..record import Record
from .schedule import PROVEN_AFTER

# The summed squares of turn rate (rad^2/s) and of acceleration (m^2/s^3), in which a wrong factor would have shown.
_ENOUGH = np.repeat((0.1, 1.0), 3)


class Proof:
    def __init__(self) -> None:
        self._summed = np.zeros(6)
        self._on_trial: list[Record] = []

    @property
    def axes(self) -> Array:
        """(6,) bool: the gyro's, then the accelerometer's."""
        return np.asarray(self._summed > _ENOUGH)

    def note(self, record: Record) -> None:
        """A fault takes a while to show, so a stretch counts only once as many sound scans have followed it."""
        if record.fits_poorly or record.is_strained:
            self._on_trial.clear()
        elif record.lidar == 0:
            self._on_trial.append(record)
        if len(self._on_trial) == 2 * PROVEN_AFTER:
            steps, self._on_trial = (
                [each.step for each in self._on_trial[: PROVEN_AFTER + 1]],
                self._on_trial[PROVEN_AFTER:],
            )
            R_own_imu, rates, velocities = (np.array([step.state[k] for step in steps]) for k in (0, 2, 3))
            elapsed_s = np.diff([step.time_s for step in steps]).clip(min=0.01)[:, None]
            accelerations = np.einsum("nij,ni->nj", R_own_imu[1:], np.diff(velocities, axis=0) / elapsed_s)
            self._summed += (np.hstack((rates[1:], accelerations)) ** 2 * elapsed_s).sum(axis=0)


def contradicts(proven_axes: Array, old: Calibration, new: Calibration) -> bool:
    """Whether the change would have spoilt scans that fitted."""
    gyro = np.not_equal(old.units.gyro_scale, new.units.gyro_scale) | (old.units.gyro != new.units.gyro)
    accel = np.not_equal(old.units.accel_scale, new.units.accel_scale) | (old.cloud_scales != new.cloud_scales)
    return bool((proven_axes & np.append(gyro, accel)).any())
