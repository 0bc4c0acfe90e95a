"""Loop closure: each new local map joins the pose graph, is looked for among the older ones, and corrects them all.

Nothing is fed back to the odometry. See "Loop closure" in docs/mathematics.md.
"""

from dataclasses import replace

import numpy as np

from ...common.arrays import Array
from ...common.work import Work
from ...core.trajectory import uncertainty
from ...registration.reference_map import ReferenceMap
from .correction import Correction
from .drafts import Draft
from .finder import BENDING_SHARE, Finder, Found, agree, bending_of, shift_m
from .local_maps import LocalMap, LocalMapStore
from .matching import registered
from .network import MAP_NODE, Network
from .pose_graph import edge_of

_MAPS_TO_CONFIRM = 5  # A bold match waits this many local maps for another that bears it out.
_NOTABLE_M, _FAR_OUT_M = 0.1, 1.0  # A loop that moves the newest local map this far is solved for at once; or afresh.
_UNSOLVED_SHARE = 0.03  # of the nodes. Solving takes as long as the graph is large, so lesser loops wait for this many.
_LOCALISED_SIGMAS = (0.1, 0.1, 0.1, 0.005, 0.005, 0.005)  # m and rad, where registration cannot better the localiser


class LoopCloser:
    """Its work must be done in the order in which it was asked for. Any thread may read `correction`."""

    def __init__(self, store: LocalMapStore, loaded_map: ReferenceMap | None) -> None:
        self._store, self._loaded_map = store, loaded_map
        self._maps: list[LocalMap] = []
        self._network = Network()
        self._unconfirmed: list[Array] = []
        self._unsolved = 0  # loops
        self.correction = Correction(extends_map=loaded_map is not None)

    def add(self, draft: Draft) -> Work[None]:
        local = yield from self._store.build(draft)
        self._maps.append(local)
        self._network.add(draft, local.reach_m)
        if (tie := (yield from self._tie_to_loaded_map(local))) is not None:
            yield from self._close([tie])
        if (found := (yield from self._find_loop())) is not None:
            yield from self._close(self._confirmed(found.edge) if found.is_bold else [found.edge])
        self._publish()

    def keep_first(self, count: int) -> Work[None]:
        """A repair or a recovery has replaced the scans of the later local maps."""
        if count < len(self._maps):
            del self._maps[count:]
            self._unconfirmed = [edge for edge in self._unconfirmed if edge["second"][0] <= count]
            self._network.keep_first(count)
            if count:
                yield from self._solve(afresh=True)
            self._publish()

    def finish(self) -> Work[None]:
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
        bending = uncertainty.turned(bending_of(local), T_map_local[:3, :3])
        return edge_of(MAP_NODE, node, match.T_old_new, match.covariance + BENDING_SHARE * bending, is_loop=True)

    def _find_loop(self) -> Work[Found | None]:
        finder = Finder(self._maps, self._network, self._store)
        yield 1.0 + len(self._maps) / 200
        return (yield from finder.by_nearness()) or (yield from finder.by_appearance())

    def _confirmed(self, edge: Array) -> list[Array]:
        """A bold match and the earlier ones that agree with it; or none, if it is the first of its kind."""
        recent = [each for each in self._unconfirmed if each["second"][0] >= len(self._maps) - _MAPS_TO_CONFIRM]
        agreeing = [each for each in recent if agree(self._network, edge, each)]
        self._unconfirmed = [] if agreeing else [*recent, edge]
        return [*agreeing, edge] if agreeing else []

    def _close(self, edges: list[Array]) -> Work[None]:
        if not edges:
            return
        moves_m = shift_m(self._network, edges[-1], self._maps[-1])
        is_first = not len(self._network.loops)
        for edge in edges:
            self._network.add_loop(edge)
        self._unsolved += len(edges)
        if is_first or moves_m > _NOTABLE_M or self._unsolved > _UNSOLVED_SHARE * len(self._maps):
            yield from self._solve(afresh=moves_m > _FAR_OUT_M)

    def _solve(self, afresh: bool) -> Work[None]:
        yield from self._network.solve(afresh)
        self._unsolved = 0

    def _publish(self) -> None:
        self.correction = replace(
            self.correction, maps=tuple(self._maps), poses=self._network.poses, edges=self._network.loops
        )
