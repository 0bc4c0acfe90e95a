"""Following a time offset that drifts or steps.

The estimator takes an offset to be constant, and after a few seconds knows it too well to move it. So each scan's pull
on it is watched. While the pulls go one way, further than chance allows, the offset is moved after them. A clock that
keeps time is never touched. See "Clocks that change" in docs/mathematics.md.
"""

_KEPT = 0.9  # of the sums, from one scan to the next
_LEAST_SIGMAS, _LEAST_PULL_S = 15.0, 0.0012  # Sound clocks reach 4 sigmas, and stamps that jitter 11.
_KNOWN_S = 0.0004  # With a larger sigma, the offset is still being found, and moves by itself.
_FOLLOWING_SCANS = 2.5  # The offset moves as if it rested on this many.
_LARGEST_MOVE_S = 0.003  # for each scan


class ClockChange:
    """For one lidar."""

    def __init__(self, offset_s: float) -> None:
        self._offset_s, self._information = offset_s, 0.0
        self._pull = self._gained = 0.0  # fading sums, of what the scans asked of the offset and of their information
        self.is_under_way = False

    def move_s(self, offset_s: float, variance: float) -> float:
        """Takes the estimate after each of the lidar's scans. Returns by how much more the clock has changed."""
        pull, move_s = (offset_s - self._offset_s) / variance, 0.0
        if self._information:
            self._pull = _KEPT * self._pull + pull
            self._gained = _KEPT * self._gained + 1 / variance - self._information
        self.is_under_way = (
            variance < _KNOWN_S**2
            and self._gained > 0
            and abs(self._pull) > _LEAST_PULL_S * self._gained
            and self._pull**2 > _LEAST_SIGMAS**2 * self._gained
        )
        if self.is_under_way:
            recent_variance = 1 / (_FOLLOWING_SCANS * (1 - _KEPT) * self._gained)
            move_s = min(max(pull * max(recent_variance - variance, 0.0), -_LARGEST_MOVE_S), _LARGEST_MOVE_S)
        self._offset_s, self._information = offset_s + move_s, 1 / variance
        return move_s
