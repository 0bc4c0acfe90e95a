"""The ground that a robot can reach from its path, as a height for each cell. See docs/navigation.md.

It is grown outward from the path, one cell at a time. A cell's returns are ground if they carry on from its neighbours
with less than a step. So it follows ramps and hills, and passes under pallets. Where the lidar saw no ground, the
neighbours' is assumed to go on, unless a ray has passed below it: that is a drop.
"""

import math

import numpy as np

from ...common.arrays import Array
from ..kernels.jit import kernel
from .planes import POINT, RAY, check_points

NO_GROUND, GROUND, DROP, EDGE = range(4)  # An edge is the rim of a drop, or the foot of a step that is too high.
# For each cell: the mean height and the count of its lowest layer of returns and of the next; and how far below _SKY_M
# the lowest ray and the second lowest have passed. One ray alone may be a reflection.
_LOWEST, _NEXT, _DEEPEST, _SECOND_DEEPEST, _EVIDENCE = 0, 2, 4, 5, 6
_SKY_M = 4096.0
_FACE_M = 1.0  # Returns this close above the lowest are on the side of something, which then is no ground.
_HEIGHT_GAIN, _SLOPE_GAIN, _SLOPE_KEPT_PER_M = 0.6, 0.12, 0.8  # of the filter that follows the ground outward
_UNSEEN_SLOPE = 0.05  # by which unseen ground may bend away from what is assumed
_FARTHEST_ASSUMED_M = 6.0  # A level Mid-360 at 0.7 m sees no floor that is nearer than this.
_UNDERFOOT_M = 0.2  # by which the height of the ground under the path may be wrong
_MEASURED = 1  # A cell's `gap` is this plus the number of cells since ground was last seen, or 0 until it is reached.


class Ground:
    """In a frame whose origin is the first cell's corner. Arrays go by y, then x."""

    def __init__(self, shape: tuple[int, int], cell_m: float, step_m: float) -> None:
        self.cell_m, self._step_m = cell_m, step_m
        self._evidence = np.zeros((*shape, _EVIDENCE), np.float32)

    def add(self, deskewed: Array, foot_m: float, reach_m: float) -> None:
        """One keyframe's points, and the height of the ground under it."""
        check_points(deskewed)
        _add(deskewed, foot_m, reach_m, self.cell_m, self._step_m, self._evidence)

    def grown(self, feet: Array) -> tuple[Array, Array]:
        """Each cell's height and kind, from (n, 3) places on the ground under the path."""
        shape = self._evidence.shape[:2]
        columns, rows = (feet[:, :2] // self.cell_m).astype(np.int64).T
        seeds = np.ravel_multi_index((rows.clip(1, shape[0] - 2), columns.clip(1, shape[1] - 2)), shape)
        planes, gaps = np.zeros((math.prod(shape), 3), np.float32), np.zeros(shape, np.uint8)
        gaps[[0, -1]] = gaps[:, [0, -1]] = 255  # So every cell that is reached has all its neighbours.
        kinds, queues = np.zeros(gaps.size, np.uint8), np.zeros((2, gaps.size), np.int32)
        cells = self._evidence.reshape(-1, _EVIDENCE), planes, gaps.ravel(), kinds
        _grow(*cells, queues, seeds, feet[:, 2].copy(), shape[1], self.cell_m, self._step_m)
        return planes[:, 0].reshape(shape).copy(), kinds.reshape(shape)


@kernel
def _add(deskewed: Array, foot_m: float, reach_m: float, cell_m: float, step_m: float, evidence: Array) -> None:
    for row in deskewed:
        length_m, z = math.sqrt(row[RAY] ** 2 + row[RAY + 1] ** 2), row[POINT + 2]
        if not (0 < length_m < 1e3 and row[RAY + 2] < 0.4 * length_m):  # No ground rises more steeply.
            continue
        # From the ray's end back to where it is above the rig's own ground.
        back_m = max(length_m - reach_m, 0.0)
        while back_m < length_m:
            share = back_m / length_m
            x, y = (row[POINT] - share * row[RAY]) / cell_m, (row[POINT + 1] - share * row[RAY + 1]) / cell_m
            height_m = z - share * row[RAY + 2]
            if (back_m and height_m > foot_m - step_m) or not (0 < x < evidence.shape[1] and 0 < y < evidence.shape[0]):
                break
            cell, depth_m = evidence[int(y), int(x)], _SKY_M - height_m
            cell[_SECOND_DEEPEST] = max(cell[_SECOND_DEEPEST], min(cell[_DEEPEST], depth_m))
            cell[_DEEPEST] = max(cell[_DEEPEST], depth_m)
            if not back_m:
                _add_return(cell, z, 0.6 * step_m + 0.1 * cell_m)
            back_m += 1.5 * cell_m  # No ray is to count twice in one cell.


@kernel
def _add_return(cell: Array, z: float, thickness_m: float) -> None:
    for layer in (_LOWEST, _NEXT):
        if not cell[layer + 1] or z < cell[layer] - thickness_m:
            if layer == _LOWEST:
                cell[_NEXT], cell[_NEXT + 1] = cell[_LOWEST], cell[_LOWEST + 1]
            cell[layer], cell[layer + 1] = z, 1
            return
        if z < cell[layer] + thickness_m:
            cell[layer + 1] += 1
            cell[layer] += (z - cell[layer]) / cell[layer + 1]
            return


@kernel
def _flat_height(cell: Array) -> float:
    """Of the cell's lowest surface, or NaN if it has no flat one. A few returns beneath many are reflections."""
    if not cell[_LOWEST + 1]:
        return math.nan
    if cell[_NEXT + 1] and cell[_NEXT] - cell[_LOWEST] < _FACE_M and 3 * cell[_NEXT + 1] >= cell[_LOWEST + 1]:
        return float(cell[_NEXT]) if cell[_NEXT + 1] > 5 * cell[_LOWEST + 1] else math.nan
    return float(cell[_LOWEST])


@kernel
def _grow(
    evidence: Array, planes: Array, gaps: Array, kinds: Array, queues: Array, seeds: Array, feet_m: Array,
    width: int, cell_m: float, step_m: float,
) -> None:  # fmt: skip
    """`planes` are each cell's height and its rise to the next along x and y. Seen ground goes before any assumed."""
    seen, frontier = queues[0], queues[1]
    seen_at = seen_end = frontier_at = frontier_end = 0
    for k in range(len(seeds)):
        height_m = _flat_height(evidence[seeds[k]])
        if not gaps[seeds[k]] and abs(height_m - feet_m[k]) < _UNDERFOOT_M:
            planes[seeds[k], 0], gaps[seeds[k]], kinds[seeds[k]] = height_m, _MEASURED, GROUND
            seen[seen_end], seen_end = seeds[k], seen_end + 1
    has_path, kept = False, _SLOPE_KEPT_PER_M**cell_m
    while seen_at < seen_end or frontier_at < frontier_end or not has_path:
        may_assume = seen_at == seen_end
        if may_assume and not has_path:  # The rig has stood on these, though it never saw them.
            has_path = True
            for k in range(len(seeds)):
                if not gaps[seeds[k]]:
                    planes[seeds[k], 0], gaps[seeds[k]], kinds[seeds[k]] = feet_m[k], _MEASURED + 1, GROUND
                    frontier[frontier_end], frontier_end = seeds[k], frontier_end + 1
            continue
        if may_assume:
            here, frontier_at = frontier[frontier_at], frontier_at + 1
        else:
            here, seen_at = seen[seen_at], seen_at + 1
        gap, is_frontier = gaps[here], False
        allowed_m = step_m + _UNSEEN_SLOPE * cell_m * (gap - _MEASURED)
        for way in range(4):
            dx, dy = (way == 0) - (way == 1), (way == 2) - (way == 3)
            there = here + dx + dy * width
            if gaps[there] or kinds[here] == DROP:
                continue
            height_m, rise_x, rise_y = _carried_on(planes, gaps, here, there, dx, dy, width, step_m)
            surprise_m = _flat_height(evidence[there]) - height_m
            if abs(surprise_m) < allowed_m:
                bend = _SLOPE_GAIN * surprise_m / gap
                height_m, rise_x, rise_y = height_m + _HEIGHT_GAIN * surprise_m, rise_x + dx * bend, rise_y + dy * bend
                gaps[there], kinds[there], seen[seen_end], seen_end = _MEASURED, GROUND, there, seen_end + 1
            elif may_assume and (gap - _MEASURED) * cell_m < _FARTHEST_ASSUMED_M:
                is_drop = _SKY_M - evidence[there, _SECOND_DEEPEST] < height_m - allowed_m - 0.15 * cell_m
                rise_x, rise_y = kept * rise_x, kept * rise_y
                gaps[there], kinds[there] = gap + 1, DROP if is_drop else GROUND
                frontier[frontier_end], frontier_end = there, frontier_end + 1
            else:
                is_frontier = not may_assume
            planes[there, 0], planes[there, 1], planes[there, 2] = height_m, rise_x, rise_y
        if is_frontier:
            frontier[frontier_end], frontier_end = here, frontier_end + 1
    _mark_edges(planes, gaps, kinds, seen[:seen_end], frontier[:frontier_end], width, step_m + 0.3 * cell_m)


@kernel
def _carried_on(
    planes: Array, gaps: Array, here: int, there: int, dx: int, dy: int, width: int, step_m: float
) -> tuple[float, float, float]:
    """The plane at `there`, as the mean of those of its neighbours that are as sure as `here`, and on its level."""
    own_m = planes[here, 0] + dx * planes[here, 1] + dy * planes[here, 2]
    height_m = rise_x = rise_y = count = 0.0
    for k in range(9):
        x, y = k % 3 - 1, k // 3 - 1
        other = there - x - y * width
        theirs_m = planes[other, 0] + x * planes[other, 1] + y * planes[other, 2]
        if other == here or (0 < gaps[other] <= gaps[here] and abs(theirs_m - own_m) < step_m):
            height_m, count = height_m + theirs_m, count + 1
            rise_x, rise_y = rise_x + planes[other, 1], rise_y + planes[other, 2]
    return height_m / count, rise_x / count, rise_y / count


@kernel
def _mark_edges(
    planes: Array, gaps: Array, kinds: Array, seen: Array, frontier: Array, width: int, step_m: float
) -> None:
    """A drop shows only some way out from its rim. So it is taken to begin where ground was last seen."""
    for here in frontier[::-1]:
        if kinds[here] == DROP:
            for k in range(9):
                other = here + k % 3 - 1 + (k // 3 - 1) * width
                if _MEASURED < gaps[other] < gaps[here]:
                    kinds[other] = DROP
    for here in frontier:
        for other in (here - 1, here + 1, here - width, here + width):
            if kinds[here] == DROP and kinds[other] == GROUND:
                kinds[here] = EDGE
    for here in seen:
        for other in (here - 1, here + 1, here - width, here + width):
            if gaps[other] == _MEASURED and planes[other, 0] - planes[here, 0] > step_m:
                kinds[here] = EDGE
