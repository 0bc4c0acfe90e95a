"""Closing a loop, localising in a loaded map and joining the maps after a loss are one operation, `BackEnd._locate`.

Nothing is fed back to the tracker.
"""

import math
from dataclasses import replace
from enum import Enum
from itertools import filterfalse

from ..common.arrays import Pose
from ..common.findings import Findings
from ..common.geometry import from_seven, inverse
from ..common.work import Work
from ..parameters.config import Config
from ..registration.reference_map import ReferenceMap
from ..registration.search import Guess
from ..store.log import Store
from .backlog import Backlog
from .candidates import MOST_CONTRADICTION, LoopCandidate, candidate_of
from .finder import Finder, Found
from .gate import ICP_BASIN_M
from .graph import Graph
from .places import Places
from .pose_graph import MAP_NODE, Edge
from .submaps import Submap

_BUDGET, _JOINING_BUDGET = 6.0, 9.0  # after each scan, in scans; see common/work.py
# A submap that is still growing is looked at with so many keyframes: the first of a new map, and a later one.
_FIRST_KEYFRAMES, _LATER_KEYFRAMES, _GROWTH = 6, 12, 1.3
_NOTABLE_M = 0.1  # A match that moves the newest submap this far is solved for at once.
# Solving takes as long as the graph is large, so lesser matches wait until there are this share of the nodes.
_UNSOLVED_SHARE = 0.03
_HELD_SUBMAPS = 8  # A loop that is held back for so long is forgotten, since the rig has left its place.
_CONFIRMING_SUBMAPS = 40  # A candidate that so many have failed to refute is final.
_GUESS_RADIUS_M, _GUESS_YAW_RAD = 4.0, math.radians(45)  # how wrong the user's guess may be
# A search of the loaded map around the odometry's own guess covers at least this much.
_LEAST_RADIUS_M, _LEAST_YAW_RAD = 12.0, math.radians(20)
_TRUSTED_GUESS_SEARCHES = 6  # After this many have failed, every other one is of the whole map.
_MISSES_TO_BE_OUTSIDE = 2


class Localisation(Enum):
    SEARCHING = "not localised"
    LOCALISED = "localised"
    OUTSIDE = "outside the map"


class BackEnd:
    """Use it from the tracker's thread. Others may read `graph` and `localisation`."""

    def __init__(self, config: Config, store: Store, loaded_map: ReferenceMap | None, findings: Findings) -> None:
        self._config, self._loaded_map, self._findings = config, loaded_map, findings
        self._places = Places(store, config.settings)
        self._backlog = Backlog(self._next_work, config.localisation.background_search)
        self.note_scan = self._backlog.note_scan
        self.graph = Graph(loaded_map is not None)
        self._wanted: tuple[Submap, ...] = ()  # the submaps that the graph is to catch up with
        self._is_last = False
        self._held_back: list[LoopCandidate] = []
        self._accepted: list[LoopCandidate] = []  # These may yet be taken back.
        self._unsolved = self._misses = 0  # The second counts the attempts to match the loaded map since one worked.
        self._guess: tuple[int, Pose, Pose | None] | None = None  # a map_id, and what `suggest` was given then
        self._has_new_guess = False
        if (initial_pose := config.localisation.initial_pose) is not None:
            self._guess = 0, from_seven(initial_pose), None

    @property
    def localisation(self) -> Localisation | None:
        """None without a loaded map."""
        if self._loaded_map is None:
            return None
        graph, wanted = self.graph, self._wanted
        if not graph.submaps or graph.groups[-1] or (wanted and wanted[-1].map_id != graph.submaps[-1].map_id):
            return Localisation.SEARCHING
        return Localisation.OUTSIDE if self._misses >= _MISSES_TO_BE_OUTSIDE else Localisation.LOCALISED

    def suggest(self, map_id: int, T_map_imu: Pose, T_track_imu: Pose | None) -> None:
        """The user says where the rig is now, or if it has no pose yet, where it starts. A search must verify it."""
        self._guess, self._has_new_guess = (map_id, T_map_imu, T_track_imu), T_track_imu is not None

    def follow(self, submaps: tuple[Submap, ...], is_last: bool) -> None:
        """After each scan. `is_last`: do all that is left, as the input has ended."""
        self._wanted, self._is_last = submaps, is_last
        if is_last:
            self._backlog.finish()
        elif self.localisation is Localisation.SEARCHING:
            self._backlog.advance(math.inf)  # Until it is found, no pose is of use in the map.
        else:
            self._backlog.advance(_JOINING_BUDGET if submaps and submaps[-1].map_id else _BUDGET)

    def _next_work(self) -> Work[None] | None:
        """For the oldest submap that is new, or has grown enough since it was last looked at."""
        wanted, own = self._wanted, self.graph.submaps
        k = min(len(wanted), len(own))
        while k and wanted[k - 1] is not own[k - 1]:
            k -= 1
        if wanted and self._has_new_guess:
            return self._locate(wanted[min(k, len(wanted) - 1)])
        if k == len(wanted):
            return None
        submap, is_known = wanted[k], k < len(own) and wanted[k].has_grown_from(own[k])
        count, seen = len(submap.keyframes), len(own[k].keyframes) if is_known else 0
        if k < len(wanted) - 1 or self._is_last:
            is_due = True
        elif not seen and (not k or wanted[k - 1].estimator_id != submap.estimator_id):
            is_due = count >= _FIRST_KEYFRAMES
        elif self.graph.groups[-1]:  # It has yet to be joined, or found in the loaded map.
            is_due = count >= (_GROWTH * seen or _LATER_KEYFRAMES)
        else:
            is_due = self._loaded_map is not None and count >= seen + _LATER_KEYFRAMES
        return self._locate(submap) if is_due else None

    def _locate(self, submap: Submap) -> Work[None]:
        """Add a submap to the graph, look for its place in all that is older, and check what was believed so far."""
        graph = yield from self._added(submap)
        finder = self._finder(graph)
        gate = finder.gate
        yield 1.5 + len(graph.submaps) / 100

        is_localised = self._loaded_map is not None and not graph.groups[-1]
        tie = (yield from finder.by_prediction([MAP_NODE])) if is_localised else None
        near = tie or (yield from finder.by_prediction(gate.near()))
        shift_m = gate.shift_m(gate.move_of(near.edge)) if near else 0.0
        # A correction under 1 m cannot be a look-alike place, so it needs no confirmation.
        found = [near] if near and near is not tie and shift_m > 2 * ICP_BASIN_M else []
        if near and not found:
            graph = yield from self._with(graph, [near.edge], is_urgent=shift_m > _NOTABLE_M)
            finder = self._finder(graph)
        if (standing := (yield from self._without_doubted(finder, near))) is not graph:
            graph, finder, tie, near, found = standing, self._finder(standing), None, None, []

        if self._loaded_map is not None:
            self._misses = 0 if tie else self._misses + 1
            against = (yield from finder.contradiction(MAP_NODE, submap.node, tie.edge.T_first_second)) if tie else 1.0
            if against > MOST_CONTRADICTION:
                found += yield from finder.by_search(MAP_NODE, self._where_to_search(finder))
        found += yield from finder.by_appearance(only_across_gaps=near is not None)
        if (winner := (yield from self._winner(finder, found))) is not None:
            graph = yield from self._accept(finder, winner)
        elif self._misses == _MISSES_TO_BE_OUTSIDE and is_localised:
            self._findings.note("left_map")
        if self._config.gives_map_frame and not graph.matches:  # The frame `map` is level even before any match.
            graph = yield from self._with(graph, [], is_urgent=False)
        self.graph = graph

    def _finder(self, graph: Graph) -> Finder:
        return Finder(graph, self._places, self._loaded_map, self._config.localisation.loop_closure is not False)

    def _added(self, submap: Submap) -> Work[Graph]:
        """A repair may have replaced the later submaps. A new guess from the user replaces the ties of this map."""
        graph = self.graph.with_newest(submap)
        kept = self.graph.shared_with(graph.submaps)
        self._accepted = [each for each in self._accepted if each.outlives(kept)]
        self._held_back = [
            each
            for each in self._held_back
            if each.outlives(kept) and graph.submap(each.edges[0].second).map_id == submap.map_id
        ]
        if self._has_new_guess:
            graph, self._held_back, self._misses, self._has_new_guess = _untied(graph), [], 0, False
        return (yield from graph.solved()) if len(graph.matches) < len(self.graph.matches) else graph

    def _where_to_search(self, finder: Finder) -> Guess | None:
        graph, submap = finder.graph, finder.graph.submaps[-1]
        if graph.groups[-1] and self._misses > _TRUSTED_GUESS_SEARCHES and self._misses % 2:
            return None
        if graph.groups[-1] and self._guess is not None and self._guess[0] == submap.map_id:
            _, T_map_imu, T_track_imu = self._guess
            T_map_track = T_map_imu @ inverse(
                graph.submap(1).keyframes["pose"][0] if T_track_imu is None else T_track_imu
            )
            return Guess(T_map_track @ submap.T_track_submap, _GUESS_RADIUS_M, _GUESS_YAW_RAD)
        if graph.groups[1:].all():
            return None
        radius_m, yaw_rad = finder.gate.worst_bounds(MAP_NODE)
        return Guess(graph.pose(submap.node), max(radius_m, _LEAST_RADIUS_M), max(yaw_rad, _LEAST_YAW_RAD))

    def _winner(self, finder: Finder, found: list[Found]) -> Work[LoopCandidate | None]:
        """The candidate that has no rival left. The others are held back."""
        gate, groups = finder.gate, finder.graph.groups
        held = [
            each for each in self._held_back if each.is_join or gate.newest - each.edges[-1].second <= _HELD_SUBMAPS
        ]
        for candidate in held:
            yield from candidate.verify(finder, gate.newest)
        held = self._held_back = [each for each in held if not each.is_refuted]
        for match in found:
            yield 1.0
            if same := next((each for each in held if gate.agree(each.edges[-1], match.edge)), None):
                same.edges.append(match.edge)
            elif (new := (yield from candidate_of(match, finder))) is not None:
                held.append(new)
        for one in held:
            rivals = (
                each for each in held if each is not one and groups[each.edges[0].first] == groups[one.edges[0].first]
            )
            if all(map(one.outweighs, rivals)):
                return one
        return None

    def _accept(self, finder: Finder, winner: LoopCandidate) -> Work[Graph]:
        edge, groups = winner.edges[-1], finder.graph.groups
        self._held_back = [each for each in self._held_back if groups[each.edges[0].first] != groups[edge.first]]
        if edge.first != MAP_NODE:
            self._accepted.append(winner)
        else:
            self._misses = 0
            if not finder.graph.groups[-1] and not finder.gate.is_possible(edge):  # It had locked on to a twin.
                self._findings.note("match_withdrawn")
                return (yield from self._with(_untied(finder.graph), [replace(edge, surprise=0.0)], is_urgent=True))
        return (yield from self._with(finder.graph, winner.edges, is_urgent=True))

    def _without_doubted(self, finder: Finder, near: Found | None) -> Work[Graph]:
        """Take back an accepted candidate that the newest submap refutes or finds a rival for, with all that rests on it."""
        self._accepted = [each for each in self._accepted if len(each.contradictions) < _CONFIRMING_SUBMAPS]
        for candidate in self._accepted:
            if near is not None and candidate.rests_on_it(near.edge):
                candidate.edges.append(near.edge)
            yield from candidate.verify(finder, finder.gate.newest)
            may_have_rival = near is None and candidate.is_join and candidate is self._accepted[-1]
            if not (candidate.is_refuted or may_have_rival):
                continue
            graph = finder.graph
            graph = yield from graph.with_matches(filterfalse(candidate.rests_on_it, graph.matches)).solved()
            if candidate.is_refuted or (yield from self._has_rival(self._finder(graph), candidate)):
                self._findings.note("match_withdrawn")
                self._accepted = [each for each in self._accepted if not candidate.rests_on_it(each.edges[0])]
                return graph
        return finder.graph

    def _has_rival(self, finder: Finder, join: LoopCandidate) -> Work[bool]:
        """In the graph without it. If so, both are held back."""
        held_before, self._held_back = self._held_back, [join]
        if (yield from self._winner(finder, (yield from finder.by_appearance(only_across_gaps=True)))) is not join:
            return True
        self._held_back = held_before
        return False

    def _with(self, graph: Graph, edges: list[Edge], is_urgent: bool) -> Work[Graph]:
        graph = graph.with_matches((*graph.matches, *edges))
        self._unsolved += 1
        if not (is_urgent or self._unsolved > _UNSOLVED_SHARE * len(graph.submaps)):
            return graph
        self._unsolved = 0
        return (yield from graph.solved())


def _untied(graph: Graph) -> Graph:
    """Without the matches that put its newest map in the loaded one, or beside the maps before it."""
    start = graph.map_starts[graph.submaps[-1].map_id]
    return graph.with_matches(each for each in graph.matches if not each.first < start <= each.second)
