"""Which cells hold an obstacle, and which the rays have shown to be free. See docs/navigation.md.

The space between a step's height and the robot's, above the local ground, is cut into slices. A return there is a hit.
A ray that later or earlier passes right through such a place is a miss. A bush, a fence or a thin post has many misses,
but is hit in keyframe after keyframe. A passer-by is hit in a few, and missed in all the others.
"""

import itertools
import math

import numpy as np

from ...common.arrays import Array
from ...common.grid import FREE, OCCUPIED, UNKNOWN
from ..kernels.jit import kernel
from .ground import DROP, GROUND
from .planes import POINT, RAY, check_points

_SLICES, _HITS, _MISSES, _COUNTS = range(
    4
)  # for each cell. The first has a bit for each slice that was hit, and _PASSED.
_LAST_KEYFRAME = 0  # A patch is one cell of the ground. It counts keyframes, and so notes the last that it counted.
_BAND_SLICES, _PASSED, _MOST_COUNTED = 15, 1 << 15, 60_000
_MISSES_PER_HIT, _MISSED_KEYFRAMES_PER_HIT = 24, 2  # at most, in an obstacle's cell and in its patch
_FEWEST_HITS = 3  # in a cell and those around it. Dust and stray returns come singly.
_SHORT_OF_END_M = 0.1  # A ray's last part shows nothing, because of the noise in its range.
# A ray that is this far above the lidar may be passing over an obstacle, so it does not show that a cell is free.
_OVER_LIDAR_M = 0.2
_LOW_RAYS, _HIGH_RAYS = 800, 400  # that are followed, of each keyframe


class Occupancy:
    """In the frame of the ground, whose cells are each `split` of these across. Give it all hits, then all rays."""

    def __init__(self, heights: Array, kinds: Array, split: int, cell_m: float, band_m: tuple[float, float]) -> None:
        if heights.shape != kinds.shape or split < 1:
            raise ValueError(f"heights of shape {heights.shape} do not go with kinds of shape {kinds.shape}")
        self._kinds, self._split = kinds, split
        slice_m = (band_m[1] - band_m[0]) / _BAND_SLICES
        # Where there is no ground, the band is so low that nothing is in it.
        bottoms = np.where(kinds, heights + np.float32(band_m[0]), np.float32(-1e6))
        self._cells = np.zeros((split * len(kinds), split * kinds.shape[1], _COUNTS), np.uint16)
        self._patches, self._keyframes = np.zeros((*kinds.shape, _COUNTS), np.int32), itertools.count(1)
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
            level = (row[POINT + 2] - bottoms[int(y) // split, int(x) // split]) / slice_m
            if 0 <= level < _BAND_SLICES:
                cell = cells[int(y), int(x)]
                cell[_SLICES] |= 1 << int(level)
                cell[_HITS] = min(cell[_HITS] + 1, _MOST_COUNTED // _MISSES_PER_HIT - 1)
                _count(patches[int(y) // split, int(x) // split], _HITS, keyframe)


@kernel
def _count(patch: Array, count: int, keyframe: int) -> None:
    patch[count] += patch[_LAST_KEYFRAME] != keyframe
    patch[_LAST_KEYFRAME] = keyframe


@kernel
def _add_rays(
    deskewed: Array, keyframe: int, reach_m: float, cell_m: float, slice_m: float, split: int,
    bottoms: Array, cells: Array, patches: Array,
) -> None:  # fmt: skip
    """Only some are followed, and each counts for those that are left out. Low ones are of most use."""
    low = 0
    for row in deskewed:
        low += row[RAY + 2] < _OVER_LIDAR_M
    strides, counts = (min((len(deskewed) - low) // _HIGH_RAYS, 100) + 1, min(low // _LOW_RAYS, 100) + 1), (0, 0)
    per_split, per_slice = 1 / split, 1 / slice_m
    for row in deskewed:
        kind = int(row[RAY + 2] < _OVER_LIDAR_M)
        counts = (counts[0] + 1 - kind, counts[1] + kind)
        length_m = math.sqrt(row[RAY] ** 2 + row[RAY + 1] ** 2)
        if counts[kind] % strides[kind] or not length_m > _SHORT_OF_END_M:
            continue
        # Each step is one cell along the axis that the ray mostly follows.
        share = cell_m / max(abs(row[RAY]), abs(row[RAY + 1]))
        dx, dy, dz = share * row[RAY] / cell_m, share * row[RAY + 1] / cell_m, share * row[RAY + 2]
        x, y, z = (
            (row[POINT] - row[RAY]) / cell_m,
            (row[POINT + 1] - row[RAY + 1]) / cell_m,
            row[POINT + 2] - row[RAY + 2],
        )
        highest_m = z + _OVER_LIDAR_M
        for _ in range(int(min(length_m - _SHORT_OF_END_M, reach_m) / (share * length_m)) + 1):
            if not (0 < x < cells.shape[1] - 1 and 0 < y < cells.shape[0] - 1):
                break
            level = (z - bottoms[int(y * per_split), int(x * per_split)]) * per_slice
            if level < _BAND_SLICES:
                cell = cells[int(y), int(x)]
                # A ray that skims the top of a pallet, and ends on it, is no miss.
                if level >= 0 and cell[_SLICES] & 1 << int(level) and abs(z - row[POINT + 2]) > slice_m:
                    cell[_MISSES] = min(cell[_MISSES] + strides[kind], _MOST_COUNTED)
                    _count(patches[int(y * per_split), int(x * per_split)], _MISSES, keyframe)
                if z < highest_m:
                    cell[_SLICES] |= _PASSED
            elif z > highest_m:
                break
            x, y, z = x + dx, y + dy, z + dz


@kernel
def _lasting_hits(cell: Array) -> int:
    return int(cell[_HITS]) if _MISSES_PER_HIT * cell[_HITS] >= cell[_MISSES] else 0


@kernel
def _paint(cells: Array, patches: Array, kinds: Array, split: int, image: Array) -> None:
    for row in range(1, kinds.shape[0] - 1):
        for column in range(1, kinds.shape[1] - 1):
            kind, patch = kinds[row, column], patches[row, column]
            is_lasting = _MISSED_KEYFRAMES_PER_HIT * patch[_HITS] > patch[_MISSES] + (patch[_MISSES] > 0)
            for k in range(split * split if kind else 0):
                y, x = row * split + k // split, column * split + k % split
                own = cells[y, x]
                hits, passed = 0, 5 * (own[_SLICES] >= _PASSED)
                for around in range(9 if own[_HITS] or not passed else 0):
                    cell = cells[y + around // 3 - 1, x + around % 3 - 1]
                    hits, passed = hits + _lasting_hits(cell), passed + (cell[_SLICES] >= _PASSED)
                is_glimpsed = patch[_HITS] < 2 and own[_SLICES] >= _PASSED  # in one keyframe, where others saw nothing
                if is_lasting and not is_glimpsed and _lasting_hits(own) and max(hits, patch[_HITS]) >= _FEWEST_HITS:
                    image[y, x] = OCCUPIED
                elif passed >= 5 and kind != DROP:  # Far from the path, the rays leave gaps of a cell.
                    image[y, x] = FREE if kind == GROUND else OCCUPIED
