"""An occupancy grid for each floor, made from the keyframes' rays. See docs/navigation.md."""

import math
from collections.abc import Callable

import numpy as np

from ..common.arrays import Array
from ..common.geometry import shift_by
from ..common.grid import FREE, UNKNOWN, Grid
from ..core.maps.ground import STEEPEST, Ground
from ..core.maps.occupancy import Occupancy
from ..core.maps.seen_through import FARTHEST_M
from ..parameters.config import Config
from ..store.log import Store
from ..store.tables import KEYFRAME_POINT, deskewed_points
from .floors import Path
from .places import REMAPPING_SHARE

_GROUND_CELL_M, _COARSE_GROUND_CELL_M = 0.2, 0.4  # The second is for a site that is too large for fine cells.
_CELL_BYTES, _GROUND_CELL_BYTES = 8, 64
_TRODDEN_M = 0.12  # on either side of the path
_RAMP_END_M = 0.3
_MARGIN_CELLS = 4


class Gridder:
    """Of keyframes that are aligned with each other, in a level frame."""

    def __init__(self, store: Store, keyframes: Array, T_map_track: Array, config: Config) -> None:
        """`T_map_track` is (n, 4, 4), with one for each keyframe. There must be at least one."""
        self._store, self._keyframes, self._config = store, keyframes, config
        # The kernels work in single precision, which a survey's coordinates are too large for.
        self._start = (T_map_track[0] @ keyframes["pose"][0])[:3, 3].round()
        self._T_start_track = shift_by(-self._start) @ T_map_track
        self._positions = (self._T_start_track @ keyframes["pose"])[:, :3, 3]
        self._path = Path(self._positions, self._reader(np.zeros(3)))
        self.floors = self._path.floors()  # the keyframes of each

    def grid(self, own: Array) -> Grid:
        """Of one of `floors`."""
        settings, floor = self._config.grid, self._path.with_approaches(own)
        feet, (cell_m, split, corner, shape) = self._path.feet[floor], self._layout(self._path.feet[floor])
        deskewed = self._reader(corner)

        ground = Ground(shape, split * cell_m, settings.step_height_m)
        for k in floor[np.argsort(-feet[:, 2], kind="stable")].tolist():
            ground.add(deskewed(k), self._path.feet.item(k, 2), FARTHEST_M)
        # An upper floor ends a little way down its ramps, where the floor below takes over.
        lowest_m = float(feet[:, 2].min())
        lowest_m = lowest_m - _RAMP_END_M if lowest_m > self._path.feet[:, 2].min() else -math.inf
        grown = ground.grown(feet - corner, self._path.slopes()[floor], settings.robot_height_m, lowest_m)
        occupancy = Occupancy(*grown, split, cell_m, (settings.step_height_m, settings.robot_height_m))
        del ground
        for add in (occupancy.add_hits, occupancy.add_rays):
            for k in floor.tolist():
                add(deskewed(k), FARTHEST_M)
        image = occupancy.image()
        columns, rows = ((self._trodden(floor, cell_m) - corner[:2]) // cell_m).astype(int).T
        image[rows, columns] = FREE  # whoever stood there at another time, and though a door was shut

        image, first_cell = _cropped(image)
        x, y = (self._start[:2] + corner[:2] + cell_m * first_cell).round(6).tolist()
        heights_m = (
            self._start[2] + np.append(np.median(feet[:, 2]), np.sort(self._positions[own, 2])[[0, -1]])
        ).round(3)
        return Grid(image, cell_m, (x, y), heights_m.item(0), (heights_m.item(1), heights_m.item(2)))

    def _layout(self, feet: Array) -> tuple[float, int, Array, tuple[int, int]]:
        """The cells' edge, how many make a cell of the ground, and the corner and the shape of those."""
        cell_m, most_bytes = (
            self._config.grid.grid_resolution_m,
            REMAPPING_SHARE * 1e6 * self._config.settings.map_memory_mb,
        )
        wanted_m = _GROUND_CELL_M
        while True:
            split = max(round(wanted_m / cell_m), 1)
            ground_m = split * cell_m
            low = (feet[:, :2].min(axis=0) - FARTHEST_M) // ground_m - 2
            columns, rows = (feet[:, :2].max(axis=0) + FARTHEST_M) // ground_m + 3 - low
            if columns * rows * (_GROUND_CELL_BYTES + _CELL_BYTES * split**2) <= most_bytes:
                return cell_m, split, np.append(low * ground_m, 0.0), (int(rows), int(columns))
            cell_m, wanted_m = 2 * cell_m, _COARSE_GROUND_CELL_M

    def _trodden(self, floor: Array, cell_m: float) -> Array:
        """(n, 2) places that the rig has passed over, but not in the air or on stairs."""
        feet, floor = self._path.feet, floor[~self._path.is_flying[floor]]
        strides = self._path.strides[floor]
        spans = feet[np.minimum(floor + 3, len(feet) - 1)] - feet[np.maximum(floor - 2, 0)]
        is_level = abs(spans[:, 2]) <= STEEPEST * np.hypot(*spans[:, :2].T) + self._config.grid.step_height_m / 2
        counts = is_level * (np.hypot(*strides[:, :2].T) // cell_m + 1).astype(int)
        shares = (np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)) / np.repeat(counts, counts)
        line = np.repeat(feet[floor, :2], counts, axis=0) + shares[:, None] * np.repeat(strides[:, :2], counts, axis=0)
        across = cell_m * np.arange(-(reach := math.floor(_TRODDEN_M / cell_m)), reach + 1)
        around = np.stack(np.meshgrid(across, across), axis=-1).reshape(-1, 2)
        return np.asarray((line[:, None] + around[np.hypot(*around.T) <= _TRODDEN_M]).reshape(-1, 2))

    def _reader(self, origin: Array) -> Callable[[int], Array]:
        """Of a keyframe's deskewed points, about this origin."""
        poses, keyframes = shift_by(-origin) @ self._T_start_track, self._keyframes
        return lambda k: deskewed_points(
            keyframes[k], self._store.read(int(keyframes["blob"][k]), KEYFRAME_POINT), poses[k]
        )


def _cropped(image: Array) -> tuple[Array, Array]:
    """To what is known, with the column and the row at which that begins."""
    is_known = image != UNKNOWN
    (left, right), (bottom, top) = (
        (max(int(known.argmax()) - _MARGIN_CELLS, 0), len(known) - int(known[::-1].argmax()) + _MARGIN_CELLS)
        for known in (is_known.any(axis=0), is_known.any(axis=1))
    )
    return image[bottom:top, left:right].copy(), np.array((left, bottom))
