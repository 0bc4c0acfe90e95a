"""A match that could be with a twin of the place, being across a gap or a large move.

Twins are alike only up to their borders. Under a wrong match, a lidar has soon looked through one of the other's walls.
So each later submap is laid on the old ones too, both while the match is held back and after it is accepted.
"""

from dataclasses import dataclass, field

import numpy as np

from ..common.arrays import Pose
from ..common.geometry import identity, inverse
from ..common.work import Work
from .finder import Finder, Found
from .pose_graph import Edge

_BEFORE_A_LOOP, _BEFORE_A_JOIN = 2, 30  # earlier submaps that are checked too
_WITNESSES = 3  # old submaps, that may contradict each new one
# So few cannot tell a passer-by from a wall, so such a submap counts half against another's match.
_BRIEF_KEYFRAMES = 12
SURE_M = 0.15  # After more drift, walls would be seen through under a true match too.
# True matches stay under the first share in simulation, and twins exceed it. Things that have moved account for the second.
_STRICT_CONTRADICTION, MOST_CONTRADICTION = 0.04, 0.12
_CLUTTER_GAIN = 2.0  # Leaves, glass and people contradict a true match too, more than they do two submaps in a row.
_CLEARLY_GAIN, _CLEARLY_MORE = 1.5, 0.02  # One of two rivals is refuted by so much more contradiction.


@dataclass(eq=False)
class LoopCandidate:
    edges: list[Edge]  # the match, and the later ones that agree with it
    first_moved: int  # It moves the nodes from this one on.
    is_join: bool  # whether it is across a gap
    most_contradiction: float
    contradictions: dict[int, float] = field(default_factory=dict)  # by each node that has touched an old one

    @property
    def is_refuted(self) -> bool:
        return max(self.contradictions.values(), default=0.0) > self.most_contradiction

    def outlives(self, kept: int) -> bool:
        """Forget the nodes after so many, which a repair has replaced. Returns whether any of its matches is left."""
        self.edges = [each for each in self.edges if each.second <= kept]
        self.contradictions = {node: share for node, share in self.contradictions.items() if node <= kept}
        return bool(self.edges)

    def rests_on_it(self, edge: Edge) -> bool:
        return edge.first < self.first_moved <= edge.second

    def outweighs(self, rival: "LoopCandidate") -> bool:
        shared = self.contradictions.keys() & rival.contradictions.keys()
        own, theirs = (sum(each.contradictions[node] for node in shared) for each in (self, rival))
        return theirs > _CLEARLY_GAIN * own + _CLEARLY_MORE * len(shared)

    def verify(self, finder: Finder, node: int, T_moved_map: Pose | None = None) -> Work[None]:
        """Add what this submap says of it. `T_moved_map` is in place of the move that it asks for."""
        graph, gate, edge = finder.graph, finder.gate, self.edges[-1]
        if (
            graph.submap(node).map_id != graph.submap(edge.second).map_id
            or gate.sigmas_m[[node, edge.second]].max() > SURE_M
        ):
            return
        T_moved_map = gate.move_of(edge) if T_moved_map is None else T_moved_map
        is_eligible = (np.arange(len(graph.poses)) < self.first_moved) & (graph.groups == graph.groups[edge.first])
        if not self.is_join:  # Closing a loop bends the way round, so only its older end stays where it is.
            is_eligible &= gate.is_nearer_to(edge.first)
        shares = []
        for old in gate.beside(node, T_moved_map, is_eligible)[:_WITNESSES]:
            shares.append(
                (yield from finder.contradiction(old, node, inverse(graph.pose(old)) @ T_moved_map @ graph.pose(node)))
            )
        if shares:
            is_brief = node != self.edges[0].second and len(graph.submap(node).keyframes) < _BRIEF_KEYFRAMES
            self.contradictions[node] = max(shares) / (1 + is_brief)


def candidate_of(found: Found, finder: Finder) -> Work[LoopCandidate | None]:
    """Of a match of the newest submap. None if that or the ones before it refute it already."""
    graph, gate, edge = finder.graph, finder.gate, found.edge
    map_start = graph.map_starts[graph.submaps[-1].map_id]
    is_join = bool(gate.is_across_gap[edge.first])
    first_moved = map_start if is_join else max(edge.second - _BEFORE_A_LOOP, map_start)
    candidate = LoopCandidate([edge], first_moved, is_join, MOST_CONTRADICTION)
    if is_join:  # The odometry says nothing, so only the scene can rule a twin out.
        clutter = yield from _clutter(finder, edge)
        candidate.most_contradiction = min(_STRICT_CONTRADICTION + _CLUTTER_GAIN * clutter, MOST_CONTRADICTION)
    for node in range(edge.second, max(first_moved, edge.second - _BEFORE_A_JOIN) - 1, -1):
        yield from candidate.verify(finder, node)
        if candidate.is_refuted:
            return None
    if is_join or gate.is_expected(edge):
        return candidate
    # The odometry's own placement is a rival too: the next floor looks the same, but lies in space of its own.
    unmoved = LoopCandidate([edge], first_moved, is_join, 1.0)
    yield from unmoved.verify(finder, edge.second, identity())
    return candidate if candidate.outweighs(unmoved) else None


def _clutter(finder: Finder, edge: Edge) -> Work[float]:
    """The most contradiction between one of its ends and the submap before, which no wrong match has caused."""
    most = 0.0
    for node in (edge.first, edge.second):
        if node > 1 and finder.graph.submap(node - 1).estimator_id == finder.graph.submap(node).estimator_id:
            most = max(most, (yield from finder.contradiction(node - 1, node, finder.predicted(node - 1, node))))
    return most
