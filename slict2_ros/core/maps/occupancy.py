"""Which cells hold an obstacle, and which the rays have shown to be free. See docs/navigation.md.

The space between a step's height and the robot's, above the local ground, is cut into slices. A return there is a hit.
A ray that later or earlier passes right through such a place is a miss. A bush, a fence or a thin post has many misses,
but is hit in keyframe after keyframe. A passer-by is hit in a few, and missed in all the others.
"""

import itertools
import math

import numpy as np

from ...common.arrays import Array, Vector
from ...common.grid import FREE, OCCUPIED, UNKNOWN
from ..kernels import so3
from ..kernels.jit import kernel
from .ground import DROP, GROUND, NO_GROUND
from .planes import POINT, RAY, check_points

# A cell counts returns and rays. A patch, which is one cell of the ground, counts keyframes, and so notes the last that
# it counted. _SLICES has the bit _PASSED, and in a cell also one for each slice that was hit.
_SLICES, _HITS, _MISSES, _LAST_KEYFRAME = range(4)
_BAND_SLICES, _PASSED, _MOST_COUNTED = 15, 1 << 15, 60_000
_MISSES_PER_HIT, _MISSED_KEYFRAMES_PER_HIT = 32, 3  # at most, in an obstacle's cell and in its patch
_FEWEST_HITS = 3  # in a cell and those around it. Dust and stray returns come singly.
_SOLID_AROUND = 3  # A lone hit with so many solid patches around its own is a leaf of their bush.
_SHORT_OF_END_M = 0.1  # A ray's last part shows nothing, because of the noise in its range.
# A ray that is this far above the lidar may be passing over an obstacle, so it does not show that a cell is free.
_OVER_LIDAR_M = 0.2
_LOW_RAYS, _HIGH_RAYS = 700, 250  # that are followed, of each keyframe


class Occupancy:
    """In the frame of the ground, whose cells are each `split` of these across. Give it all hits, then all rays."""

    def __init__(self, heights: Array, kinds: Array, split: int, cell_m: float, band_m: tuple[float, float]) -> None:
        if heights.shape != kinds.shape or split < 1:
            raise ValueError(f"heights of shape {heights.shape} do not go with kinds of shape {kinds.shape}")
        self._kinds, self._split = kinds, split
        slice_m = (band_m[1] - band_m[0]) / _BAND_SLICES
        # Where there is no ground, the band is so low that nothing is in it.
        bottoms = np.where(kinds, heights + np.float32(band_m[0]), np.float32(-1e6))
        self._cells = np.zeros((split * len(kinds), split * kinds.shape[1], _MISSES + 1), np.uint16)
        self._patches, self._keyframes = (
            np.zeros((*kinds.shape, _LAST_KEYFRAME + 1), np.uint16),
            itertools.cycle(range(1, _MOST_COUNTED)),
        )
        self._layout = cell_m, slice_m, split, bottoms, self._cells, self._patches

    def add_hits(self, deskewed: Array, reach_m: float) -> None:
        """Of one keyframe."""
        check_points(deskewed)
        _add_hits(deskewed, next(self._keyframes), reach_m, *self._layout)

    def add_rays(self, deskewed: Array, reach_m: float) -> None:
        check_points(deskewed)
        _add_rays(deskewed, next(self._keyframes), reach_m, *self._layout)

    def image(self) -> Array:
        """OCCUPIED, UNKNOWN or FREE for each cell."""
        image = np.full(self._cells.shape[:2], UNKNOWN, np.uint8)
        _paint(self._cells, self._patches, self._kinds, self._split, image)
        return image


@kernel
def _add_hits(
    deskewed: Array, keyframe: int, reach_m: float, cell_m: float, slice_m: float, split: int,
    bottoms: Array, cells: Array, patches: Array,
) -> None:  # fmt: skip
    for row in deskewed:
        x, y = row[POINT] / cell_m, row[POINT + 1] / cell_m
        if row[RAY] ** 2 + row[RAY + 1] ** 2 < reach_m**2 and 0 < x < cells.shape[1] and 0 < y < cells.shape[0]:
            at = int(y) // split, int(x) // split
            level = (row[POINT + 2] - bottoms[at]) / slice_m
            if 0 <= level < _BAND_SLICES:
                cell, patch = cells[int(y), int(x)], patches[at]
                cell[_SLICES] |= 1 << int(level)
                cell[_HITS] = min(cell[_HITS] + 1, _MOST_COUNTED)
                _count(patch, _HITS, keyframe)


@kernel
def _count(patch: Array, count: int, keyframe: int) -> None:
    if patch[_LAST_KEYFRAME] != keyframe:
        patch[count], patch[_LAST_KEYFRAME] = min(patch[count] + 1, _MOST_COUNTED), keyframe


@kernel
def _add_rays(
    deskewed: Array, keyframe: int, reach_m: float, cell_m: float, slice_m: float, split: int,
    bottoms: Array, cells: Array, patches: Array,
) -> None:  # fmt: skip
    """Only some are followed, and each counts for those that are left out. Low ones are of most use."""
    low = 0
    for row in deskewed:
        low += row[RAY + 2] < _OVER_LIDAR_M
    strides, counts = ((len(deskewed) - low) // _HIGH_RAYS + 1, low // _LOW_RAYS + 1), (0, 0)
    for row in deskewed:
        kind = int(row[RAY + 2] < _OVER_LIDAR_M)
        counts = (counts[0] + 1 - kind, counts[1] + kind)
        length_m = math.sqrt(row[RAY] ** 2 + row[RAY + 1] ** 2)
        if counts[kind] % strides[kind] or not length_m > _SHORT_OF_END_M:
            continue
        # A step is one patch along the axis that the ray mostly follows. Only near hits are its cells visited.
        patch_m = split * cell_m
        share = patch_m / max(abs(row[RAY]), abs(row[RAY + 1]))
        step = (share * row[RAY] / patch_m, share * row[RAY + 1] / patch_m, share * row[RAY + 2])
        start = so3.sub(so3.vector_at(row, POINT), so3.vector_at(row, RAY))
        x, y, z, highest_m = start[0] / patch_m, start[1] / patch_m, start[2], start[2] + _OVER_LIDAR_M
        steps = min(length_m - _SHORT_OF_END_M, reach_m) / (share * length_m)
        for k in range(int(steps + 0.5) + 1):
            if not (1 < x < patches.shape[1] - 1 and 1 < y < patches.shape[0] - 1):
                break
            patch, level = patches[int(y), int(x)], (z - bottoms[int(y), int(x)]) / slice_m
            if level >= _BAND_SLICES and z > highest_m:
                break
            passed = _PASSED * (level < _BAND_SLICES and z < highest_m)
            if patch[_HITS]:
                # A ray that skims the top of a pallet, and ends on it, is no miss.
                may_miss = 0 <= level < _BAND_SLICES and abs(z - row[POINT + 2]) > slice_m
                own_slice = 1 << int(level) if may_miss else 0
                if _cross(cells, split, (x, y, steps - k), step, own_slice, passed, strides[kind]):
                    _count(patch, _MISSES, keyframe)
            if k <= steps:
                patch[_SLICES] |= passed
            x, y, z = x + step[0], y + step[1], z + step[2]


@kernel
def _cross(cells: Array, split: int, place: Vector, step: Vector, own_slice: int, passed: int, rays: int) -> bool:
    """Visit the cells along one step, about a place given as x, y and the steps left. Returns whether any was missed."""
    x, y, left = place
    has_missed = False
    for k in range(split):
        along = (k + 0.5) / split - 0.5
        if along < left:
            cell = cells[int((y + along * step[1]) * split), int((x + along * step[0]) * split)]
            cell[_SLICES] |= passed
            if cell[_SLICES] & own_slice:
                cell[_MISSES], has_missed = min(cell[_MISSES] + rays, _MOST_COUNTED), True
    return has_missed


@kernel
def _lasting_hits(cell: Array) -> int:
    return int(cell[_HITS]) if _MISSES_PER_HIT * cell[_HITS] >= cell[_MISSES] else 0


@kernel
def _is_lasting(patch: Array) -> bool:
    """One hit is not enough once there is a miss."""
    return bool(_MISSED_KEYFRAMES_PER_HIT * (patch[_HITS] - 1.0 * (patch[_MISSES] > 0)) > patch[_MISSES])


@kernel
def _paint(cells: Array, patches: Array, kinds: Array, split: int, image: Array) -> None:
    for row in range(1, kinds.shape[0] - 1):
        for column in range(1, kinds.shape[1] - 1):
            kind, patch = kinds[row, column], patches[row, column]
            solid = 0  # of the patches around it
            for around in range(9 * (patch[_HITS] > 0)):
                other = patches[row + around // 3 - 1, column + around % 3 - 1]
                solid += around != 4 and other[_HITS] > 1 and _is_lasting(other)
            is_amid_others = solid >= _SOLID_AROUND
            is_lasting = is_amid_others or _is_lasting(patch)
            if kind == NO_GROUND or not (is_lasting or patch[_SLICES] >= _PASSED):
                continue
            clear = FREE if kind == GROUND else UNKNOWN if kind == DROP else OCCUPIED
            for y in range(row * split, (row + 1) * split):
                for x in range(column * split, (column + 1) * split):
                    image[y, x] = _grey(cells, y, x, patch, clear) if is_lasting else clear
                    if is_amid_others and _lasting_hits(cells[y, x]):
                        image[y, x] = OCCUPIED


@kernel
def _grey(cells: Array, y: int, x: int, patch: Array, clear: int) -> int:
    """Of a cell in a patch that holds something. `clear` is its grey if the rays have passed through it."""
    own, hits, passed = cells[y, x], 0, 0
    for around in range(9):
        cell = cells[y + around // 3 - 1, x + around % 3 - 1]
        hits, passed = hits + _lasting_hits(cell), passed + (cell[_SLICES] >= _PASSED)
    is_passed = own[_SLICES] >= _PASSED
    is_glimpsed = patch[_HITS] < 2 and is_passed  # in one keyframe, where others saw nothing
    if _lasting_hits(own) and max(hits, patch[_HITS]) >= _FEWEST_HITS and not is_glimpsed:
        return OCCUPIED
    is_astray = patch[_HITS] < 2 and hits < _FEWEST_HITS and patch[_SLICES] >= _PASSED
    return clear if is_passed or passed >= 4 or is_astray else UNKNOWN
