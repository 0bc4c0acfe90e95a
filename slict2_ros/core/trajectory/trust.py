"""How far the IMU is trusted, learnt from how well it predicts what the lidar then sees.

The samples' own roughness shows nothing of a filtered IMU's errors. The lidar's corrections do: if the IMU is trusted
too much they fall short, and the next ones go the same way; if too little they overshoot, and the next ones go back.
So each noise density rises while corrections agree with those before them. Likewise a bias is let
walk faster while it moves further than its walk allows. See "The IMU" in docs/mathematics.md.
"""

import math
from collections import deque

import numpy as np

from ...common.arrays import Array, Vector
from ..kernels.jit import kernel

# The gyro's density in rad/s/sqrt(Hz), then the accelerometer's in m/s^2/sqrt(Hz). Trust has to be earned.
# The accelerometer's floor is high because errors that last for seconds show in no run of corrections, and bend the map.
_FIRST, _LEAST, _MOST = (5e-4, 0.035), (5e-5, 0.01), (5e-3, 0.05)
_USUAL_AGREEMENTS = (0.3, 0.6)  # The map's own errors last for several scans too, those of position longest.
_RATE = 0.08  # of a density's logarithm, for each scan
_PAST_KEPT, _POWER_KEPT = 0.6, 0.9  # from one scan to the next
_MOVE_MEMORY_S, _MOST_MOVE_SIGMAS, _MOST_WALK_GAIN = 3.0, 2.5, 50.0
# A bias drifts if it has gone on the same way by this much (rad/s, m/s^2) from each look to the next.
_NOTABLE_MOVES, _STEPS_PER_LOOK, _LOOKS = (0.002, 0.04), 50, 4


class Trust:
    def __init__(self, densities: tuple[float, float] = _FIRST) -> None:
        self._past, self._power = np.zeros(6), np.zeros(6)  # of the corrections, along each axis
        self.densities = densities
        self._moves = np.zeros((4, 6))  # of the biases: see `_moved_sigmas`
        self._steps, self._looks = 0, deque[Array](maxlen=_LOOKS)
        self.biases_drift = (False, False)
        self.walk_gains = (1.0, 1.0)  # on the gyro's bias walk and the accelerometer's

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

    def follow_biases(self, global_states: Array, covariance: Array, walked: Array, elapsed_s: float) -> None:
        """Takes each step's, and the variances that the walk has added since the last."""
        moved = _moved_sigmas(global_states, covariance, walked, math.exp(-elapsed_s / _MOVE_MEMORY_S), self._moves)
        self.walk_gains = _next_gain(self.walk_gains[0], moved[0]), _next_gain(self.walk_gains[1], moved[1])
        self._steps += 1
        if self._steps % _STEPS_PER_LOOK == 0:
            self._looks.append(global_states[:6].reshape(2, 3))
            moves = np.diff(self._looks, axis=0)
            onward = (moves * moves.sum(axis=0)).sum(axis=2) / (np.linalg.norm(moves.sum(axis=0), axis=1) + 1e-12)
            gyro, accel = ((onward > _NOTABLE_MOVES).sum(axis=0) == _LOOKS - 1).tolist()
            self.biases_drift = gyro, accel


def _next_gain(gain: float, moved_sigmas: float) -> float:
    gain *= math.exp(_RATE * min(moved_sigmas - _MOST_MOVE_SIGMAS, 2.0))
    return 1.0 if gain < 1 else min(gain, _MOST_WALK_GAIN)


@kernel
def _moved_sigmas(
    global_states: Array, covariance: Array, walked: Array, kept: float, moves: Array
) -> tuple[float, float]:
    """How far each sensor's bias has lately moved, in the sigmas that the window expects of that.

    The rows of `moves` are the last values and their variances, and then fading sums of the changes of both. An
    estimate is expected to move by as much as its variance has fallen.
    """
    for c in range(6):
        variance = covariance[len(covariance) - len(global_states) + c, len(covariance) - len(global_states) + c]
        if moves[1, c] > 0:
            moves[2, c] = kept * moves[2, c] + global_states[c] - moves[0, c]
            moves[3, c] = kept**2 * moves[3, c] + max(moves[1, c] - variance, 0.0) + walked[c]
        moves[0, c], moves[1, c] = global_states[c], variance
    gyro = accel = 0.0
    for c in range(3):
        gyro, accel = (
            gyro + moves[2, c] ** 2 / (moves[3, c] + 1e-30),
            accel + moves[2, 3 + c] ** 2 / (moves[3, 3 + c] + 1e-30),
        )
    return math.sqrt(gyro / 3), math.sqrt(accel / 3)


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
