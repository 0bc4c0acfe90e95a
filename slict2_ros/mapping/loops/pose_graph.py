"""A graph of poses, solved by Gauss-Newton on scipy's sparse LU. See docs/loops.md.

Node 0 is the map's frame, and is fixed. A step of a node is a translation, then a rotation vector about the node, both
along the map's axes. Covariances have that order too.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...common.arrays import Array
from ...common.work import Work
from ...core.trajectory.uncertainty import turned

_MOST_ITERATIONS, _CONVERGED_M, _CONVERGED_RAD = 30, 2e-3, 5e-5
_ROBUST_CHI2 = 25.0  # A loop that misses by this much has a quarter of its weight, under the Geman-McClure loss.
_NARROWING = 4.0
_NODES_PER_SCAN = 100  # that one iteration can work through in the time of one scan

# An edge measures T_first_second. Its covariance is of the second node's pose, along the first one's axes.
EDGE = np.dtype(
    [("first", int), ("second", int), ("pose", float, (4, 4)), ("covariance", float, (6, 6)), ("is_loop", bool)]
)


class Verticals(NamedTuple):
    """Gravity's direction at each node."""

    ups: Array  # (nodes, 3): unit vectors, along each node's own axes
    sigmas_rad: Array  # (nodes,): infinite where it is not known


def edge_of(first: int, second: int, T_first_second: Array, covariance: Array, is_loop: bool = False) -> Array:
    """One row of EDGE."""
    return np.array([(first, second, T_first_second, covariance, is_loop)], EDGE)


def solved(poses: Array, edges: Array, verticals: Verticals) -> Work[Array]:
    """The (nodes, 4, 4) poses that fit best, from a first guess. Every node must be joined to node 0.

    A new loop misses by far until the poses have moved. So the robust loss starts wide enough for all, and narrows.
    """
    from scipy.sparse.linalg import splu  # It is slow to import, and only loop closure needs it.
    from scipy.spatial.transform import Rotation

    poses, whiteners, width = poses.copy(), _whiteners(edges), math.inf
    for _ in range(_MOST_ITERATIONS):
        errors = errors_of(poses, edges)
        chi2 = _chi2(whiteners, errors) * edges["is_loop"]
        width = max(min(width / _NARROWING, chi2.max()), _ROBUST_CHI2)
        weighted = (width / (width + chi2))[:, None, None] * whiteners
        jacobian, residual = _linearised(poses, edges, errors, weighted, verticals)
        yield len(poses) / _NODES_PER_SCAN
        options = {"SymmetricMode": True}
        factor = splu((jacobian.T @ jacobian).tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options)
        steps = -factor.solve(jacobian.T @ residual).reshape(-1, 6)
        poses[1:, :3, 3] += steps[:, :3]
        poses[1:, :3, :3] = Rotation.from_rotvec(steps[:, 3:]).as_matrix() @ poses[1:, :3, :3]
        yield len(poses) / _NODES_PER_SCAN
        is_still = np.abs(steps[:, :3]).max() < _CONVERGED_M and np.abs(steps[:, 3:]).max() < _CONVERGED_RAD
        if is_still and width == _ROBUST_CHI2:
            break
    return poses


def errors_of(poses: Array, edges: Array) -> Array:
    """(edges, 6): where the poses put each second node, less where its edge does, along the first node's axes."""
    from scipy.spatial.transform import Rotation

    first, second, measured = poses[edges["first"]], poses[edges["second"]], edges["pose"]
    R_first_map = first[:, :3, :3].transpose(0, 2, 1)
    shifts = np.einsum("nij,nj->ni", R_first_map, second[:, :3, 3] - first[:, :3, 3]) - measured[:, :3, 3]
    turns = R_first_map @ second[:, :3, :3] @ measured[:, :3, :3].transpose(0, 2, 1)
    return np.hstack((shifts, Rotation.from_matrix(turns).as_rotvec()))


def chi2_of(poses: Array, edges: Array) -> Array:
    """(edges,): each one's squared error, in its own sigmas."""
    return _chi2(_whiteners(edges), errors_of(poses, edges))


def chi2_with(poses: Array, edge: Array, doubt: Array) -> float:
    """Of one edge, if the poses have this (6, 6) covariance at its second node, along the map's axes."""
    widened = edge.copy()
    widened["covariance"] += turned(doubt, poses[edge["first"][0], :3, :3].T)
    return float(chi2_of(poses, widened)[0])


def shift_m(poses: Array, edge: Array, reach_m: float) -> float:
    """How far one edge would move a point that is `reach_m` from its second node."""
    error = errors_of(poses, edge)[0]
    return float(np.linalg.norm(error[:3]) + reach_m * np.linalg.norm(error[3:]))


def edge_jacobians(poses: Array, edges: Array, errors: Array) -> Array:
    """(edges, 6, 12): of the errors, by the steps of the first node and then the second."""
    first, second = poses[edges["first"]], poses[edges["second"]]
    R_first_map, jacobians = first[:, :3, :3].transpose(0, 2, 1), np.zeros((len(edges), 6, 12))
    jacobians[:, :3, 6:9] = R_first_map
    jacobians[:, 3:, 9:] = _inverse_left_jacobians(errors[:, 3:]) @ R_first_map
    jacobians[:, :, :6] = -jacobians[:, :, 6:]
    jacobians[:, :3, 3:6] = R_first_map @ hats(second[:, :3, 3] - first[:, :3, 3])
    return jacobians


def tilts_of(poses: Array, ups: Array) -> tuple[Array, Array]:
    """(nodes, 2): the level part of each node's vertical, in the map; and (nodes, 2, 6), its Jacobians."""
    in_map, jacobians = np.einsum("nij,nj->ni", poses[:, :3, :3], ups), np.zeros((len(poses), 2, 6))
    jacobians[:, :, 3:] = -hats(in_map)[:, :2]
    return in_map[:, :2], jacobians


def hats(vectors: Array) -> Array:
    """(n, 3, 3): the cross-product matrix of each vector."""
    result: Array = np.cross(np.eye(3), vectors[:, None, :])
    return result


def _whiteners(edges: Array) -> Array:
    return np.linalg.inv(np.linalg.cholesky(edges["covariance"]))


def _chi2(whiteners: Array, errors: Array) -> Array:
    chi2: Array = np.square(whiteners @ errors[:, :, None]).sum(axis=(1, 2))
    return chi2


def _linearised(poses: Array, edges: Array, errors: Array, whiteners: Array, verticals: Verticals) -> tuple[Any, Array]:
    """The sparse Jacobian by the steps of all nodes but the fixed one, and the residual, both weighted."""
    tilts, of_tilts = tilts_of(poses, verticals.ups)
    blocks = (
        (whiteners @ edge_jacobians(poses, edges, errors), np.column_stack((edges["first"], edges["second"]))),
        (of_tilts / verticals.sigmas_rad[:, None, None], np.arange(len(poses))[:, None]),
    )
    residual = np.concatenate(
        ((whiteners @ errors[:, :, None]).ravel(), (tilts / verticals.sigmas_rad[:, None]).ravel())
    )
    return _sparse(blocks, len(poses))[:, 6:], residual


def _sparse(blocks: Sequence[tuple[Array, Array]], nodes: int) -> Any:
    """From kinds of factor: their (n, rows, 6 k) Jacobians, and the (n, k) nodes that those are by."""
    from scipy.sparse import csr_matrix

    values, columns, widths = [], [], [np.zeros(1, int)]
    for jacobians, by in blocks:
        count, rows, width = jacobians.shape
        own = (6 * by[:, :, None] + np.arange(6)).reshape(count, 1, width)
        values.append(jacobians.ravel())
        columns.append(np.broadcast_to(own, jacobians.shape).ravel())
        widths.append(np.full(count * rows, width))
    starts = np.concatenate(widths).cumsum()
    return csr_matrix((np.concatenate(values), np.concatenate(columns), starts), (len(starts) - 1, 6 * nodes))


def _inverse_left_jacobians(turns: Array) -> Array:
    angles, crosses = np.maximum(np.linalg.norm(turns, axis=1), 1e-4)[:, None, None], hats(turns)
    result: Array = np.eye(3) - crosses / 2 + (1 - angles / 2 / np.tan(angles / 2)) / angles**2 * crosses @ crosses
    return result
