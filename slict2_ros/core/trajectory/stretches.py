"""The way that the robot's base has gone, as the lidar measured it, in stretches that the wheels are compared with."""

import math
import operator
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...common.arrays import Array
from ..inputs.wheel_model import Stretch
from .spline import State, pose_of

_STRETCH_S, _ARRIVED_S = 1.0, 0.7  # A stretch is given out once its latest readings have surely come.


class _Seen(NamedTuple):
    time_s: float
    T_world_base: Array
    velocity: Array  # along the base's axes


class Stretches:
    def __init__(self) -> None:
        self._waiting: deque[Stretch] = deque()  # The last may still grow.
        self._last: _Seen | None = None

    def add(self, time_s: float, state: State, T_imu_base: Array) -> None:
        """A step that the lidar held by itself."""
        T_world_base = pose_of(state).dot(T_imu_base)
        before, self._last = self._last, _Seen(time_s, T_world_base, np.dot(state[3], T_world_base[:3, :3]))
        if before is None or not 0 < time_s - before.time_s <= _STRETCH_S:
            return
        new = _between(before, self._last)
        if self._waiting and (last := self._waiting[-1]).to_s == new.from_s < last.from_s + _STRETCH_S:
            self._waiting[-1] = Stretch(last.from_s, new.to_s, *map(operator.add, last[2:], new[2:]))
        else:
            self._waiting.append(new)

    def interrupt(self) -> None:
        """For any other step."""
        self._last = None

    def take(self, now_s: float) -> Iterator[Stretch]:
        while self._waiting and self._waiting[0].to_s < now_s - _ARRIVED_S:
            if (stretch := self._waiting.popleft()).to_s - stretch.from_s > _STRETCH_S / 2:
                yield stretch


def _between(before: _Seen, after: _Seen) -> Stretch:
    """The way is taken along the axes that the base had halfway."""
    then, now = before.T_world_base[:3], after.T_world_base[:3]
    axes = then[:, :3] + now[:, :3]
    way_m = (now[:, 3] - then[:, 3]).dot(axes) / np.square(axes).sum(axis=0) ** 0.5
    turn_rad = math.atan2(then[:, 1].dot(now[:, 0]), then[:, 0].dot(now[:, 0]))
    return Stretch(before.time_s, after.time_s, way_m, turn_rad, after.velocity - before.velocity)
