"""Closing a loop, localising in a loaded map and joining the maps after a loss all start at `BackEnd._locate`.

Nothing is fed back to the tracker.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from enum import Enum
from itertools import filterfalse

from ..common.findings import Findings
from ..common.work import Work, at_once
from ..parameters.config import Config
from ..registration.reference_map import ReferenceMap
from ..store.log import Store
from .backlog import Backlog
from .candidates import LoopCandidate, candidate_of
from .finder import Finder, Found
from .fixes import Survey
from .gate import ICP_BASIN_M
from .graph import Graph
from .hints import Hint
from .localiser import Localiser
from .places import Places
from .pose_graph import Edge
from .submaps import Submap

_BUDGET, _JOINING_BUDGET = 6.0, 9.0  # after each scan, in scans; see common/work.py
# A submap that is still growing is looked at with so many keyframes: the first of a new map, and a later one.
_FIRST_KEYFRAMES, _LATER_KEYFRAMES, _GROWTH = 6, 12, 1.3
_NOTABLE_M = 0.1  # A match that moves the newest submap this far is solved for at once.
# Solving takes as long as the graph is large, so lesser matches wait until there are this share of the nodes.
_UNSOLVED_SHARE = 0.03
# With fixes it takes far longer, and the odometry holds the place meanwhile. A young graph still gains much from each.
_PLACED_SUBMAPS, _YOUNG_SHARE = 4, 0.25
_HELD_SUBMAPS = 8  # A loop that is held back for so long is forgotten, since the rig has left its place.
_CONFIRMING_SUBMAPS = 40  # A candidate that so many have failed to refute is final.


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
        self.survey: Survey | None = None  # The newest, which is taken up with the next submap.
        self._held_back: list[LoopCandidate] = []
        self._accepted: list[LoopCandidate] = []  # These may yet be taken back.
        self._unsolved = 0
        initial_pose = config.localisation.initial_pose
        hint = None if initial_pose is None else Hint.of_initial_pose(initial_pose)
        self.localiser = None if loaded_map is None else Localiser(loaded_map, hint, findings)
        self._new_hint: Hint | None = None

    @property
    def localisation(self) -> Localisation | None:
        """None without a loaded map."""
        if self.localiser is None:
            return None
        graph, wanted = self.graph, self._wanted
        if not graph.submaps or graph.groups[-1] or (wanted and wanted[-1].map_id != graph.submaps[-1].map_id):
            return Localisation.SEARCHING
        return Localisation.OUTSIDE if self.localiser.is_outside else Localisation.LOCALISED

    def suggest(self, hint: Hint) -> None:
        """It replaces the place that the rig has in the loaded map, if any. A search must verify it."""
        self._new_hint = hint

    def follow(self, submaps: tuple[Submap, ...], is_last: bool) -> None:
        """After each scan. `is_last`: do all that is left, as the input has ended."""
        self._wanted, self._is_last = submaps, is_last
        if is_last:
            self._backlog.finish()
            if self.survey is not None and self.graph.submaps:  # With the last fixes, as the saved files will have it.
                self.graph = at_once(replace(self.graph, survey=self.survey).solved()).anchored()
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
        if own and wanted and self._new_hint is not None:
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
            is_due = self.localiser is not None and not self.localiser.is_settled and count >= seen + _LATER_KEYFRAMES
        return self._locate(submap) if is_due else None

    def _locate(self, submap: Submap) -> Work[None]:
        """Add a submap to the graph, look for its place in all that is older, and check what was believed so far."""
        graph = yield from self._added(submap)
        finder = self._finder(graph)
        gate = finder.gate
        yield 1.5 + len(graph.submaps) / 100

        tie = None
        if self.localiser is not None:
            tie, ties, withdraws = yield from self.localiser.look(finder)
            if ties or withdraws:
                if withdraws:  # The place was wrong, which says nothing of the odometry.
                    graph, ties = _untied(graph), tuple(replace(each, surprise=0.0) for each in ties)
                graph = yield from self._with(graph, ties, is_urgent=True)
                gate = (finder := self._finder(graph)).gate
        near = tie or (yield from finder.by_prediction(gate.near()))
        shift_m = gate.shift_m(gate.move_of(near.edge)) if near else 0.0
        # A correction under 1 m cannot be a look-alike place, so it needs no confirmation.
        found = [near] if near and near is not tie and shift_m > 2 * ICP_BASIN_M else []
        if near and not found:
            graph = yield from self._with(graph, [near.edge], is_urgent=shift_m > _NOTABLE_M)
            finder = self._finder(graph)
        if (standing := (yield from self._without_doubted(finder, near))) is not graph:
            graph, finder, near, found = standing, self._finder(standing), None, []

        found += yield from finder.by_appearance(only_across_gaps=near is not None)
        if (winner := (yield from self._winner(finder, found))) is not None:
            graph = yield from self._accept(finder, winner)
        gives_map_frame = self._config.gives_map_frame or graph.survey is not None
        # The frame `map` is level even before any match, and follows the fixes.
        if gives_map_frame and (not graph.matches or graph.survey is not None):
            graph = yield from self._with(graph, [], is_urgent=False)
        self.graph = graph.anchored() if gives_map_frame else graph

    def _finder(self, graph: Graph) -> Finder:
        return Finder(graph, self._places, self._loaded_map, self._config.localisation.loop_closure is not False)

    def _added(self, submap: Submap) -> Work[Graph]:
        """A repair may have replaced the later submaps. A new hint replaces the ties of this map."""
        graph = replace(self.graph.with_newest(submap), survey=self.survey)
        kept = self.graph.shared_with(graph.submaps)
        self._accepted = [each for each in self._accepted if each.outlives(kept)]
        self._held_back = [
            each
            for each in self._held_back
            if each.outlives(kept) and graph.submap(each.edges[0].second).map_id == submap.map_id
        ]
        if self.localiser is not None and self._new_hint is not None:
            self.localiser.start_from(self._new_hint)
            graph, self._held_back, self._new_hint = _untied(graph), [], None
        return (yield from graph.solved()) if len(graph.matches) < len(self.graph.matches) else graph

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
        self._accepted.append(winner)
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

    def _with(self, graph: Graph, edges: Sequence[Edge], is_urgent: bool) -> Work[Graph]:
        graph = graph.with_matches((*graph.matches, *edges))
        self._unsolved += 1
        waiting = _UNSOLVED_SHARE * len(graph.submaps)
        if graph.placement is not None and graph.groups[-1] in graph.placement.groups:
            waiting = max(waiting, min(_YOUNG_SHARE * len(graph.submaps), _PLACED_SUBMAPS))
        if not (is_urgent or self._unsolved > waiting):
            return graph
        self._unsolved = 0
        return (yield from graph.solved())


def _untied(graph: Graph) -> Graph:
    """Without the matches that put its newest map in the loaded one, or beside the maps before it."""
    start = graph.map_starts[graph.submaps[-1].map_id]
    return graph.with_matches(each for each in graph.matches if not each.first < start <= each.second)
