"""What a submap shows: its surfels and its views. They are made from the store only when a match needs them."""

from collections import OrderedDict
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ..common.arrays import Array, Surfels
from ..common.geometry import inverse
from ..common.work import Work
from ..core.inputs.settings import Settings
from ..core.maps.interface import joined
from ..core.maps.seen_through import VIEW, view_of
from ..core.maps.surfel_map import SurfelMap
from ..registration.matching import UPRIGHT, lasting
from ..registration.reference_map import ReferenceMap, even_sample
from ..store.log import Store
from ..store.tables import KEYFRAME_POINT, deskewed_points, stacked
from .appearance import signature_of
from .submaps import Submap

# The shares of map_memory_mb: for the tracker's map, for building a submap, and for making the saved map.
TRACKER_SHARE, _SUBMAP_SHARE, REMAPPING_SHARE = 0.67, 0.08, 0.25
_INSERTION_COST = 0.4  # of one keyframe, in scans; see common/work.py
_MOST_SURFELS = 12_000
_CELLS_PER_REACH = 80  # A submap keeps one surfel in each cell.
_POINTS_PER_SUBMAP = 60_000  # More take longer, and register no better.
_VIEWS, _REMEMBERED = 8, 32


def with_memory(settings: Settings, share: float) -> Settings:
    return replace(settings, map_memory_mb=max(int(share * settings.map_memory_mb), 4))


class Extent(NamedTuple):
    """The mean and the covariance of the surfaces that a submap has seen, in its frame."""

    centre: Array
    spread: Array

    @property
    def reach_m(self) -> float:
        """Their typical distance from its origin."""
        return float(np.sqrt(self.spread.trace() + self.centre @ self.centre))


class Place:
    """In its submap's frame. The surfels are in random order, so that the first few are an even sample."""

    def __init__(self, surfels: Surfels, views: Array) -> None:
        self.surfels, self.views, self.lasting = surfels, views, lasting(surfels, views)
        self.wall_count = int((np.abs(surfels["normal"][:, 2]) < UPRIGHT).sum())

    @cached_property
    def reference(self) -> ReferenceMap:
        return ReferenceMap(self.surfels, has_sides=True)


class Places:
    """Use it from one thread."""

    def __init__(self, store: Store, settings: Settings) -> None:
        self._store, self._settings = store, with_memory(settings, _SUBMAP_SHARE)
        self._recent: OrderedDict[Submap, Place] = OrderedDict()
        self._extents: WeakKeyDictionary[Submap, Extent] = WeakKeyDictionary()
        self._signatures: WeakKeyDictionary[Submap, Array] = WeakKeyDictionary()

    def has(self, submap: Submap) -> bool:
        """Whether its points were kept."""
        return int(submap.keyframes["blob"][0]) in self._store

    def extent(self, submap: Submap) -> Extent:
        if submap not in self._extents:
            points = np.concatenate([np.eye(3), *(each[:, :3] for each in self._clouds(submap, 3, 500))])
            points = points[even_sample(points, np.ones(len(points), bool), _cell_m(points) * 4, len(points))]
            self._extents[submap] = Extent(points.mean(axis=0), np.cov(points.T, bias=True))
        return self._extents[submap]

    def signature(self, submap: Submap) -> Work[Array]:
        if submap not in self._signatures:
            self._signatures[submap] = signature_of((yield from self.place(submap)).surfels)
            yield 2.0
        return self._signatures[submap]

    def place(self, submap: Submap) -> Work[Place]:
        if submap not in self._recent:
            surfels = yield from self.surfels(submap)
            self._recent[submap] = Place(surfels, stacked(map(view_of, self._clouds(submap, _VIEWS, 4000)), VIEW))
            if len(self._recent) > _REMEMBERED:
                self._recent.popitem(last=False)
            yield 2.0
        self._recent.move_to_end(submap)
        return self._recent[submap]

    def surfels(self, submap: Submap) -> Work[Surfels]:
        """The planar ones, spread evenly: the ground beside the path would otherwise outweigh all else."""
        self._workspace.clear()
        pieces, count = [], len(submap.keyframes)
        for deskewed in self._clouds(submap, count, _POINTS_PER_SUBMAP // count):
            pieces.append(self._workspace.insert(deskewed))
            yield _INSERTION_COST
        for piece in self._workspace.surfels():
            pieces.append(piece[piece["sigma"] > 0])
            yield 0.5
        surfels = joined(pieces)
        positions = surfels["position"]
        yield 2.0
        return surfels[even_sample(positions, surfels["sigma"] > 0, _cell_m(positions), _MOST_SURFELS)]

    @cached_property
    def _workspace(self) -> SurfelMap:
        return SurfelMap(self._settings)

    def _clouds(self, submap: Submap, count: int, points_each: int) -> list[Array]:
        """Of an even choice of its keyframes: about so many deskewed points each, in its frame."""
        keyframes, T_submap_track, clouds = submap.keyframes, inverse(submap.T_track_submap), []
        for keyframe in keyframes[np.unique(np.linspace(0, len(keyframes) - 1, count).round().astype(int))]:
            if len(points := self._store.read(int(keyframe["blob"]), KEYFRAME_POINT)):
                clouds.append(
                    deskewed_points(keyframe, points[:: max(round(len(points) / points_each), 1)], T_submap_track)
                )
        return clouds


def _cell_m(positions: Array) -> float:
    return max(float(np.sqrt(np.square(positions).sum() / max(len(positions), 1))) / _CELLS_PER_REACH, 0.2)
