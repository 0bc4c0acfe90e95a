"""What the solved graph means for each scan: where its part of the frame `track` lies in the map."""

import numpy as np

from ..common.arrays import Array
from ..common.geometry import rotations_of, turns_of
from .blending import blend_of, by_estimator
from .graph import MAP_SIGMAS, Graph

_ALIGNED_M = 0.15  # Segments that fixes have each placed to this sigma are one.


def corrections(graph: Graph, indices: Array, scans: Array) -> Array:
    """(n, 4, 4): T_map_track of the rows of SCAN that have these indices in the run."""
    if not graph.submaps:
        return np.tile(np.eye(4), (len(scans), 1, 1))
    nodes, shares = blend_of(graph.submaps, indices, scans)
    T_map_track = np.array([graph.T_map_track(each.node) for each in graph.submaps])
    before, after = T_map_track[nodes[:, 0] - 1], T_map_track[nodes[:, 1] - 1]
    turns, result = turns_of(after[:, :3, :3] @ before[:, :3, :3].transpose(0, 2, 1)), before.copy()
    result[:, :3, :3] = rotations_of(shares[:, None] * turns) @ before[:, :3, :3]
    # The rig goes between the two places that the nodes give it, whatever its distance from the origin.
    blend, positions = before[:, :3] + shares[:, None, None] * (after - before)[:, :3], scans["pose"][:, :, 3]
    result[:, :3, 3] = blend[:, :, 3] + np.einsum("nij,nj->ni", blend[:, :, :3] - result[:, :3, :3], positions)
    return np.asarray(result)


def groups_of(graph: Graph, scans: Array) -> Array:
    """(n,): as `Graph.groups`. A map that has no submap is a group of its own."""
    map_ids, which = np.unique(scans["map_id"], return_inverse=True)
    groups = [
        graph.groups[graph.map_starts[each]] if each in graph.map_starts else -each - graph.has_loaded_map
        for each in map_ids.tolist()
    ]
    if (placement := graph.placement) is not None:
        variances_m2 = placement.variances_m2(np.arange(len(graph.groups))).sum(axis=1)
        sure = [each for each in placement.groups if variances_m2[graph.groups == each].min() < _ALIGNED_M**2]
        groups = [sure[0] if each in sure else each for each in groups]
    return np.array(groups, int)[which]


def drift_sigmas_m(graph: Graph, scans: Array) -> Array:
    """(n,), for all the run's scans: the tracker's own drift, less what the graph has removed of it nearby."""
    variances, indices = scans["drift_m2"].astype(float), np.arange(len(scans))
    left = graph.drift_variances_m2() if graph.submaps else np.zeros(1)
    for own, submaps in by_estimator(graph.submaps, indices, scans):
        middles = np.minimum([each.middle["scan"] for each in submaps], len(scans) - 1)
        at_nodes = left[[each.node for each in submaps]]
        removed = np.interp(indices[own], middles, scans["drift_m2"][middles] - at_nodes)
        least = np.minimum(variances[own], at_nodes.min() + scans["drift_m2"][own].min())
        variances[own] = np.maximum(
            variances[own] - removed * (submaps[0].estimator_id == scans["estimator_id"][own]), least
        )
    if graph.placement is not None:
        nodes, shares = blend_of(graph.submaps, indices, scans)
        variances = np.minimum(variances, graph.placement.variances_m2(nodes[:, 0] + shares).sum(axis=1))
    return np.asarray(np.sqrt(variances.clip(min=0.0) + graph.has_loaded_map * np.square(MAP_SIGMAS[:3]).sum()))
