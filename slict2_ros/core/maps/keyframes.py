"""Which poses add their cloud to the map."""

import math

import numpy as np

from ...common.arrays import Array
from ..kernels.jit import kernel

_REMEMBERED = 4096  # An older keyframe is far away, and forgetting one at worst adds the same view twice.


class Keyframes:
    def __init__(self, distance_m: float, angle_deg: float) -> None:
        self._distance_m = distance_m
        self._least_trace = 1 + 2 * math.cos(math.radians(angle_deg))
        self._poses = np.empty((_REMEMBERED, 3, 4))
        self._numbers = np.empty(_REMEMBERED, np.int64)  # among the map's keyframes, of all lidars
        self.count = 0

    def is_new(self, pose: Array, stale_until: int) -> bool:
        """Whether no keyframe is near this T_world_imu in both position and attitude. Stale ones do not count."""
        known = self._poses[: min(self.count, _REMEMBERED)]
        return not _any_alike(known, self._numbers, stale_until, pose, self._distance_m, self._least_trace)

    def add(self, pose: Array, number: int) -> None:
        self._numbers[self.count % _REMEMBERED] = number
        self._poses[self.count % _REMEMBERED] = pose[:3]
        self.count += 1


@kernel
def _any_alike(
    poses: Array, numbers: Array, stale_until: int, pose: Array, distance_m: float, least_trace: float
) -> bool:
    for k in range(len(poses)):
        distance2 = trace = 0.0
        for a in range(3):
            distance2 += (poses[k, a, 3] - pose[a, 3]) ** 2
        if distance2 < distance_m**2 and numbers[k] > stale_until:
            for a in range(3):
                for b in range(3):
                    trace += poses[k, a, b] * pose[a, b]
            if trace > least_trace:
                return True
    return False
