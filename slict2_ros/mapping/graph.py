"""The run's one graph. Node 0 is the map's frame, and each submap is a node, with the odometry's edge leading to it."""

import heapq
import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array, Pose, as_pose
from ..common.earth import Datum
from ..common.geometry import Z, identity, inverse, levelling
from ..common.work import Work
from ..core.trajectory import uncertainty
from ..store.tables import EDGE, stacked
from .fixes import Survey
from .placing import Placement, placed
from .pose_graph import MAP_NODE, Edge, Kind, Verticals, chi2_of, solved
from .submaps import Submap

# The vertical comes from a filter, so its errors at neighbouring nodes are much the same.
_UP_GAIN, _LEAST_UP_SIGMA_RAD = 2.0, 1e-3
_LEVELLED_SIGMA_RAD = 0.02  # of the tracker's own levelling, which is all that is known until the rig has turned
_LEVER_M = 10.0  # turns an edge's doubt of attitude into one of position, to find the surest path
_MOST_SURPRISE = 1000.0
_OUTLIER_CHI2 = 100.0
_LEVEL = math.cos(math.radians(4))
# A map has errors of its own, which no match with it can show. These are their sigmas, in m and rad.
MAP_SIGMAS = (0.01, 0.01, 0.01, 1e-3, 1e-3, 1e-3)


class Paths(NamedTuple):
    """From one node to each, along the surest edges. The drift is at most that along any path, so these err safely."""

    covariances: Array  # (nodes, 6, 6): along the map's axes
    lengths_m: Array  # (nodes,): travelled on the odometry's edges


class Anchor(NamedTuple):
    """How well the newest submap's place in the map is known. Both are drifts of the frame `track`."""

    covariance: Array
    drift: Array  # the tracker's own by then


class _Tree(NamedTuple):
    order: list[int]  # Each node comes after its parent.
    parents: Array
    via: Array  # the index of the edge from the parent


@dataclass(frozen=True, eq=False)
class Graph:
    """It is never changed, so any thread may read it."""

    has_loaded_map: bool  # If so, that is node 0, and only a match says where the run lies in it.
    submaps: tuple[Submap, ...] = ()
    matches: tuple[Edge, ...] = ()
    poses: Array = field(default_factory=lambda: np.eye(4)[None])  # (nodes, 4, 4): T_map_submap
    anchor: Anchor | None = None  # see `anchored`
    survey: Survey | None = None  # to be solved with
    placement: Placement | None = None  # If there is one, the map's frame is east, north and up from its datum.

    def submap(self, node: int) -> Submap:
        return self.submaps[node - 1]

    def pose(self, node: int) -> Pose:
        return as_pose(self.poses[node])

    def T_map_track(self, node: int) -> Pose:
        return self.pose(node) @ inverse(self.submap(node).T_track_submap)

    def newest_T_map_track(self) -> Pose:
        return self.T_map_track(len(self.submaps)) if self.submaps else identity()

    def datum_for(self, map_id: int) -> Datum | None:
        """If the newest submap is of this map, and fixes have placed it."""
        placement = self.placement
        is_placed = placement and self.submaps[-1].map_id == map_id and self.groups[-1] in placement.groups
        return placement.datum if placement and is_placed else None

    def is_placed(self, groups: Array) -> Array:
        """Whether these belong in the map. In a loaded one, only those that were found there do."""
        return np.asarray((groups == 0) | (not self.has_loaded_map))

    @property
    def loops(self) -> list[Edge]:
        """The matches between submaps, but for those that only carry a repair on from the scans before it."""
        return [
            each
            for each in self.matches
            if each.first != MAP_NODE
            and (each.second - each.first > 2 or self.submap(each.first).map_id != self.submap(each.second).map_id)
        ]

    def shared_with(self, submaps: Sequence[Submap]) -> int:
        """How many of its submaps are among these, as they are or grown."""
        count = min(len(submaps), len(self.submaps))
        while count and not submaps[count - 1].has_grown_from(self.submaps[count - 1]):
            count -= 1
        return count

    def with_newest(self, submap: Submap) -> "Graph":
        """It replaces those from its node on, and is put where the odometry has it."""
        submaps = (*self.submaps[: submap.node - 1], submap)
        kept = self.shared_with(submaps)
        pose = (
            self.poses[submap.node]
            if kept == submap.node
            else self.poses[submap.node - 1] @ submap.odometry.T_first_second
        )
        matches = tuple(each for each in self.matches if each.second <= kept)
        poses, placement = np.concatenate((self.poses[: submap.node], [pose])), self.placement if kept else None
        return Graph(self.has_loaded_map, submaps, matches, poses, None, self.survey, placement)

    def with_matches(self, matches: Iterable[Edge]) -> "Graph":
        """In place of those that it had. Of two between the same nodes, the later stays. It is not solved."""
        return replace(self, matches=tuple({(each.first, each.second): each for each in matches}.values()))

    def anchored(self) -> "Graph":
        """With its `anchor`. That takes as long as the graph is large, so it is not left to the first pose that asks."""
        submap, T_map_submap = self.submaps[-1], self.poses[-1]
        in_map = self._drifts(T_map_submap[:3, 3])
        if (placement := self.placement) is not None:  # The odometry carries on from the last node that it knew of.
            node = min(placement.nodes[-1], submap.node)
            on_earth = uncertainty.moved(placement.covariances[-1], (T_map_submap - self.poses[node])[:3, 3])
            in_map[-1] = on_earth + uncertainty.growth(in_map[node], in_map[-1], np.zeros(3))
        in_track = uncertainty.turned(in_map[-1], T_map_submap[:3, :3].T) + np.diag(np.square(MAP_SIGMAS))
        anchor = Anchor(uncertainty.moved(in_track, -submap.T_track_submap[:3, 3]), submap.middle["drift"])
        return replace(self, anchor=anchor)

    def solved(self) -> Work["Graph"]:
        """From its edges alone, whatever its poses were. Matches that the others outvote are dropped."""
        if not self.submaps:
            return self
        edges, (order, parents, via) = self._edges.copy(), self._tree
        poses, inverses = np.tile(np.eye(4), (len(order), 1, 1)), np.linalg.inv(edges["pose"])
        for node in order[1:]:
            poses[node] = (
                poses[parents[node]] @ (edges["pose"] if edges["second"][via[node]] == node else inverses)[via[node]]
            )
        # If a match shows more drift than the odometry owns up to, that is believed less. Otherwise the robust loss
        # would side with the odometry, and drop the very loops that are needed most.
        is_measured = (edges["kind"] == Kind.ODOMETRY) & (edges["first"] != MAP_NODE)
        edges["covariance"][is_measured] *= np.clip(edges["surprise"].max(), 1.0, _MOST_SURPRISE)
        is_needed = edges["kind"] != Kind.GAP
        is_needed[via[1:]] = True
        yield len(order) / 200
        T_level_map = levelling(self.up_map())
        verticals = self._verticals()
        poses = inverse(T_level_map) @ (yield from solved(T_level_map @ poses, edges[is_needed], verticals))
        is_sound = chi2_of(poses, edges)[len(self.submaps) :] < _OUTLIER_CHI2
        if not is_sound.all():
            return (yield from self.with_matches(itertools.compress(self.matches, is_sound)).solved())
        if self.survey is not None:
            on_earth = yield from placed(self.survey, self.submaps, self.groups, poses, edges[is_needed], verticals)
            if on_earth is not None:
                return replace(self, poses=on_earth[0], placement=on_earth[1])
        return replace(self, poses=poses, placement=None)

    @cached_property
    def groups(self) -> Array:
        """(nodes,): a number that those share which are aligned with each other. It is 0 for those in the map's frame."""
        (order, parents, via), kinds, groups = self._tree, self._edges["kind"], np.zeros(len(self.submaps) + 1, int)
        for node in order[1:]:
            groups[node] = node if kinds[via[node]] == Kind.GAP else groups[parents[node]]
        return groups

    @cached_property
    def map_starts(self) -> dict[int, int]:
        """The first node of each map_id."""
        return {each.map_id: each.node for each in reversed(self.submaps)}

    def is_joined(self, map_id: int) -> bool:
        """Whether it is aligned with any of the run before it, or with the loaded map."""
        node = self.map_starts.get(map_id)
        return node is not None and self.groups[node] in self.groups[:node]

    def up_map(self) -> Array:
        """A loaded map need not be level. Its vertical is the one that the matches with it show."""
        ties = [
            (each.T_first_second, self.submap(each.second).keyframes[-1]) for each in self.matches if not each.first
        ]
        up = sum(
            pose[:3, :3] @ last["up"] / np.hypot(last["up_sigma_rad"], _LEAST_UP_SIGMA_RAD) ** 2 for pose, last in ties
        )
        return np.asarray(up / np.linalg.norm(up)) if ties else Z

    @property
    def is_level(self) -> bool:
        return bool(self.up_map()[2] > _LEVEL)

    def paths_from(self, root: int) -> Paths:
        """Each covariance is that of the root's pose, if the other node is fixed."""
        return self._summed(root, self._edges["covariance"], self.poses[root, :3, 3])

    def drift_variances_m2(self) -> Array:
        """(nodes,): of each position, from the loaded map or else from the start of its group."""
        pivot = self.poses[-1, :3, 3]
        covariances = self._drifts(pivot)
        middles = [each.middle["pose"][:3, 3] - each.T_track_submap[:3, 3] for each in self.submaps]
        positions = self.poses[1:, :3, 3] + np.einsum("nij,nj->ni", self.poses[1:, :3, :3], middles)
        carry = uncertainty.carriers(np.eye(3), positions - pivot)[:, :3]
        return np.append(0.0, np.einsum("nij,njk,nik->n", carry, covariances[1:], carry))

    def _drifts(self, pivot: Array) -> Array:
        """(nodes, 6, 6): about the pivot, from the loaded map or else from the start of each one's group."""
        edges = self._edges
        is_drift = (edges["kind"] == Kind.MATCH) | ((edges["kind"] == Kind.ODOMETRY) & (edges["first"] != MAP_NODE))
        return self._summed(MAP_NODE, edges["covariance"] * is_drift[:, None, None], pivot).covariances

    def _summed(self, root: int, covariances: Array, pivot: Array) -> Paths:
        edges, (_, parents, via) = self._edges, self._tree if root == MAP_NODE else self._surest_tree(root)
        # Each edge's covariance is taken to the pivot, where it simply adds to the others on its path.
        carry = uncertainty.carriers(self.poses[edges["first"], :3, :3], pivot - self.poses[edges["second"], :3, 3])
        covariances = (carry @ covariances @ carry.transpose(0, 2, 1))[via]
        lengths_m = (np.linalg.norm(edges["pose"][:, :3, 3], axis=1) * (edges["kind"] == Kind.ODOMETRY))[via]
        covariances[root] = lengths_m[root] = 0.0
        while (parents != root).any():  # Each round doubles the length of path that has been summed.
            covariances, lengths_m = covariances + covariances[parents], lengths_m + lengths_m[parents]
            parents = parents[parents]
        return Paths(covariances, lengths_m)

    @cached_property
    def _edges(self) -> Array:
        """Rows of EDGE: the odometry's, and then the matches."""
        edges = stacked((each.row for each in (*(submap.odometry for submap in self.submaps), *self.matches)), EDGE)
        edges["kind"][: self.has_loaded_map] = Kind.GAP
        return edges

    @cached_property
    def _tree(self) -> _Tree:
        return self._surest_tree(MAP_NODE)

    def _surest_tree(self, root: int) -> _Tree:
        """Dijkstra's, but a gap is crossed only when nothing else is left. So each group is entered once."""
        edges, nodes = self._edges, len(self.submaps) + 1
        doubts = np.einsum("nii->ni", edges["covariance"]) @ np.repeat((1.0, _LEVER_M**2), 3)
        neighbours: list[list[tuple[int, int, bool, float]]] = [[] for _ in range(nodes)]
        for k, (first, second, kind) in enumerate(edges[["first", "second", "kind"]].tolist()):
            for here, there in ((first, second), (second, first)):
                neighbours[here].append((there, k, kind == Kind.GAP, doubts.item(k)))
        reached: dict[int, tuple[int, int]] = {}
        queue, gaps = [(0, 0.0, root, root, 0)], itertools.count(1)
        while queue:
            gap, doubt, node, parent, via = heapq.heappop(queue)
            if node not in reached:
                reached[node] = parent, via
                for there, k, is_gap, added in neighbours[node]:
                    heapq.heappush(queue, (next(gaps) if is_gap else gap, doubt + added, there, node, k))
        return _Tree(list(reached), *np.array([reached[node] for node in range(nodes)]).T)

    def _verticals(self) -> Verticals:
        """Each submap's last keyframe knows the vertical best."""
        lasts, starts = [each.keyframes[-1] for each in self.submaps], list(self.map_starts.values())
        sigmas_rad = np.hypot([_UP_GAIN * each["up_sigma_rad"] for each in lasts], _LEAST_UP_SIGMA_RAD)
        return Verticals(
            np.array([*range(1, len(lasts) + 1), *starts]),
            np.array([each["up"] for each in lasts] + [(0.0, 0.0, 1.0)] * len(starts)),
            np.append(sigmas_rad, [_LEVELLED_SIGMA_RAD] * len(starts)),
        )
