"""How far back the map may be believed.

Odometry drifts, so a place that was mapped long ago no longer lies where the scans now put it. Matching it would jerk
the pose, or lose it. So a part of the map is stale once the drift since it was last seen is more than a surfel's gate
forgives. Indoors, where drift is small, that takes very long. Tying old and new together is loop closure's job.
"""

from collections import deque

import numpy as np

from ...common.arrays import Array, Vector
from ..trajectory.uncertainty import drifted, position_variance

_MOST_DRIFT_M = 0.04  # one sigma
_FEWEST_KEYFRAMES = 30  # These are believed whatever the drift, since there is nothing newer.
_NO_DRIFT = np.zeros((6, 6))


class Horizon:
    """Counts a map's keyframes, from 1."""

    def __init__(self) -> None:
        self._drifts: deque[Array] = deque()  # that each keyframe since the horizon has added
        self._total = np.zeros((6, 6))
        self.newest = 0
        self.stale_until = 0  # What no later keyframe has seen is stale.

    def count_keyframe(self) -> int:
        """Its number."""
        self.newest += 1
        return self.newest

    def note_drift(self, covariance: Array, position: Vector) -> None:
        """Once for each keyframe, with its pose's covariance in the window."""
        self._drifts.append(drifted(_NO_DRIFT, covariance, position))
        self._total += self._drifts[-1]
        while len(self._drifts) > _FEWEST_KEYFRAMES and position_variance(self._total, position) > _MOST_DRIFT_M**2:
            self._total -= self._drifts.popleft()
            self.stale_until += 1
