"""Finding where else the newest submap's place is: in an older submap, or in the loaded map, which is node 0."""

import math
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array, Pose
from ..common.geometry import Z, inverse
from ..common.work import Work
from ..core.maps.interface import transform_surfels
from ..core.trajectory import uncertainty
from ..registration.comparison import Comparison, compared
from ..registration.matching import contradiction, registered
from ..registration.reference_map import ReferenceMap
from ..registration.search import Guess, search
from .appearance import likely_yaws, likeness
from .gate import ICP_BASIN_M, Gate
from .graph import Graph
from .places import Places
from .pose_graph import MAP_NODE, Edge

_TRIES = 2  # submaps, by nearness and again by appearance
_SUBMAPS_SEARCHED = 4  # once one has matched, for its rivals; and across a gap
_PLACES_IN_SUBMAP, _PLACES_IN_LOADED_MAP = 4, 14
_LEAST_LIKENESS, _RIVAL_LIKENESS = 0.18, 0.5  # The second is a share of the best.
_SEARCHED_SIGMA_M = 0.05  # of the first guess that a search gives registration
_ROUGH_SIGMAS = (0.1, 0.1, 0.1, 0.01, 0.01, 0.01)  # of a place that could not be registered, in m and rad
_TREE_COST = 1.5  # of making a submap's k-d tree, in scans; see common/work.py


class Found(NamedTuple):
    edge: Edge
    overlap: float  # the share of the newest submap's walls that fit
    is_registered: bool = True


class Finder:
    """For the graph as it now stands."""

    def __init__(self, graph: Graph, places: Places, loaded_map: ReferenceMap | None, closes_loops: bool) -> None:
        self.graph, self._places, self._loaded_map = graph, places, loaded_map
        self.gate = Gate(graph, places, closes_loops)

    def predicted(self, old: int, new: int) -> Pose:
        return inverse(self.graph.pose(old)) @ self.graph.pose(new)

    def by_prediction(self, olds: list[int]) -> Work[Found | None]:
        """The first of these that matches where the graph puts it."""
        gate = self.gate
        for old in olds[:_TRIES]:
            sigma_m = min(gate.worst_sigmas_m[old], ICP_BASIN_M)
            # In the loaded map, a corridor still holds the rig to its walls.
            found = yield from self._registered(
                old, self.predicted(old, gate.newest), sigma_m, must_be_firm=old != MAP_NODE
            )
            if found is not None and gate.is_possible(found.edge):
                return found
        return None

    def by_appearance(self, only_across_gaps: bool) -> Work[list[Found]]:
        """Among the older submaps. Where there are twins, it gives each."""
        gate, found = self.gate, list[Found]()
        for tried, (old, yaws) in enumerate((yield from self._look_alikes(gate.possible(only_across_gaps)))):
            if found or tried < _TRIES or gate.is_across_gap[old]:
                radius_m, yaw_rad = gate.worst_bounds(old)
                guess = Guess(self.predicted(old, gate.newest), radius_m + 1.0, yaw_rad + 0.1, yaws)
                found += [each for each in (yield from self.by_search(old, guess)) if gate.is_possible(each.edge)]
        return found

    def by_search(self, old: int, guess: Guess | None, up_old: Array = Z) -> Work[list[Found]]:
        """In the loaded map, it also gives the places that fit but cannot be registered. They are rivals all the same."""
        reference, new = (yield from self._reference(old)), (yield from self._places.place(self.graph.submaps[-1]))
        count, found = _PLACES_IN_SUBMAP if old else _PLACES_IN_LOADED_MAP, []
        for overlap, pose in (yield from search(reference, new.surfels, guess, count, up_old)):
            if match := (yield from self._registered(old, pose, _SEARCHED_SIGMA_M, must_be_firm=True)):
                found.append(match)
            elif old == MAP_NODE:
                found.append(Found(self.edge_at(pose), overlap, is_registered=False))
        return found

    def edge_at(self, T_map_submap: Pose) -> Edge:
        """It says where the newest submap may be, and is not for the graph."""
        return Edge(MAP_NODE, self.gate.newest, T_map_submap, np.diag(np.square(_ROUGH_SIGMAS)))

    def contradiction(self, old: int, new: int, T_old_new: Pose) -> Work[float]:
        """The share of either submap's surfels that the other's lidar has seen through, if they lie so."""
        later = yield from self._places.place(self.graph.submap(new))
        earlier = yield from self._places.place(self.graph.submap(old))
        yield 2.0
        return max(
            contradiction(transform_surfels(T_old_new, later.lasting), earlier.views),
            contradiction(transform_surfels(inverse(T_old_new), earlier.lasting), later.views),
        )

    def comparison(self, node: int, T_map_submap: Pose, with_furniture: bool) -> Work[Comparison]:
        """Of a submap with the loaded map, if it lies so."""
        place = yield from self._places.place(self.graph.submap(node))
        yield 2.0 + 3.0 * with_furniture
        loaded_map = yield from self._reference(MAP_NODE)
        return compared(loaded_map, place.lasting, place.wall_count, place.views, T_map_submap, with_furniture)

    def _look_alikes(self, olds: Array) -> Work[list[tuple[int, Array]]]:
        """The most alike, each with the headings to try. No two are of one place, so that a twin is among them."""
        if not len(olds):
            return []
        own, by_yaw = (yield from self._places.signature(self.graph.submaps[-1])), []
        for old in olds.tolist():
            by_yaw.append(likeness(own, (yield from self._places.signature(self.graph.submap(old)))))
            yield 0.02
        likenesses, chosen = np.max(by_yaw, axis=1), list[tuple[int, Array]]()
        least = np.where(self.gate.is_across_gap[olds], 0.0, max(_LEAST_LIKENESS, _RIVAL_LIKENESS * likenesses.max()))
        likenesses[likenesses < least] = -math.inf
        while len(chosen) < _SUBMAPS_SEARCHED and likenesses[best := likenesses.argmax()] > -math.inf:
            chosen.append((int(olds[best]), likely_yaws(by_yaw[best])))
            likenesses[self.gate.same_place(chosen[-1][0])[olds]] = -math.inf
        return chosen

    def _reference(self, node: int) -> Work[ReferenceMap]:
        if node == MAP_NODE:
            assert self._loaded_map is not None
            return self._loaded_map
        place = yield from self._places.place(self.graph.submap(node))
        yield _TREE_COST
        return place.reference

    def _registered(self, old: int, T_old_new: Pose, sigma_m: float, must_be_firm: bool) -> Work[Found | None]:
        submap = self.graph.submaps[-1]
        reference, new = (yield from self._reference(old)), (yield from self._places.place(submap))
        match = yield from registered(reference, new.surfels, T_old_new, sigma_m)
        if match is None or (must_be_firm and not match.is_firm):
            return None
        covariance = match.covariance + uncertainty.turned(submap.bending, match.T_old_new[:3, :3])
        if old != MAP_NODE:
            covariance += uncertainty.moved(self.graph.submap(old).bending, match.T_old_new[:3, 3])
        ends = old, submap.node, match.T_old_new, covariance
        return Found(Edge(*ends, surprise=self.gate.surprise(Edge(*ends))), match.overlap)
