"""How a submap differs from a loaded map, once it is laid on it. Places that look alike are told apart by this."""

from typing import NamedTuple

import numpy as np

from ..common.arrays import Array, Pose, Surfels
from ..common.geometry import inverse, transform_points
from ..core.maps.interface import joined, transform_surfels
from ..core.maps.seen_through import FARTHEST_M, seen_through
from .matching import JUDGED_SAMPLE, UPRIGHT, balanced, contradiction, fitting, other_faces
from .reference_map import ReferenceMap, even_sample

_MAPPED_M = 1.0  # Farther than this from all its surfels, the map may simply not have seen the place.
_ROOM_M, _COLUMN_M = 10.0, 0.2
_WALL_M = 1.95  # What stands taller than this is the building. The rest is furniture, cars or stock.
_OVER_THE_TOP_M = (0.25, 0.45)
_CEILING_SHARE = 0.02  # of the surfels
_OUTDOOR_WEIGHT = 0.4  # of what is seen through. Leaves are, up to a fifth of all, though nothing has changed.
_UNJUDGED_FURNITURE = 10  # So many more are taken to agree, so that a few surfels decide nothing.


class Comparison(NamedTuple):
    """All but the last are shares."""

    overlap: float  # of the submap's walls, that fit
    gone: float  # of the map's surfels, that the lidar has seen through
    added: float  # of the submap's walls, that stand where the map has none
    same_furniture: float  # 1 if there is none, or no ceiling and so no other storey
    walls: float  # how many upright surfels the submap has

    @property
    def difference(self) -> float:
        return self.gone + self.added

    @property
    def support(self) -> float:
        """The surfels that speak for the place, less those that speak against it."""
        return self.walls * (self.overlap - self.difference)


def compared(
    old: ReferenceMap, new: Surfels, wall_count: int, views: Array, T_old_new: Pose, with_furniture: bool
) -> Comparison:
    """`new` is a sample without passers-by, of a submap with that many upright surfels, and `views` are its own.

    It is level, and the comparison is made in its frame.
    """
    T_new_old, middle = inverse(T_old_new), views["origin"].mean(axis=0)
    near = old.near(transform_points(T_old_new, middle), FARTHEST_M, is_sampled=True)
    near = transform_surfels(T_new_old, near[even_sample(near["position"], near["sigma"] > 0, 0.3, len(near))])
    walls = new[np.abs(new["normal"][:, 2]) < UPRIGHT]
    fits = fitting(old, walls, T_old_new)
    unmatched = walls[~fits]
    is_added = old.has_any_within(transform_points(T_old_new, unmatched["position"]), _MAPPED_M)
    is_added &= ~other_faces(old, unmatched, T_old_new)
    same_furniture, is_indoors = 1.0, max(_overhead(near, middle), _overhead(new, middle)) > _CEILING_SHARE
    if with_furniture and is_indoors:
        room = transform_surfels(T_new_old, old.near(transform_points(T_old_new, middle), _ROOM_M, is_sampled=False))
        lowest_m, highest_m = np.percentile(new["position"][:, 2], (0.5, 99.5))  # Other storeys are left out.
        heights_m = room["position"][:, 2]
        room = room[(np.abs(room["normal"][:, 2]) < UPRIGHT) & (lowest_m < heights_m) & (heights_m < highest_m)]
        is_in_room = np.linalg.norm(walls["position"] - middle, axis=1) < _ROOM_M
        same_furniture = _same_furniture(room, walls[is_in_room], fits[is_in_room], views, middle)
    count = max(len(walls), 1)
    gone = contradiction(balanced(near, JUDGED_SAMPLE), views) * (1.0 if is_indoors else _OUTDOOR_WEIGHT)
    return Comparison(fits.sum() / count, gone, is_added.sum() / count, same_furniture, wall_count)


def _overhead(surfels: Surfels, middle: Array) -> float:
    is_ceiling = (np.abs(surfels["normal"][:, 2]) > 0.95) & (surfels["position"][:, 2] > middle[2] + 0.5)
    return float(is_ceiling.sum() / max(len(surfels), 1))


def _same_furniture(old: Surfels, new: Surfels, fits: Array, views: Array, middle: Array) -> float:
    """The mean of two shares: of the map's furniture that is still there, and of the submap's that the map has."""
    both = joined((old, new))
    bottoms_m, tops_m = _columns(both["position"], middle)
    low = np.flatnonzero(tops_m - bottoms_m < _WALL_M)
    low = low[:: len(low) // JUDGED_SAMPLE + 1]
    # A wall seems low too, if the lidar's view ends there. So the lidar must have looked over the top.
    is_furniture, above = np.zeros(len(low), bool), both[low]
    for clearance_m in _OVER_THE_TOP_M:
        above["position"][:, 2] = tops_m[low] + clearance_m
        is_furniture |= seen_through(views, above["position"], above["normal"], above["sigma"])[0]
    furniture = low[is_furniture]
    mapped, is_new = old[furniture[furniture < len(old)]], ~fits[furniture[furniture >= len(old)] - len(old)]
    is_gone, is_judged = seen_through(views, mapped["position"], mapped["normal"], mapped["sigma"])
    gone = is_gone.sum() / (is_judged.sum() + _UNJUDGED_FURNITURE)
    return float(1 - (gone + is_new.sum() / (len(is_new) + _UNJUDGED_FURNITURE)) / 2)


def _columns(points: Array, middle: Array) -> tuple[Array, Array]:
    """For each point of a room: the lowest and the highest of those in its column and the eight around it."""
    last = round(2 * _ROOM_M / _COLUMN_M)
    from_corner_m: Array = points[:, :2] - middle[:2] + _ROOM_M
    x, y = (from_corner_m // _COLUMN_M).astype(int).clip(0, last).T + 1

    def highest(heights_m: Array) -> Array:
        image = np.full((last + 3, last + 3), -np.inf)
        np.maximum.at(image, (x, y), heights_m)
        return np.asarray(np.max([image[x + dx, y + dy] for dx in (-1, 0, 1) for dy in (-1, 0, 1)], axis=0))

    return -highest(-points[:, 2]), highest(points[:, 2])
