"""The corrected map. It is made anew from the keyframes' points, so that a wall that was seen twice is one wall."""

from collections.abc import Iterator, Sequence

import numpy as np

from ...common.arrays import Array
from ...common.geometry import inverse
from ...core.estimator import STARTING_SCANS
from ...core.inputs.settings import Settings
from ...core.maps.interface import transform_surfels
from ...core.maps.keyframes import Keyframes
from ...core.maps.surfel_map import SurfelMap
from .correction import Correction
from .drafts import Draft
from .keyframe_log import KeyframeLog

_TILE_M = 100.0


def remapped(drafts: Sequence[Draft], log: KeyframeLog, correction: Correction, settings: Settings) -> Iterator[Array]:
    """Surfels in the map's frame, in pieces. `settings` gives their scales, and the memory to use."""
    if not drafts:
        return
    keyframes = np.concatenate([each.keyframes for each in drafts])
    segments = np.repeat([each.segment for each in drafts], [len(each.keyframes) for each in drafts])
    T_map_saved = correction.at(keyframes["time_s"], segments, keyframes["pose"][:, :3, 3])
    # A surfel map cannot reach as far as a survey's coordinates, so it gets an origin at the start.
    T_map_work = np.eye(4)
    T_map_work[:3, 3] = T_map_saved[0, :3, 3]
    T_work_saved = inverse(T_map_work) @ T_map_saved
    poses, surfel_map = T_work_saved @ keyframes["pose"], SurfelMap(settings)
    taken = {
        lidar: Keyframes(settings.keyframe_distance_m, settings.keyframe_angle_deg)
        for lidar in np.unique(keyframes["lidar"]).tolist()
    }
    for k in _by_tiles(poses[:, :3, 3]):
        own = taken[keyframes["lidar"][k]]
        if k < STARTING_SCANS * len(taken) or own.is_new(poses[k], 0):
            own.add(poses[k], 1)
            if len(evicted := surfel_map.insert(log.deskewed(keyframes[k], T_work_saved[k]))):
                yield transform_surfels(T_map_work, evicted)
    yield from (transform_surfels(T_map_work, piece) for piece in surfel_map.surfels())


def _by_tiles(positions: Array) -> list[int]:
    """An order in which all visits to a place come together, so that it is still in memory for the later ones.

    The tiles go in the order in which they were first entered.
    """
    _, firsts, tiles = np.unique(np.floor(positions / _TILE_M + 0.5), axis=0, return_index=True, return_inverse=True)
    order: list[int] = np.argsort(firsts[tiles.ravel()], kind="stable").tolist()
    return order
