"""Finding the older local maps that show the same place as the newest. One wrong loop is worse than none."""

import math
from collections.abc import Sequence

import numpy as np

from ...common.arrays import Array
from ...common.geometry import inverse
from ...common.work import Work
from ...core.trajectory import uncertainty
from ...registration.reference_map import ReferenceMap
from ...registration.search import Effort, Guess, search
from .appearance import likely_yaws
from .gate import ICP_BASIN_M, Gate
from .local_maps import LocalMap, LocalMapStore
from .matching import contradiction, registered
from .network import Network
from .pose_graph import edge_of, shift_m

BOLD_M = 2 * ICP_BASIN_M  # A match that moves its local map further than this could be with a twin.
_TRIES = 2  # local maps, by nearness and again by appearance
_WITNESSES = 3  # old local maps, that may contradict each new one
_PLACES_SEARCHED = 4  # once one has matched, for its rivals
_EFFORT = Effort(candidates=4, stride=3)  # Searches are many, and a match is registered in full afterwards.
_LEAST_LIKENESS, _RIVAL_LIKENESS = 0.18, 0.5  # The second is a share of the best.
MOST_CONTRADICTION, _REFUTING_CONTRADICTION = 0.1, 0.05  # Things that have moved account for the first.
_SEARCHED_SIGMA_M, _BORNE_OUT_SIGMA_M = 0.1, 0.2  # of the first guesses that those give registration
_TREE_COST = 1.5  # of reading a local map and making its k-d tree, in scans; see common/work.py


class Finder:
    """For the newest of the local maps, in the network as it now stands. A match is returned as its loop's edge."""

    def __init__(self, maps: Sequence[LocalMap], network: Network, store: LocalMapStore) -> None:
        self._maps, self._poses, self._store = maps, network.poses, store
        self.newest, self._gate = len(maps) - 1, Gate(maps, network)

    def is_bold(self, edge: Array) -> bool:
        """Whether it could be with a twin. Across a gap it could, however little it moves its local map."""
        return self._gate.spans_gap(edge) or shift_m(self._poses, edge, self._maps[-1].reach_m) > BOLD_M

    def by_nearness(self) -> Work[Array | None]:
        gate = self._gate
        for k in gate.near()[:_TRIES]:
            sigma_m = min(gate.worst_sigma_m(k), ICP_BASIN_M)
            edge = yield from self._registered(k, self.newest, self._predicted(k, self.newest), sigma_m)
            # No twin is within a small move, so that is believed even if the odometry thought itself better.
            if edge is not None and (gate.is_expected(edge) if self.is_bold(edge) else gate.is_possible(edge)):
                return edge
        return None

    def by_appearance(self, only_across_gaps: bool) -> Work[Array | None]:
        """None if two places that are not the same both match."""
        edges: list[Array] = []
        for tried, (k, yaws) in enumerate((yield from self._look_alikes(self._gate.possible(only_across_gaps)))):
            if (edges or tried < _TRIES) and (edge := (yield from self._searched(k, yaws))) is not None:
                edges.append(edge)
        return edges[0] if edges and all(self._gate.agree(edges[0], other) for other in edges[1:]) else None

    def is_vouched_for(self, edge: Array) -> bool:
        """Whether the odometry has followed the rig all the way round, and expects such a drift."""
        return not self._gate.spans_gap(edge) and self._gate.is_expected(edge)

    def agree(self, one: Array, other: Array) -> bool:
        return self._gate.agree(one, other)

    def bearing_out(self, edge: Array, k: int) -> Work[list[Array]]:
        """A match of its neighbour k that agrees with the edge, if there is one."""
        for old, T_old_new in self._beside(edge, k)[:1]:
            second = yield from self._registered(old, k, T_old_new, _BORNE_OUT_SIGMA_M)
            if second is not None and self._gate.agree(edge, second):
                return [second]
        return []

    def contradiction_under(self, edge: Array, k: int) -> Work[float | None]:
        """The most between its neighbour k and the old maps that the edge would lay that on. None if there are none."""
        shares = []
        for old, T_old_new in self._beside(edge, k):
            shares.append((yield from self._contradiction(old, k, T_old_new)))
        return max(shares, default=None)

    def clutter(self, edge: Array) -> Work[float]:
        """The most contradiction between one of its ends and the local map before, which no wrong match has caused."""
        most = 0.0
        for k in (int(edge["first"][0]) - 1, int(edge["second"][0]) - 1):
            if k and self._maps[k - 1].draft.leg == self._maps[k].draft.leg:
                most = max(most, (yield from self._contradiction(k - 1, k, self._predicted(k - 1, k))))
        return most

    def _beside(self, edge: Array, k: int) -> list[tuple[int, Array]]:
        """The old maps that the edge would lay map k on, best first, each with T_old_new."""
        old, new = int(edge["first"][0]) - 1, int(edge["second"][0]) - 1
        if k <= old or self._maps[k].draft.leg != self._maps[new].draft.leg:
            return []  # It would not move with the edge's newer end.
        T_moved_map = self._gate.move_of(edge)
        olds = self._gate.beside(k, T_moved_map, old)[:_WITNESSES]
        return [(each, inverse(self._poses[each + 1]) @ T_moved_map @ self._poses[k + 1]) for each in olds]

    def _look_alikes(self, candidates: Array) -> Work[list[tuple[int, Array]]]:
        """The most alike, each with the headings to try. No two are of one place, so that a twin is among them."""
        if not len(candidates):
            return []
        by_yaw = yield from self._store.likenesses(self._maps[-1], [self._maps[k] for k in candidates.tolist()])
        likenesses, chosen = by_yaw.max(axis=1), list[tuple[int, Array]]()
        least = max(_LEAST_LIKENESS, _RIVAL_LIKENESS * likenesses.max())
        while len(chosen) < _PLACES_SEARCHED and likenesses[best := likenesses.argmax()] > least:
            chosen.append((int(candidates[best]), likely_yaws(by_yaw[best])))
            likenesses[self._gate.same_place(chosen[-1][0])[candidates]] = -math.inf
        return chosen

    def _searched(self, k: int, yaws: Array) -> Work[Array | None]:
        """Localisation's search, which refuses a match that has a rival in the same local map."""
        old, new = (self._store.surfels(self._maps[each]) for each in (k, self.newest))
        reference, predicted = ReferenceMap(old), self._predicted(k, self.newest)
        yield _TREE_COST
        radius_m, yaw_rad = self._gate.worst_bounds(k)
        turns_rad = (yaws - math.atan2(predicted[1, 0], predicted[0, 0]) + math.pi) % math.tau - math.pi
        guess = Guess(predicted, radius_m + 1.0, yaw_rad + 0.1, tuple(turns_rad.tolist()))
        if (T_old_new := (yield from search(reference, new, np.zeros(3), guess, _EFFORT))) is None:
            return None
        edge = yield from self._registered(k, self.newest, T_old_new, _SEARCHED_SIGMA_M)
        if edge is None or not self._gate.is_possible(edge):
            return None
        if (against_match := (yield from self._contradiction(k, self.newest, edge["pose"][0]))) > MOST_CONTRADICTION:
            return None
        if self._gate.is_expected(edge):
            return edge
        # The odometry's own placement is a rival too: the next floor looks the same, but lies in space of its own.
        against_odometry = yield from self._contradiction(k, self.newest, predicted)
        return edge if against_odometry > against_match + _REFUTING_CONTRADICTION else None

    def _contradiction(self, old: int, new: int, T_old_new: Array) -> Work[float]:
        seen = []
        for local in (self._maps[old], self._maps[new]):
            seen.append((self._store.surfels(local), self._store.views(local)))
            yield 1.0
        yield 1.0
        return contradiction(*seen[0], *seen[1], T_old_new)

    def _registered(self, old: int, new: int, T_old_new: Array, sigma_m: float) -> Work[Array | None]:
        earlier, later = self._maps[old], self._maps[new]
        reference = ReferenceMap(self._store.surfels(earlier))
        yield _TREE_COST
        if (match := (yield from registered(reference, self._store.surfels(later), T_old_new, sigma_m))) is None:
            return None
        rotation, position = match.T_old_new[:3, :3], match.T_old_new[:3, 3]
        bending = uncertainty.moved(earlier.bending, position) + uncertainty.turned(later.bending, rotation)
        return edge_of(old + 1, new + 1, match.T_old_new, match.covariance + bending, is_loop=True)

    def _predicted(self, old: int, new: int) -> Array:
        T_old_new: Array = inverse(self._poses[old + 1]) @ self._poses[new + 1]
        return T_old_new
