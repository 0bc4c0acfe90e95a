"""Loop closure: each new local map joins the pose graph, is looked for among the older ones, and corrects them all.

Nothing is fed back to the odometry. See docs/loops.md.
"""

from dataclasses import replace

import numpy as np

from ...common.arrays import Array
from ...common.work import Work
from ...core.trajectory import uncertainty
from ...registration.reference_map import ReferenceMap
from .claim import Claim, claim_of
from .correction import Correction
from .drafts import Draft
from .finder import BOLD_M, Finder
from .local_maps import LocalMap, LocalMapStore
from .matching import registered
from .network import MAP_NODE, Network
from .pose_graph import edge_of, shift_m

_NOTABLE_M = 0.1  # A loop that moves the newest local map this far is solved for at once.
_UNSOLVED_SHARE = 0.03  # of the nodes. Solving takes as long as the graph is large, so lesser loops wait for this many.
_LOCALISED_SIGMAS = (0.1, 0.1, 0.1, 0.005, 0.005, 0.005)  # m and rad, where registration cannot better the localiser


class LoopCloser:
    """Its work must be done in the order in which it was asked for. Any thread may read `correction`."""

    def __init__(self, store: LocalMapStore, loaded_map: ReferenceMap | None) -> None:
        self._store, self._loaded_map = store, loaded_map
        self._maps: list[LocalMap] = []
        self._network = Network()
        self._claim: Claim | None = None  # one that waits for more local maps
        self._unsolved = 0  # loops
        self.correction = Correction(extends_map=loaded_map is not None)

    def add(self, draft: Draft) -> Work[None]:
        local = yield from self._store.build(draft)
        self._maps.append(local)
        self._network.add(draft, local.reach_m)
        if (tie := (yield from self._tie_to_loaded_map(local))) is not None:
            yield from self._close([tie])
        yield from self._close((yield from self._find_loops()))
        self._publish()

    def keep_first(self, count: int) -> Work[None]:
        """A repair or a recovery has replaced the scans of the later local maps."""
        if count < len(self._maps):
            del self._maps[count:]
            self._claim = None
            self._network.keep_first(count)
            if count:
                yield from self._solve(afresh=True)
            self._publish()

    def finish(self) -> Work[None]:
        yield from self._close(self._settle_claim())
        if self._unsolved:
            yield from self._solve(afresh=False)
        self._publish()

    def _tie_to_loaded_map(self, local: LocalMap) -> Work[Array | None]:
        """The localiser has found the place, and has ruled out its rivals. A whole local map fixes it better."""
        if self._loaded_map is None or local.draft.T_map_saved is None:
            return None
        T_map_local, node = local.draft.T_map_saved @ local.draft.T_saved_local, len(self._maps)
        match = yield from registered(self._loaded_map, self._store.surfels(local), T_map_local, 0.05, has_sides=False)
        if match is None:
            return edge_of(MAP_NODE, node, T_map_local, np.diag(np.square(_LOCALISED_SIGMAS)), is_loop=True)
        bending = uncertainty.turned(local.bending, T_map_local[:3, :3])
        return edge_of(MAP_NODE, node, match.T_old_new, match.covariance + bending, is_loop=True)

    def _find_loops(self) -> Work[list[Array]]:
        """A match that could be with a twin is only a claim, until others have borne it out."""
        finder, loops = Finder(self._maps, self._network, self._store), []
        yield 1.0 + len(self._maps) / 200
        if self._claim is not None:
            yield from self._claim.hear_newest(finder)
            self._claim = self._claim if self._claim.edges else None
        near = yield from finder.by_nearness()
        alike = yield from finder.by_appearance(only_across_gaps=near is not None)
        for edge in (each for each in (near, alike) if each is not None):
            if not finder.is_bold(edge):
                loops.append(edge)
            elif self._claim is not None and finder.agree(self._claim.edges[0], edge):
                self._claim.add(edge)
            elif (claim := (yield from claim_of(edge, finder))).edges:
                self._claim = claim if self._claim is None else None  # Two that both stand are rivals.
        return loops + (self._settle_claim() if self._claim is not None and self._claim.is_decided else [])

    def _settle_claim(self) -> list[Array]:
        """Its loops, if it has been borne out."""
        claim, self._claim = self._claim, None
        return claim.edges if claim is not None and claim.is_borne_out else []

    def _close(self, edges: list[Array]) -> Work[None]:
        if not edges:
            return
        moves_m = max(shift_m(self._network.poses, edge, self._maps[-1].reach_m) for edge in edges)
        self._claim = None if moves_m > BOLD_M else self._claim  # It was a claim about poses that now move.
        is_first = not len(self._network.loops)
        self._network.add_loops(edges)
        self._unsolved += len(edges)
        if is_first or moves_m > _NOTABLE_M or self._unsolved > _UNSOLVED_SHARE * len(self._maps):
            yield from self._solve(afresh=moves_m > BOLD_M)

    def _solve(self, afresh: bool) -> Work[None]:
        yield from self._network.solve(afresh)
        self._unsolved = 0

    def _publish(self) -> None:
        self.correction = replace(
            self.correction, maps=tuple(self._maps), poses=self._network.poses, edges=self._network.loops
        )
