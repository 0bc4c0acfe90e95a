"""How far the IMU is trusted, learnt from how well it predicts what the lidar then sees.

The samples' own roughness shows nothing of a filtered IMU's errors. The lidar's corrections do: if the IMU is trusted
too much they fall short, and the next ones go the same way; if too little they overshoot, and the next ones go back.
So each noise density rises while corrections agree with those before them. See "The IMU" in docs/mathematics.md.
"""

import math

import numpy as np

from ...common.arrays import Array, Vector
from ..kernels.jit import kernel

# The gyro's density in rad/s/sqrt(Hz), then the accelerometer's in m/s^2/sqrt(Hz). Trust has to be earned.
# The accelerometer's floor is high because errors that last for seconds show in no run of corrections, and bend the map.
_FIRST, _LEAST, _MOST = (5e-4, 0.035), (5e-5, 0.01), (5e-3, 0.05)
_USUAL_AGREEMENTS = (0.3, 0.6)  # The map's own errors last for several scans too, those of position longest.
_RATE = 0.08  # of a density's logarithm, for each scan
_PAST_KEPT, _POWER_KEPT = 0.6, 0.9  # from one scan to the next


class Trust:
    def __init__(self) -> None:
        self._past, self._power = np.zeros(6), np.zeros(6)  # of the corrections, along each axis
        self.densities = _FIRST

    def learn(self, turn: Vector, velocity_change: Vector) -> None:
        """From what one scan has changed of the predicted attitude and velocity, along the world's axes."""
        agreements = _agreements((*turn, *velocity_change), self._past, self._power)
        gyro, accel = (
            min(max(density * math.exp(_RATE * (agreement - usual)), least), most)
            for density, agreement, usual, least, most in zip(
                self.densities, agreements, _USUAL_AGREEMENTS, _LEAST, _MOST, strict=True
            )
        )
        self.densities = gyro, accel


@kernel
def _agreements(correction: tuple[float, ...], past: Array, power: Array) -> tuple[float, float]:
    """For each sensor, the sum of the corrections' correlations with the last few, from this one sample of them."""
    gyro = accel = 0.0
    for c in range(6):
        power[c] = _POWER_KEPT * power[c] + (1 - _POWER_KEPT) * correction[c] ** 2
        share = min(max(correction[c] * past[c] / (power[c] + 1e-30), -4.0), 4.0) / 3
        gyro, accel = gyro + share * (c < 3), accel + share * (c >= 3)
        past[c] = _PAST_KEPT * past[c] + correction[c]
    return gyro, accel
