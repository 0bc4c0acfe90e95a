"""The pose graph of a run's local maps, as it grows. Node 0 is the map's frame, and local map k is node k + 1."""

import math
from typing import Any, NamedTuple

import numpy as np

from ...common.arrays import Array
from ...common.geometry import inverse
from ...common.work import Work
from ...core.trajectory import uncertainty
from .drafts import Draft
from .pose_graph import EDGE, Verticals, chi2_of, chi2_with, edge_of, hats, solved

MAP_NODE = 0
_LEAST_SIGMAS = (1e-3, 1e-3, 1e-3, 5e-5, 5e-5, 5e-5)  # m and rad, of any edge
_ORIGIN_SIGMAS = (1e-3, 1e-3, 1e-3, 0.1, 0.1, 1e-4)  # The run starts at the origin, and gravity says how it is tilted.
_GAP_SIGMAS = (100.0, 100.0, 100.0, 0.05, 0.05, 1.5)  # Between two segments, only the vertical is known.
_REJOINED_SIGMAS = (100.0, 100.0, 100.0, 0.0, 0.0, 1.5)  # Where the tracker has found its map again, or a twin of that.
_SLOPE, _LEAST_CLIMB_REACHES = 0.08, 0.2  # of the distance that a gap may hide; and of a local map's reach
# The vertical comes from a filter, so its errors at neighbouring nodes are much the same.
_UP_GAIN, _LEAST_UP_SIGMA_RAD = 2.0, 1e-3
_LEVER_M = 10.0  # turns an edge's doubt of attitude into one of position, to find the surest path
_MOST_VARIANCE_GAIN = 1000.0
_OUTLIER_CHI2 = 100.0


class Paths(NamedTuple):
    """From one node to each, along the surest edges."""

    covariances: Array  # (nodes, 6, 6): of the one node's pose if the other is fixed, along the map's axes
    lengths_m: Array  # (nodes,): travelled on the odometry's edges
    climbs_m: Array  # (nodes,): the most that the rig may have risen or sunk unseen, in the gaps between legs
    rises_m: Array  # (nodes,): how far the tracker has it rise in those gaps, on the way to the one node


class Network:
    """Its arrays are replaced and never changed, so they may be handed to other threads."""

    def __init__(self) -> None:
        self.poses = np.eye(4)[None]  # (nodes, 4, 4): T_map_local
        self.edges: Array = np.empty(0, EDGE)  # Each has its newer node second. The first is the origin's.
        self._drafts: list[Draft] = []
        self._variance_gain = 1.0  # of the odometry's edges, in solving
        self._climbs_m, self._rises_m = [0.0], [0.0]  # in the gap before each node, if there is one
        self._verticals = Verticals(np.array([[0.0, 0.0, 1.0]]), np.array([math.inf]))

    @property
    def loops(self) -> Array:
        """Their edges."""
        loops: Array = self.edges[self.edges["is_loop"]]
        return loops

    def add(self, draft: Draft, reach_m: float) -> None:
        """A node, where the odometry puts it."""
        edge, (ups, sigmas_rad) = self._odometry_edge(draft), self._verticals
        earlier = self._drafts[edge["first"][0] - 1] if self._drafts else draft
        self._climbs_m.append(_climb_m(earlier, draft, reach_m) if earlier.leg != draft.leg else 0.0)
        self._rises_m.append(_rise_m(earlier, draft) if earlier.leg != draft.leg else 0.0)
        self._drafts.append(draft)
        self.edges = np.concatenate((self.edges, edge))
        self.poses = np.concatenate((self.poses, self.poses[edge["first"]] @ edge["pose"]))
        sigma_rad = math.hypot(_UP_GAIN * draft.up_sigma_rad, _LEAST_UP_SIGMA_RAD)
        self._verticals = Verticals(np.vstack((ups, draft.up)), np.append(sigmas_rad, sigma_rad))

    def keep_first(self, count: int) -> None:
        """Of the local maps."""
        del self._drafts[count:], self._climbs_m[count + 1 :], self._rises_m[count + 1 :]
        self.poses, self.edges = self.poses[: count + 1], self.edges[self.edges["second"] <= count]
        self._verticals = Verticals(*(each[: count + 1] for each in self._verticals))

    def add_loops(self, loops: list[Array]) -> None:
        """They have been verified. If one shows more drift than the odometry owns up to, that is believed less.

        Otherwise the robust loss would side with the odometry, and drop the very loops that are needed most.
        """
        # All are judged before any is added, because a path through one would vouch for poses that it has yet to move.
        for loop in loops:
            first, second = int(loop["first"][0]), int(loop["second"][0])
            if first != MAP_NODE or self._is_tied():
                chi2 = chi2_with(self.poses, loop, self.paths_from(second).covariances[first])
                self._variance_gain = min(max(self._variance_gain, chi2 / 6), _MOST_VARIANCE_GAIN)
        self.edges = np.concatenate((self.edges, *loops))

    def solve(self, afresh: bool) -> Work[None]:
        """A loop that the others outvote is dropped. `afresh`: the poses may be too far out to start from."""
        poses = self._along_surest_paths() if afresh or not len(self.loops) else self.poses
        if len(self.loops):
            edges = self._active_edges().copy()
            is_measured = (
                ~edges["is_loop"] & (edges["first"] != MAP_NODE) & (np.take(self._climbs_m, edges["second"]) == 0)
            )
            edges["covariance"][is_measured] *= self._variance_gain
            poses = yield from solved(poses, edges, self._verticals)
        self.poses = poses
        is_outlier = self.edges["is_loop"] & (chi2_of(poses, self.edges) > _OUTLIER_CHI2)
        self.edges = self.edges[~is_outlier]

    def paths_from(self, node: int) -> Paths:
        """The drift between two nodes is at most that along any one path, so these covariances err on the safe side."""
        edges = self._active_edges()
        parents, via = self._tree(edges, node)
        # Each edge's covariance is taken to the one node, where it simply adds to the others on its path.
        carry = np.zeros((len(edges), 6, 6))
        R_map_first = carry[:, :3, :3] = carry[:, 3:, 3:] = self.poses[edges["first"], :3, :3]
        carry[:, :3, 3:] = hats(self.poses[edges["second"], :3, 3] - self.poses[node, :3, 3]) @ R_map_first
        covariances = (carry @ edges["covariance"] @ carry.transpose(0, 2, 1))[via]
        gaps = (np.take(each, edges["second"]) for each in (self._climbs_m, self._rises_m))
        lengths_m = np.linalg.norm(edges["pose"][:, :3, 3], axis=1)
        metres = (np.column_stack((lengths_m, *gaps)) * ~edges["is_loop"][:, None])[via]
        metres[:, 2] *= np.sign(parents - np.arange(len(parents)))  # Against time, a rise is a fall.
        covariances[node] = metres[node] = 0.0
        while (parents != node).any():  # Each round doubles the length of path that has been summed.
            covariances, metres, parents = (
                covariances + covariances[parents],
                metres + metres[parents],
                parents[parents],
            )
        return Paths(covariances, *metres.T)

    def _odometry_edge(self, draft: Draft) -> Array:
        node, position = len(self.poses), draft.T_saved_local[:3, 3]
        if not self._drafts:
            covariance = uncertainty.moved(np.diag(np.square(_ORIGIN_SIGMAS)), position)
            return edge_of(MAP_NODE, node, draft.T_saved_local, covariance)
        earlier = next((each for each in reversed(self._drafts) if each.segment == draft.segment), self._drafts[-1])
        drift = earlier.drift_after + draft.drift_before
        if earlier.segment != draft.segment:
            drift = drift + uncertainty.first_drift(position, _GAP_SIGMAS)
        elif earlier.leg != draft.leg:
            drift = drift + uncertainty.first_drift(position, _REJOINED_SIGMAS)
        variances, axes = np.linalg.eigh(uncertainty.moved(drift, position))
        covariance = axes * np.maximum(variances, 0.0) @ axes.T + np.diag(np.square(_LEAST_SIGMAS))
        return edge_of(earlier.number + 1, node, inverse(earlier.T_saved_local) @ draft.T_saved_local, covariance)

    def _active_edges(self) -> Array:
        """Once the run is tied to a loaded map, it no longer starts at the origin."""
        return self.edges[1:] if self._is_tied() else self.edges

    def _is_tied(self) -> bool:
        return bool((self.edges["first"][1:] == MAP_NODE).any())

    def _along_surest_paths(self) -> Array:
        """Poses that leave all disagreement in the least sure edges, such as those across gaps."""
        from scipy.sparse import csgraph

        edges, poses = self._active_edges(), self.poses.copy()
        parents, via = self._tree(edges, MAP_NODE)
        children = np.arange(len(poses))
        tree = _matrix(np.ones(len(poses)), parents, children, len(poses))
        for node in csgraph.breadth_first_order(tree, MAP_NODE, return_predecessors=False)[1:]:
            edge = edges[via[node]]
            poses[node] = poses[parents[node]] @ (edge["pose"] if edge["second"] == node else inverse(edge["pose"]))
        return poses

    def _tree(self, edges: Array, root: int) -> tuple[Array, Array]:
        """(nodes,) and (nodes,): the next node on the surest path to the root, and the edge that leads to it."""
        from scipy.sparse import csgraph  # It is slow to import, and only loop closure needs it.

        nodes = len(self.poses)
        doubts = np.einsum("nii->ni", edges["covariance"]) @ np.repeat((1.0, _LEVER_M**2), 3)
        pairs, firsts = np.unique(edges["first"] * nodes + edges["second"], return_index=True)
        graph = _matrix(doubts[firsts], pairs // nodes, pairs % nodes, nodes)
        parents = csgraph.dijkstra(graph, directed=False, indices=root, return_predecessors=True)[1].astype(int)
        parents[root], children = root, np.arange(nodes)
        wanted = np.minimum(parents, children) * nodes + np.maximum(parents, children)
        return parents, firsts[np.minimum(pairs.searchsorted(wanted), len(pairs) - 1)]


def _matrix(values: Array, rows: Array, columns: Array, size: int) -> Any:
    from scipy.sparse import csr_matrix

    return csr_matrix((values, (rows.astype(np.int32), columns.astype(np.int32))), (size, size))


def _climb_m(earlier: Draft, later: Draft, reach_m: float) -> float:
    """The rig is taken to have gone on through the gap as fast as on either side, and as steeply."""
    gap_s, fastest_m_s = abs(later.keyframes["time_s"][0] - earlier.keyframes["time_s"][-1]), 0.0
    for keyframes in (earlier.keyframes, later.keyframes):
        x, y, z = keyframes["pose"][-1, :3, 3] - keyframes["pose"][0, :3, 3]
        fastest_m_s = max(fastest_m_s, max(_SLOPE * math.hypot(x, y), abs(z)) / max(np.ptp(keyframes["time_s"]), 1.0))
    return float(_LEAST_CLIMB_REACHES * reach_m + gap_s * fastest_m_s)


def _rise_m(earlier: Draft, later: Draft) -> float:
    """Through the gap, as the tracker has it. That is a storey out if it has rejoined on the wrong one."""
    return float(later.keyframes["pose"][0, 2, 3] - earlier.keyframes["pose"][-1, 2, 3])
