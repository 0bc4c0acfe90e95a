"""The saved map. It is made anew from the keyframes' points, so that a wall that was seen twice is one wall.

Whatever the keyframes have mostly seen through has moved on, and is left out of it and of the dense cloud.
"""

from collections.abc import Iterable, Iterator
from functools import lru_cache

import numpy as np

from ..common.arrays import Array, Surfels
from ..common.geometry import cell_keys, inverse, shift_by
from ..core.estimator import STARTING_SCANS
from ..core.inputs.settings import Settings
from ..core.maps.interface import joined, transform_surfels
from ..core.maps.keyframes import Keyframes
from ..core.maps.seen_through import FARTHEST_M, VIEW, seen_through, view_of
from ..core.maps.surfel_map import SurfelMap
from ..store.log import Store
from ..store.tables import KEYFRAME_POINT, deskewed_points, stacked
from .places import REMAPPING_SHARE, with_memory

_TILE_M = 60.0
_SURFELS_AT_ONCE, _VIEWS_PER_TILE = 300_000, 300
_CUBE_M = 0.12  # The points of a dense cloud are judged once for each cube.


class Remapper:
    """Of keyframes that are aligned with each other. It works in the map's frame."""

    def __init__(self, store: Store, keyframes: Array, T_map_track: Array) -> None:
        """`T_map_track` is (n, 4, 4), with one for each keyframe."""
        self._store, self._keyframes, self._T_map_track = store, keyframes, T_map_track
        self._poses = T_map_track @ keyframes["pose"]
        self._view = lru_cache(2 * _VIEWS_PER_TILE)(
            lambda k: view_of(points) if len(points := self._deskewed(k, np.eye(4))) else np.empty(0, VIEW)
        )

    def surfels(self, settings: Settings) -> Iterator[Surfels]:
        """In pieces."""
        for piece in _batched(self._remapped(settings)):
            yield piece[~self._has_moved_on(piece["position"], piece["normal"], piece["sigma"])]

    def cleared(self, points: Array) -> Array:
        """Of (n, 4) points with their intensity."""
        cubes = np.floor(points[:, :3] / _CUBE_M).astype(np.int64) & (1 << 20) - 1
        # Sorted by blocks of cubes, so that neighbours are listed together.
        keys = (cubes >> 4) @ (1 << 44, 1 << 28, 1 << 12) + (cubes & 15) @ (256, 16, 1)
        _, firsts, cube_of = np.unique(keys, return_index=True, return_inverse=True)
        is_gone = self._has_moved_on(points[firsts, :3], np.zeros((len(firsts), 3)), np.zeros(len(firsts)))
        return np.asarray(points[~is_gone[cube_of]])

    def _remapped(self, settings: Settings) -> Iterator[Surfels]:
        # A surfel map cannot reach as far as a survey's coordinates, so it gets an origin at the start.
        T_map_work, surfel_map = shift_by(self._poses[0, :3, 3]), SurfelMap(with_memory(settings, REMAPPING_SHARE))
        lidars, T_work_map = self._keyframes["lidar"].tolist(), inverse(T_map_work)
        taken = {lidar: Keyframes(settings.keyframe_distance_m, settings.keyframe_angle_deg) for lidar in set(lidars)}
        # All visits to a tile come together, so that it is still in memory for the later ones.
        for k in np.concatenate(
            sorted(_by_tiles(self._poses[:, :3, 3] - T_map_work[:3, 3] + _TILE_M / 2), key=min)
        ).tolist():
            own = taken[lidars[k]]
            if (own.count < STARTING_SCANS or own.is_new(self._poses[k], 0)) and len(
                points := self._deskewed(k, T_work_map)
            ):
                own.add(self._poses[k], 1)
                yield transform_surfels(T_map_work, surfel_map.insert(points))
        yield from (transform_surfels(T_map_work, piece) for piece in surfel_map.surfels())

    def _has_moved_on(self, positions: Array, normals: Array, sigmas_m: Array) -> Array:
        is_gone, seen_from = np.zeros(len(positions), bool), self._poses[:, :3, 3]
        for tile in _by_tiles(positions):
            low, high = positions[tile].min(axis=0) - FARTHEST_M, positions[tile].max(axis=0) + FARTHEST_M
            near = np.flatnonzero(((low < seen_from) & (seen_from < high)).all(axis=1))
            views = stacked(map(self._view, near[:: len(near) // _VIEWS_PER_TILE + 1].tolist()), VIEW)
            is_gone[tile] = seen_through(views, positions[tile], normals[tile], sigmas_m[tile])[0]
        return is_gone

    def _deskewed(self, k: int, T_wanted_map: Array) -> Array:
        points = self._store.read(int(self._keyframes["blob"][k]), KEYFRAME_POINT)
        return deskewed_points(self._keyframes[k], points, T_wanted_map @ self._T_map_track[k])


def _by_tiles(positions: Array) -> list[Array]:
    """The indices of those in each tile, in their own order."""
    keys = cell_keys(positions[:, :2], _TILE_M)
    order = np.argsort(keys, kind="stable")
    return [each for each in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if len(each)]


def _batched(pieces: Iterable[Surfels]) -> Iterator[Surfels]:
    batch, count = list[Surfels](), 0
    for piece in pieces:
        if len(piece):
            batch.append(piece)
            count += len(piece)
        if count > _SURFELS_AT_ONCE:
            yield joined(batch)
            batch, count = [], 0
    yield joined(batch)
