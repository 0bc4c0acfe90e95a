"""The ground under the path, and the floors of a building that it runs through."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from ..common.geometry import cell_keys
from ..core.maps.ground import STEEPEST
from ..core.maps.planes import POINT, RAY
from ..core.maps.seen_through import FARTHEST_M

_CELL_M = 0.7
_READ_EVERY, _SMOOTHED, _APPROACH = 3, 7, 12  # keyframes
_LONGEST_STRIDE_M = 5.0  # A longer one is across a gap in the data.
_HIGHEST_CARRIED_M = 2.5  # A rig that is higher above the ground is flying.
_LEVEL_M, _STOREY_M = 1.0, 2.0  # One floor's heights are within the first. Two floors are the second apart.
_LOW_SHARE, _FEWEST_RETURNS = 0.3, 3  # The ground is this far up a cell's returns, since people stand on it.
_SMALLEST_FLOOR_M = 2.5  # A path within so little is in a lift, or on a landing.


class _Returns(NamedTuple):
    """Those that lie in the path's cells, sorted by cell and then by height."""

    cells: Array
    heights_m: Array
    keyframes: Array  # that saw them


class Path:
    """Of keyframes, in a level frame."""

    def __init__(self, positions: Array, deskewed: Callable[[int], Array]) -> None:
        """`deskewed` gives a keyframe's points."""
        self._cells = cell_keys(positions[:, :2], _CELL_M)
        self._returns, lowest_m = _returns_under(self._cells, deskewed)
        clearances_m = self._clearances_m(positions[:, 2], lowest_m)
        self.feet, self.is_flying = positions - np.outer(clearances_m, (0, 0, 1)), clearances_m > _HIGHEST_CARRIED_M
        strides = np.diff(self.feet, axis=0, append=self.feet[-1:])
        # From each foot to the next.
        self.strides = strides * (np.hypot(*strides[:, :2].T) < _LONGEST_STRIDE_M)[:, None]

    def slopes(self) -> Array:
        """(n, 2): of the ground along the path, by x and y."""
        strides = self.strides + np.roll(self.strides, 1, axis=0)
        slopes = strides[:, :2] * strides[:, 2:] / (np.square(strides[:, :2]).sum(axis=1, keepdims=True) + 0.05)
        return np.asarray(slopes * (np.hypot(*slopes.T) < STEEPEST)[:, None])

    def with_approaches(self, floor: Array) -> Array:
        """The floor's keyframes, and those on the last metres of the ways to it, which see what it has of those ways."""
        near = np.unique((floor[:, None] + np.arange(-_APPROACH, _APPROACH + 1)).clip(0, len(self.feet) - 1))
        own_m, heights_m = self.feet[floor, 2], self.feet[near, 2]
        return np.asarray(near[(own_m.min() - _LEVEL_M / 2 < heights_m) & (heights_m < own_m.max() + _LEVEL_M / 2)])

    def floors(self) -> list[Array]:
        """The keyframes of each, in the order in which they were first visited."""
        floors, left = [], [np.arange(len(self.feet))]
        while left:
            own = left.pop()
            if len(upstairs := self._upstairs(own)) in (0, len(own)):
                floors.append(own)
            else:
                left += [upstairs, np.setdiff1d(own, upstairs)]
        large = [each for each in floors if np.ptp(self.feet[each, :2], axis=0).max() > _SMALLEST_FLOOR_M]
        return sorted(large or [max(floors, key=len)], key=min)

    def _clearances_m(self, heights_m: Array, lowest_m: float) -> Array:
        """Of the rig above the ground, from the returns under each keyframe. Where there are none, from those nearby."""
        cells, returns_m, seen_by = self._returns
        clearances_m = np.full(len(heights_m), np.nan)
        firsts, stops = cells.searchsorted(self._cells).tolist(), cells.searchsorted(self._cells, "right").tolist()
        for k, (first, stop) in enumerate(zip(firsts, stops, strict=True)):
            own = slice(first, stop, (stop - first) // 200 + 1)
            under_m = returns_m[own][
                (abs(heights_m[seen_by[own]] - heights_m[k]) < _LEVEL_M) & (returns_m[own] < heights_m[k])
            ]
            if len(under_m) >= _FEWEST_RETURNS:
                clearances_m[k] = heights_m[k] - under_m[int(_LOW_SHARE * len(under_m))]
        if not len(known := np.flatnonzero(np.isfinite(clearances_m))):
            return np.full(len(heights_m), lowest_m)
        windows = np.lib.stride_tricks.sliding_window_view(
            np.pad(clearances_m[known], _SMOOTHED // 2, "reflect"), _SMOOTHED
        )
        return np.asarray(np.interp(np.arange(len(heights_m)), known, np.median(windows, axis=1)))

    def _upstairs(self, own: Array) -> Array:
        """Of these keyframes, the ones that belong above the others. A hill has none, since nothing is under it."""
        (cells, returns_m, seen_by), feet_m = self._returns, self.feet[:, 2]
        is_floor = np.isin(seen_by, own) & (abs(returns_m - feet_m[seen_by]) < _LEVEL_M)
        cells, levels_m = np.append(self._cells[own], cells[is_floor]), feet_m[np.append(own, seen_by[is_floor])]
        which = np.unique(cells, return_inverse=True)[1]
        lowest_m = np.full(which.max() + 1, np.inf)
        np.minimum.at(lowest_m, which, levels_m)
        below_m, feet_m = lowest_m[which[: len(own)]], feet_m[own]
        if not (is_over := (feet_m - below_m > _STOREY_M) & ~self.is_flying[own]).any():
            return own[:0]
        # Cut above the lowest floor that has another over it, at the height that has least of the path near it.
        cuts_m = below_m[is_over].min() + np.linspace(_LEVEL_M / 2, _STOREY_M, 16)
        cut_m = cuts_m[np.exp(-np.square(cuts_m[:, None] - feet_m) / _LEVEL_M**2).sum(axis=1).argmin()]
        is_above = feet_m > cut_m
        # A stretch of the path that is as high, but over nothing, is on a hill.
        stretches = (np.diff(own, prepend=own[0]) > 1).cumsum() + (~is_above).cumsum()
        return np.asarray(own[is_above & np.isin(stretches, stretches[is_over & is_above])])


def _returns_under(path_cells: Array, deskewed: Callable[[int], Array]) -> tuple[_Returns, float]:
    """And how far below the lidar its lowest returns are, which is all that a rig at rest shows of its height."""
    known, found, depths_m = np.unique(path_cells), [(path_cells[:0], np.empty(0), np.empty(0, int))], list[float]()
    for k in range(0, len(path_cells), _READ_EVERY):
        points = deskewed(k)
        points = points[(points[:, RAY + 2] < 0) & (np.hypot(points[:, RAY], points[:, RAY + 1]) < FARTHEST_M)]
        cells = cell_keys(points[:, POINT : POINT + 2], _CELL_M)
        is_under = known[known.searchsorted(cells) % len(known)] == cells
        found.append((cells[is_under], points[is_under, POINT + 2], np.full(is_under.sum(), k)))
        if len(points) and len(depths_m) < _SMOOTHED:
            depths_m.append(-np.percentile(points[:, RAY + 2], 10))
    cells, heights_m, keyframes = map(np.concatenate, zip(*found, strict=True))
    order = np.lexsort((heights_m, cells))
    return _Returns(cells[order], heights_m[order], keyframes[order]), float(np.median(depths_m or [0.0]))
