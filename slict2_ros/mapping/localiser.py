"""Finding the rig in a loaded map, and checking that place for as long as it is held. See docs/loops.md."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array, Pose, as_pose
from ..common.findings import Findings
from ..common.geometry import identity
from ..common.work import Work
from ..registration.comparison import Comparison
from ..registration.reference_map import ReferenceMap
from ..registration.search import Guess
from ..registration.verticals import likely_verticals
from .candidates import MOST_CONTRADICTION, SURE_M
from .finder import Finder, Found
from .hints import GUESS_RADIUS_M, GUESS_YAW_RAD, Hint, Nearness
from .pose_graph import MAP_NODE, Edge

# A map may have changed since it was made. The more of its walls fit, the more of that is believed.
_LEAST_OVERLAP, _CHANGE_PER_OVERLAP = 0.4, 0.14
# In simulation, another storey with the same walls has up to 0.44 of the same furniture, and one where a fifth has
# moved at least 0.49.
_FURNITURE_TO_TAKE, _FURNITURE_TO_KEEP = 0.48, 0.4
_CLEARLY_GAIN, _CLEARLY_MORE, _AS_WELL = 1.25, 0.03, 0.01  # by which a rival's differences from the map must be greater
# In surfels, which indoors is about 12 square metres of wall. A corner of a room, which is all that a forward lidar
# may see, fits in many places. One of them is then the best by chance, even in the wrong building.
_LEAST_LEAD = 300
_EARLIER_SUBMAPS = 4  # that a new candidate is checked with too
_CONFIRMING_SUBMAPS = 4  # A place that so many have borne out is given up only for a better one.
_MOST_RIVALS, _RIVAL_OVERLAP = 12, 0.6
_CLEAR_OVERLAP = 0.8  # A corridor that is upside down has less.
# A search around the odometry's own guess covers at least this much. One around the last place must show its rivals.
_LEAST_RADIUS_M, _LEAST_YAW_RAD, _LAST_PLACE_RADIUS_M = 12.0, math.radians(20), 30.0
_TRUSTED_GUESS_SEARCHES = 6  # After this many have failed, every other one is of the whole map.
_MISSES_TO_BE_OUTSIDE = 2


@dataclass(eq=False)
class _Candidate:
    """A place in the map."""

    edges: list[Edge]  # the match, and the later ones that agree with it
    is_registered: bool = True  # If not, it has one rough edge. It cannot win, but it can hold another back.
    nearness: Nearness = Nearness.ELSEWHERE
    is_vouched_for: bool = False  # by a hint, so that its furniture may differ
    comparisons: dict[int, Comparison] = field(default_factory=dict)  # by node

    def mean(self, nodes: Iterable[int] | None = None) -> Comparison:
        return Comparison(*np.mean([self.comparisons[node] for node in nodes or self.comparisons], axis=0))

    @property
    def has_the_walls(self) -> bool:
        best, mean = max(each.overlap for each in self.comparisons.values()), self.mean()
        return best >= _LEAST_OVERLAP and mean.gone <= _CHANGE_PER_OVERLAP * mean.overlap

    @property
    def has_the_furniture(self) -> bool:
        return self.mean().same_furniture >= _FURNITURE_TO_TAKE

    @property
    def is_plausible(self) -> bool:
        return self.is_registered and self.has_the_walls and (self.has_the_furniture or self.is_vouched_for)

    def outweighs(self, rival: "_Candidate") -> bool:
        """A rival that is not plausible counts too: the true place may be the one that has changed most."""
        if not (shared := self.comparisons.keys() & rival.comparisons.keys()):
            return False
        own, theirs = self.mean(shared), rival.mean(shared)
        is_clearly_better = (
            theirs.overlap < _RIVAL_OVERLAP * own.overlap  # It lies mostly off the map, where nothing can differ.
            or theirs.difference > _CLEARLY_GAIN * own.difference + _CLEARLY_MORE
        )
        if self.nearness > rival.nearness:
            return bool(is_clearly_better or own.difference < theirs.difference + _AS_WELL)
        lead = sum(self.comparisons[node].support - rival.comparisons[node].support for node in shared)
        return bool(is_clearly_better and lead > _LEAST_LEAD)


class Ties(NamedTuple):
    """What the graph is to do after one look."""

    tie: Found | None = None  # the newest submap's match where the graph has it
    found: tuple[Edge, ...] = ()  # matches that move it
    withdraws: bool = False  # whether the ties of its map are dropped first


class Localiser:
    """Use it from the back end's thread. Others may read its attributes, and set `T_imu_robot` and `fix`."""

    def __init__(self, loaded_map: ReferenceMap, hint: Hint | None, findings: Findings) -> None:
        self._hint, self._findings = hint, findings
        self._verticals = likely_verticals(loaded_map.normals)
        self._rivals: list[_Candidate] = []
        self._held: _Candidate | None = None  # the place where the graph has the rig
        self._misses = 0  # the looks since one found a match
        self._estimator_id = -1  # of the submap that was last looked at
        self.T_imu_robot = identity()
        self.fix: Hint | None = None  # the newest

    @property
    def is_outside(self) -> bool:
        return self._misses >= _MISSES_TO_BE_OUTSIDE

    @property
    def is_settled(self) -> bool:
        """Whether it is enough to look at each submap once, when it is whole."""
        return not self._misses and self._held is not None and len(self._held.comparisons) > 1

    @property
    def obstacle(self) -> str:
        """The code of the finding that says why the rig is not localised."""
        rivals = [each for each in self._rivals if each.has_the_walls]
        if rivals and not rivals[0].has_the_furniture:
            return "place_unfurnished"
        return "place_ambiguous" if len(self._rivals) > 1 and rivals else "not_localised"

    def start_from(self, hint: Hint) -> None:
        self._hint, self._rivals, self._held, self._misses = hint, [], None, 0

    def look(self, finder: Finder) -> Work[Ties]:
        """With the graph's newest submap."""
        graph, newest = finder.graph, finder.graph.submaps[-1]
        if newest.estimator_id != self._estimator_id:  # A repair or a new start has replaced the submaps.
            self._estimator_id, self._rivals, self._misses = newest.estimator_id, [], 0
        if graph.groups[-1]:
            self._held, self._misses = None, self._misses + 1
            yield from self._weigh(finder, (yield from self._search_anew(finder)))
            return Ties(found=self._taken(finder, self._winner(self._rivals)))

        tie = yield from finder.by_prediction([MAP_NODE])
        self._misses = 0 if tie else self._misses + 1
        here = tie.edge if tie else finder.edge_at(graph.pose(newest.node))
        held = self._held = self._held or _Candidate([here], is_vouched_for=self._hint is not None)
        is_new = len(held.comparisons) < _CONFIRMING_SUBMAPS
        now = yield from finder.comparison(newest.node, here.T_first_second, with_furniture=is_new)
        if tie or finder.gate.sigmas_m[MAP_NODE] < SURE_M:
            held.comparisons[newest.node] = now
        mean = held.mean() if is_new and held.comparisons else None
        if mean and (mean.same_furniture < _FURNITURE_TO_KEEP or mean.gone > MOST_CONTRADICTION):
            if not held.is_vouched_for:
                self._findings.note("match_withdrawn")
                return Ties(withdraws=True)
            self._findings.note("map_differs")
        if tie and now.gone <= MOST_CONTRADICTION:
            self._rivals = []
            return Ties(tie)
        return (yield from self._look_around(finder, held, tie, is_contradicted=now.gone > MOST_CONTRADICTION))

    def _look_around(self, finder: Finder, held: _Candidate, tie: Found | None, is_contradicted: bool) -> Work[Ties]:
        """The rig may have drifted, left the map, come to a part that has changed, or been put in a twin of its place."""
        gate, T_map_submap = finder.gate, finder.graph.pose(finder.gate.newest)
        radius_m, yaw_rad = gate.worst_bounds(MAP_NODE)
        guess = Guess(T_map_submap, max(radius_m, _LEAST_RADIUS_M), max(yaw_rad, _LEAST_YAW_RAD))
        yield from self._weigh(finder, (yield from finder.by_search(MAP_NODE, guess, T_map_submap[:3, 2])))
        possible = [each for each in self._rivals if gate.is_possible(each.edges[-1])]
        if not tie and (winner := self._winner(possible)):
            return Ties(found=self._taken(finder, winner))
        # Outside the map, a like place inside it is no reason to move. The lidar must see that this one is wrong.
        winner = self._winner(self._rivals) if is_contradicted else None
        if winner and winner not in possible and winner.outweighs(held):
            self._findings.note("match_withdrawn")
            return Ties(found=self._taken(finder, winner), withdraws=True)
        if self._misses == _MISSES_TO_BE_OUTSIDE:
            self._findings.note("left_map")
        return Ties(tie)

    def _search_anew(self, finder: Finder) -> Work[list[Found]]:
        """Unless the likeliest vertical gives a clear match, the first look tries all others, and each later look one."""
        found, others = (yield from self._search(finder, self._verticals[0])), self._verticals[1:]
        if len(others) and not any(each.overlap > _CLEAR_OVERLAP for each in found):
            for up_map in others if self._misses == 1 else others[[self._misses % len(others)]]:
                found += yield from self._search(finder, up_map)
        return found

    def _search(self, finder: Finder, up_map: Array) -> Work[list[Found]]:
        """Where the rig is expected, and unless that is enough, in the whole map."""
        graph, submap, found = finder.graph, finder.graph.submaps[-1], list[Found]()
        if (hint := self._hint_for(finder)) is not None:
            T_map_submap = hint.T_map_track(self._T_track_frame(finder, hint), up_map) @ submap.T_track_submap
            bounds = (_LAST_PLACE_RADIUS_M, math.pi) if hint.is_last_place else (GUESS_RADIUS_M, GUESS_YAW_RAD)
            if hint.fix_radius_m:  # Under another heading, the submap lies on another side of the fix.
                away_m = math.dist(self._T_track_frame(finder, hint)[:3, 3], submap.T_track_submap[:3, 3])
                bounds = (max(hint.fix_radius_m, _LEAST_RADIUS_M) + 2 * away_m, math.pi)
            found = yield from finder.by_search(MAP_NODE, Guess(T_map_submap, *bounds), up_map)
            if hint.is_last_place or hint.fix_radius_m:
                if self._misses == 1 and any(self._nearness(finder, each.edge) for each in found):
                    return found
            elif self._misses <= _TRUSTED_GUESS_SEARCHES or self._misses % 2 == 0:
                return found
        elif not graph.groups[1:].all():  # It was localised before a gap. A search of a whole large map is coarser.
            radius_m = max(finder.gate.worst_bounds(MAP_NODE)[0], _LEAST_RADIUS_M)
            found = yield from finder.by_search(MAP_NODE, Guess(graph.pose(submap.node), radius_m, math.pi), up_map)
        return found + (yield from finder.by_search(MAP_NODE, None, up_map))

    def _weigh(self, finder: Finder, found: list[Found]) -> Work[None]:
        """Add these to the rivals, and compare each rival with the newest submap."""
        graph, gate = finder.graph, finder.gate
        matched: list[_Candidate] = []
        for match in sorted(found, key=lambda each: -each.overlap):
            yield 1.0
            same = next((each for each in self._rivals if gate.agree(each.edges[-1], match.edge)), None)
            if match.overlap < _LEAST_OVERLAP or same in matched:  # A better match with that place has been taken.
                continue
            if same is None:
                nearness = self._nearness(finder, match.edge)
                is_by_fix = (hint := self._hint_for(finder)) is not None and hint.fix_radius_m > 0
                is_vouched_for = self._hint is not None and bool(nearness) and not is_by_fix
                self._rivals.append(same := _Candidate([], False, nearness, is_vouched_for))
            if not same.is_registered:
                same.edges, same.is_registered = [match.edge], match.is_registered
            elif match.is_registered:
                same.edges.append(match.edge)
            matched.append(same)
        first = max(graph.map_starts[graph.submaps[-1].map_id], gate.newest - _EARLIER_SUBMAPS)
        for rival in self._rivals:
            T_moved_map = gate.move_of(rival.edges[-1])
            for node in range(first, gate.newest + 1):
                is_due = node == gate.newest or node not in rival.comparisons
                if is_due and gate.sigmas_m[[node, rival.edges[-1].second]].max() < SURE_M:
                    rival.comparisons[node] = yield from finder.comparison(node, T_moved_map @ graph.pose(node), True)
        self._rivals = [
            each for each in self._rivals if gate.newest in each.comparisons and each.edges[-1].second >= first
        ]
        self._rivals.sort(key=lambda each: each.mean().difference - each.mean().overlap)
        del self._rivals[_MOST_RIVALS:]

    def _winner(self, rivals: list[_Candidate]) -> _Candidate | None:
        plausible = (each for each in rivals if each.is_plausible)
        return next((one for one in plausible if all(one.outweighs(each) for each in rivals if each is not one)), None)

    def _taken(self, finder: Finder, winner: _Candidate | None) -> tuple[Edge, ...]:
        if winner is None:
            return ()
        if not winner.has_the_furniture:
            self._findings.note("map_differs")
        self._verticals = winner.edges[-1].T_first_second[None, :3, 2]
        if self._held is None or not finder.gate.is_possible(winner.edges[-1]):
            self._held = winner
        self._rivals, self._misses = [], 0
        return tuple(winner.edges)

    def _hint_for(self, finder: Finder) -> Hint | None:
        """A hint holds until tracking is lost. A fix is better than the last place, and the user's word better still."""
        hints = [each for each in (self.fix, self._hint) if each and each.map_id == finder.graph.submaps[-1].map_id]
        return min(hints, key=lambda each: (each.is_last_place, each.fix_radius_m), default=None)

    def _T_track_frame(self, finder: Finder, hint: Hint) -> Pose:
        first: Array = finder.graph.submap(finder.graph.map_starts[hint.map_id]).keyframes["pose"][0]
        T_track_imu = as_pose(first) if hint.T_track_imu is None else hint.T_track_imu
        return T_track_imu @ self.T_imu_robot if hint.is_of_robot else T_track_imu

    def _nearness(self, finder: Finder, edge: Edge) -> Nearness:
        """Without a hint, a rig that was localised before is probably where the odometry allows."""
        graph = finder.graph
        if graph.groups[-1] and (hint := self._hint_for(finder)) is not None:
            T_map_track = finder.gate.move_of(edge) @ graph.T_map_track(edge.second)
            return hint.nearness(T_map_track, self._T_track_frame(finder, hint), T_map_track[:3, 2])
        return Nearness(not graph.groups[1:].all() and finder.gate.is_possible(edge))
