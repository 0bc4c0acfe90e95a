"""What the solved graph means for each scan: where its part of the frame `track` lies in the map."""

from collections.abc import Iterator

import numpy as np

from ..common.arrays import Array
from ..common.geometry import rotations_of, turns_of
from ..core.trajectory import uncertainty
from ..store.tables import KEYFRAME, stacked
from .graph import MAP_SIGMAS, Graph
from .submaps import Submap

_LEVER_M = 10.0  # turns a drift of attitude into one of position


def corrections(graph: Graph, indices: Array, scans: Array) -> Array:
    """(n, 4, 4): T_map_track of the rows of SCAN that have these indices in the run."""
    T_map_track = np.tile(np.eye(4), (len(scans), 1, 1))
    for own, submaps in _by_estimator(graph, indices, scans):
        T_map_track[own] = _between(graph, submaps, indices[own], scans["pose"][own, :, 3])
    return T_map_track


def groups_of(graph: Graph, scans: Array) -> Array:
    """(n,): as `Graph.groups`. A map that has no submap is a group of its own."""
    map_ids, which = np.unique(scans["map_id"], return_inverse=True)
    groups = [
        graph.groups[graph.map_starts[each]] if each in graph.map_starts else -each - graph.has_loaded_map
        for each in map_ids.tolist()
    ]
    return np.array(groups, int)[which]


def drift_sigmas_m(graph: Graph, scans: Array) -> Array:
    """(n,), for all the run's scans: the tracker's own drift, less what the graph has removed of it nearby."""
    variances, indices = scans["drift_m2"].astype(float), np.arange(len(scans))
    left = graph.drift_variances_m2() if graph.submaps else np.zeros(1)
    for own, submaps in _by_estimator(graph, indices, scans):
        middles = np.minimum([each.middle["scan"] for each in submaps], len(scans) - 1)
        at_nodes = left[[each.node for each in submaps]]
        removed = np.interp(indices[own], middles, scans["drift_m2"][middles] - at_nodes)
        least = np.minimum(variances[own], at_nodes.min() + scans["drift_m2"][own].min())
        variances[own] = np.maximum(
            variances[own] - removed * (submaps[0].estimator_id == scans["estimator_id"][own]), least
        )
    return np.asarray(np.sqrt(variances.clip(min=0.0) + graph.has_loaded_map * np.square(MAP_SIGMAS[:3]).sum()))


def _by_estimator(graph: Graph, indices: Array, scans: Array) -> Iterator[tuple[Array, list[Submap]]]:
    """Which scans are each estimator's, and its submaps. One that has none borrows the nearest, from its map if it can."""
    for estimator_id in np.unique(scans["estimator_id"]).tolist() if graph.submaps else ():
        own = np.flatnonzero(scans["estimator_id"] == estimator_id)
        submaps = [each for each in graph.submaps if each.estimator_id == estimator_id]
        map_id, first = scans["map_id"][own[0]], indices[own[0]]
        yield (
            own,
            submaps or [min(graph.submaps, key=lambda each: (each.map_id != map_id, abs(each.middle["scan"] - first)))],
        )


def _between(graph: Graph, submaps: list[Submap], indices: Array, positions: Array) -> Array:
    """The change from one node's correction to the next is spread as the drift grew between them."""
    keyframes = stacked((each.keyframes for each in submaps), KEYFRAME)
    grown = np.diff(keyframes["drift"], axis=0, prepend=keyframes["drift"][:1])
    carry = uncertainty.carriers(np.eye(3), keyframes["pose"][:, :3, 3])
    variances = np.einsum("nij,nij->ni", carry @ grown, carry) @ np.repeat((1.0, _LEVER_M**2), 3)
    progress = variances.clip(min=1e-8).cumsum()
    at_nodes = np.interp([each.middle["scan"] for each in submaps], keyframes["scan"], progress)
    along = np.interp(np.interp(indices, keyframes["scan"], progress), at_nodes, np.arange(len(submaps)))
    earlier, shares = along.astype(int), (along % 1)[:, None]
    T_map_track = np.array([graph.T_map_track(each.node) for each in (*submaps, submaps[-1])])
    before, after = T_map_track[earlier], T_map_track[earlier + 1]
    turns, result = turns_of(after[:, :3, :3] @ before[:, :3, :3].transpose(0, 2, 1)), before.copy()
    result[:, :3, :3] = rotations_of(shares * turns) @ before[:, :3, :3]
    # The rig goes between the two places that the nodes give it, whatever its distance from the origin.
    blend = before[:, :3] + shares[:, :, None] * (after - before)[:, :3]
    result[:, :3, 3] = blend[:, :, 3] + np.einsum("nij,nj->ni", blend[:, :, :3] - result[:, :3, :3], positions)
    return np.asarray(result)
