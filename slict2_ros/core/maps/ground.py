"""The ground that a robot can reach from its path, as a height for each cell. See docs/navigation.md.

It is grown outward from the path, one cell at a time. A cell's returns are ground if they carry on from its neighbours
with less than a step. So it follows ramps and hills, and passes under pallets. Where the lidar saw no ground, the
neighbours' is assumed to go on, unless a ray has passed below it: that is a drop.
"""

import math

import numpy as np

from ...common.arrays import Array, Vector
from ..kernels import so3
from ..kernels.jit import kernel
from .planes import POINT, RAY, check_points

# A barrier is the rim of a drop, the foot of a step that is too high, or the flat top of something low.
NO_GROUND, GROUND, DROP, BARRIER = range(4)
# For each cell: the mean height and the count of its lowest layer of returns and of the next; how far below _SKY_M the
# lowest ray and the second lowest have passed, since one alone may be astray; and how far above -_SKY_M a floor was seen.
_LOWEST, _NEXT, _DEEPEST, _SECOND_DEEPEST, _FLOOR, _EVIDENCE = 0, 2, 4, 5, 6, 7
_SKY_M, _BLOCK = 4096.0, 5
STEEPEST = 0.4  # of any ground. A steeper path is on stairs.
_FAR_STRIDE = 4  # One in so many of the rays that end out of reach is used.
_FACE_M = 1.0  # Returns this close above the lowest are on the side of something, which then is no ground.
_HEIGHT_GAIN, _SLOPE_GAIN, _SLOPE_KEPT_PER_M = 0.6, 0.12, 0.8  # of the filter that follows the ground outward
_UNSEEN_SLOPE = 0.05  # by which unseen ground may bend away from what is assumed
_FARTHEST_ASSUMED_M = 6.0  # A level Mid-360 at 0.7 m sees no floor that is nearer than this.
_DROP_REACH_M, _OPEN_GAP = 4.0, 4  # Unseen ground so near to a drop is one too, unless seen ground is all around it.
_UNDERFOOT_M = 0.2  # by which the height of the ground under the path may be wrong
_WAY, _SURE_WAY_M = 3, 12.0  # Farther from the path, returns are so few that a drop is only marked as unknown.
_MEASURED = 1  # A cell's `gap` is this plus the number of cells since ground was last seen, or 0 until it is reached.


class Ground:
    """In a frame whose origin is the first cell's corner. Arrays go by y, then x."""

    def __init__(self, shape: tuple[int, int], cell_m: float, step_m: float) -> None:
        self.cell_m, self._step_m = cell_m, step_m
        self._evidence = np.zeros((*shape, _EVIDENCE), np.float32)
        # For each block of cells, the highest floor that the rig has seen there at its own level.
        self._floors_m = np.full((shape[0] // _BLOCK + 1, shape[1] // _BLOCK + 1), -_SKY_M, np.float32)

    def add(self, deskewed: Array, foot_m: float, reach_m: float) -> None:
        """One keyframe's points, and the height of the ground under it.

        Give the highest first. From a ramp or a staircase, the lidar also looks in under the floor that it leads to.
        """
        check_points(deskewed)
        _add(deskewed, foot_m, reach_m, self.cell_m, self._step_m, self._evidence, self._floors_m)

    def grown(self, feet: Array, slopes: Array, headroom_m: float, lowest_m: float) -> tuple[Array, Array]:
        """Each cell's height and kind, from (n, 3) places on the ground under the path and its (n, 2) slopes there.

        Ground that is lower than `lowest_m` is left out.
        """
        shape = self._evidence.shape[:2]
        columns, rows = (feet[:, :2] // self.cell_m).astype(np.int64).T
        seeds = np.ravel_multi_index((rows.clip(1, shape[0] - 2), columns.clip(1, shape[1] - 2)), shape)
        planes, gaps = np.zeros((math.prod(shape), _WAY + 1), np.float32), np.zeros(shape, np.uint8)
        gaps[[0, -1]] = gaps[:, [0, -1]] = 255  # So every cell that is reached has all its neighbours.
        kinds, queues = np.zeros(gaps.size, np.uint8), np.zeros((2, gaps.size), np.int32)
        cells = self._evidence.reshape(-1, _EVIDENCE), planes, gaps.ravel(), kinds
        sizes = shape[1], self.cell_m, self._step_m
        underfoot = np.column_stack((feet[:, 2], slopes * self.cell_m))
        seen, frontier = _grow(*cells, queues, seeds, underfoot, lowest_m, *sizes)
        _mark_barriers(*cells, queues[0], seen, queues[1, :frontier], *sizes, headroom_m)
        return planes[:, 0].reshape(shape).copy(), kinds.reshape(shape)


@kernel
def _add(
    deskewed: Array, foot_m: float, reach_m: float, cell_m: float, step_m: float, evidence: Array, floors_m: Array
) -> None:
    for k in range(len(deskewed)):
        row = deskewed[k]
        length_m = math.sqrt(row[RAY] ** 2 + row[RAY + 1] ** 2)
        if not (0 < length_m < 1e3 and row[RAY + 2] < STEEPEST * length_m):
            continue
        # The ray is followed back from its end, for as long as it is a step below the rig's own ground. Places on it are
        # in cells, with the height in metres, and so far apart that none counts twice in a cell.
        back = so3.scale(-1.5 / length_m, (row[RAY], row[RAY + 1], cell_m * row[RAY + 2]))
        end, lidar_m = (row[POINT] / cell_m, row[POINT + 1] / cell_m, row[POINT + 2]), row[POINT + 2] - row[RAY + 2]
        first = math.ceil(max(length_m - reach_m, 0.0) / (1.5 * cell_m))
        below = (foot_m - step_m - end[2]) / back[2] if back[2] > 0 else 0.0
        stop = int(max(min(below, length_m / cell_m / 1.5), 0.0)) + 1
        is_inside = _is_inside(evidence, so3.add_scaled(end, first, back))
        is_inside &= _is_inside(evidence, so3.add_scaled(end, stop, back))
        if not is_inside or (first and k % _FAR_STRIDE):
            continue
        is_hidden = False
        for i in range(first, stop):
            is_hidden |= _is_under_a_floor(so3.add_scaled(end, i, back), i == 0, lidar_m, evidence, floors_m)
        if is_hidden:
            continue
        for i in range(first, stop):
            x, y, z = so3.add_scaled(end, i, back)
            cell, block = evidence[int(y), int(x)], (int(y) // _BLOCK, int(x) // _BLOCK)
            cell[_SECOND_DEEPEST] = max(cell[_SECOND_DEEPEST], min(cell[_DEEPEST], _SKY_M - z))
            cell[_DEEPEST] = max(cell[_DEEPEST], _SKY_M - z)
            if i == 0:
                _add_return(cell, z, 0.6 * step_m + 0.1 * cell_m)
                if abs(z - foot_m) < step_m:
                    floors_m[block], cell[_FLOOR] = max(floors_m[block], z), max(cell[_FLOOR], z + _SKY_M)


@kernel
def _is_inside(evidence: Array, place: Vector) -> bool:
    return bool(1 < place[0] < evidence.shape[1] - 1 and 1 < place[1] < evidence.shape[0] - 1)


@kernel
def _is_under_a_floor(place: Vector, is_end: bool, lidar_m: float, evidence: Array, floors_m: Array) -> bool:
    """If so, the ray shows the storey below, or is a reflection. From above, one may end under the far rim of a pit."""
    x, y, z = place
    floor_m = floors_m[int(y) // _BLOCK, int(x) // _BLOCK]
    if lidar_m > floor_m + _UNDERFOOT_M:
        floor_m = -_SKY_M if is_end else evidence[int(y), int(x), _FLOOR] - _SKY_M
    return bool(z < floor_m - _UNDERFOOT_M)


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
    evidence: Array, planes: Array, gaps: Array, kinds: Array, queues: Array, seeds: Array, underfoot: Array,
    lowest_m: float, width: int, cell_m: float, step_m: float,
) -> tuple[int, int]:  # fmt: skip
    """Returns the lengths of the two queues: of seen ground, which goes first, and of cells beside unseen ground.

    `planes` are each cell's height, and its rise to the next along x and y; and then the way to it from the path.
    """
    seen, frontier = queues[0], queues[1]
    seen_at = seen_end = frontier_at = frontier_end = 0
    for k in range(len(seeds)):
        height_m = _flat_height(evidence[seeds[k]])
        if not gaps[seeds[k]] and abs(height_m - underfoot[k, 0]) < _UNDERFOOT_M:
            so3.put_vector(planes[seeds[k]], 0, (height_m, underfoot[k, 1], underfoot[k, 2]))
            gaps[seeds[k]], kinds[seeds[k]] = _MEASURED, GROUND
            seen[seen_end], seen_end = seeds[k], seen_end + 1
    has_path, kept = False, _SLOPE_KEPT_PER_M**cell_m
    while seen_at < seen_end or frontier_at < frontier_end or not has_path:
        may_assume = seen_at == seen_end
        if may_assume and not has_path:  # The rig has stood on these, though it never saw them.
            has_path = True
            for k in range(len(seeds)):
                if not gaps[seeds[k]]:
                    so3.put_vector(planes[seeds[k]], 0, so3.vector_at(underfoot[k], 0))
                    gaps[seeds[k]], kinds[seeds[k]] = _MEASURED + 1, GROUND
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
            if gaps[there] or kinds[here] == DROP or planes[here, 0] < lowest_m:
                continue
            height_m, rise_x, rise_y = _carried_on(planes, gaps, here, there, dx, dy, width, step_m)
            surprise_m = _flat_height(evidence[there]) - height_m
            # A lone return that is a little higher is as likely a leaf, and the ground would climb a bush on those.
            if -allowed_m < surprise_m < allowed_m - step_m / 2 * (evidence[there, _LOWEST + 1] < 2):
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
            planes[there, _WAY] = planes[here, _WAY] + cell_m
        if is_frontier:
            frontier[frontier_end], frontier_end = here, frontier_end + 1
    return seen_end, frontier_end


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
def _mark_barriers(
    evidence: Array, planes: Array, gaps: Array, kinds: Array, queue: Array, seen: int, frontier: Array,
    width: int, cell_m: float, step_m: float, headroom_m: float,
) -> None:  # fmt: skip
    """`queue` begins with the cells of seen ground, and is then used as scratch."""
    for here in queue[:seen]:
        for other in (here - 1, here + 1, here - width, here + width):
            if gaps[other] == _MEASURED and planes[other, 0] - planes[here, 0] > step_m + 0.3 * cell_m:
                kinds[here] = BARRIER
    drops = 0
    for here in frontier:
        top_m, along_x, along_y = _flat_height(evidence[here]), False, False
        for side in (-1, 1):
            along_x |= abs(_flat_height(evidence[here + side]) - top_m) < step_m / 2
            along_y |= abs(_flat_height(evidence[here + side * width]) - top_m) < step_m / 2
        if kinds[here] == DROP:
            queue[drops], drops = here, drops + 1
        elif along_x and along_y and step_m < top_m - planes[here, 0] < headroom_m:
            kinds[here] = BARRIER
    # A drop shows only some way out from its rim, and in some of its cells. So it spreads, but not through walls.
    at = 0
    for ring in range(int(_FARTHEST_ASSUMED_M / cell_m) + 1):
        ring_end = drops
        for here in queue[at:ring_end]:
            for other in (here - 1, here + 1, here - width, here + width):
                is_open = gaps[other] >= _OPEN_GAP and ring * cell_m < _DROP_REACH_M
                is_wall = (
                    evidence[other, _NEXT + 1] and -step_m < evidence[other, _LOWEST] - planes[other, 0] < headroom_m
                )
                if kinds[other] == GROUND and not is_wall and (is_open or _MEASURED < gaps[other] < gaps[here]):
                    kinds[other], queue[drops], drops = DROP, other, drops + 1
        at = ring_end
    for here in queue[:drops]:
        for other in (here - 1, here + 1, here - width, here + width):
            if kinds[other] == GROUND and planes[other, 0] > planes[here, 0] - step_m:  # The rim is in that cell.
                kinds[other] = BARRIER if planes[other, _WAY] < _SURE_WAY_M else NO_GROUND
