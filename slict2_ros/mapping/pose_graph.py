"""A graph of poses, solved by Gauss-Newton. See docs/loops.md.

Node 0 is the map's frame, and is fixed. A step of a node is a translation, then a rotation vector about the node, both
along the map's axes. Covariances have that order too.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property, partial
from typing import NamedTuple, Protocol

import numpy as np

from ..common.arrays import Array, Pose
from ..common.geometry import hats, rotations_of, turns_of
from ..common.work import Work
from ..store.tables import EDGE

MAP_NODE = 0
_MOST_ITERATIONS, _CONVERGED_M, _CONVERGED_RAD = 30, 2e-3, 5e-5
_ROBUST_CHI2 = 25.0  # A match that misses by this much has a quarter of its weight, under the Geman-McClure loss.
_NARROWING = 4.0
_NODES_PER_SCAN = 50  # that one iteration can work through in the time of one scan
_AIDED_COST = 3.0  # times that of an iteration without fixes
_MOST_DENSE_NODES = 50  # So few are solved sooner than scipy's sparse solver is imported.


class Kind(IntEnum):
    ODOMETRY = 0
    GAP = 1  # Nothing was measured. The edge only says how far the rig may have gone.
    MATCH = 2  # of a submap with an older one, or with the loaded map


@dataclass(frozen=True, eq=False)
class Edge:
    first: int
    second: int  # the newer node
    T_first_second: Pose
    covariance: Array  # of the second node's pose, along the first one's axes
    kind: int = Kind.MATCH
    surprise: float = 0.0  # By this factor a match has shown the odometry's variance to be too small.

    @cached_property
    def row(self) -> Array:
        """One row of EDGE. The functions below take many such rows at once."""
        return np.array(
            [(self.first, self.second, self.T_first_second, self.covariance, self.kind, self.surprise)], EDGE
        )


class Verticals(NamedTuple):
    """Gravity's direction at some nodes."""

    nodes: Array  # (n,)
    ups: Array  # (n, 3): unit vectors, along each node's own axes
    sigmas_rad: Array  # (n,)


class Factors(NamedTuple):
    """All of one kind, linearised and weighted."""

    nodes: Array  # (n, k): those that each depends on
    jacobians: Array  # (n, rows, 6 k)
    residuals: Array  # (n, rows, 1)


class Aid(Protocol):
    """Further factors, with six unknowns of their own. Those count as one more node, after the last."""

    has_settled: bool

    def factors(self, poses: Array) -> list[Factors]: ...

    def update(self, poses: Array, step: Array) -> None:
        """With the new poses, and the step of its own unknowns."""


def solved(poses: Array, edges: Array, verticals: Verticals, aid: Aid | None = None) -> Work[Array]:
    """The (nodes, 4, 4) poses that fit best, from a first guess. Every node must be joined to node 0.

    A new loop misses by far until the poses have moved. So the robust loss starts wide enough for all, and narrows.
    """
    poses, whiteners, width = poses.copy(), _whiteners(edges), math.inf
    cost = (0.5 + len(poses) / _NODES_PER_SCAN) * (1 if aid is None else _AIDED_COST)
    for _ in range(_MOST_ITERATIONS):
        errors = errors_of(poses, edges)
        chi2 = _chi2(whiteners, errors) * (edges["kind"] == Kind.MATCH)
        width = max(min(width / _NARROWING, chi2.max()), _ROBUST_CHI2)
        factors = _factors(poses, edges, errors, (width / (width + chi2))[:, None, None] * whiteners, verticals, aid)
        yield cost
        solve, gradient = _normal_equations(factors, len(poses) + (aid is not None))
        steps = -solve(gradient).reshape(-1, 6)
        poses[1:, :3, 3] += steps[: len(poses) - 1, :3]
        poses[1:, :3, :3] = rotations_of(steps[: len(poses) - 1, 3:]) @ poses[1:, :3, :3]
        if aid is not None:
            aid.update(poses, steps[-1])
        yield cost
        is_still = np.abs(steps[:, :3]).max() < _CONVERGED_M and np.abs(steps[:, 3:]).max() < _CONVERGED_RAD
        if is_still and width == _ROBUST_CHI2 and (aid is None or aid.has_settled):
            break
    return poses


def covariances_of(nodes: Array, poses: Array, edges: Array, verticals: Verticals, aid: Aid) -> Array:
    """(n, 6, 6): of these nodes, at the solution."""
    factors = _factors(poses, edges, errors_of(poses, edges), _whiteners(edges), verticals, aid)
    solve, gradient = _normal_equations(factors, len(poses) + 1)
    rows = (6 * (nodes[:, None] - 1) + np.arange(6)).ravel()
    units = np.zeros((len(gradient), len(rows)))
    units[rows, np.arange(len(rows))] = 1.0
    return np.array(np.einsum("ninj->nij", solve(units)[rows].reshape(len(nodes), 6, len(nodes), 6)))


def _factors(
    poses: Array, edges: Array, errors: Array, whiteners: Array, verticals: Verticals, aid: Aid | None
) -> list[Factors]:
    ends, weights = np.column_stack((edges["first"], edges["second"])), 1 / verticals.sigmas_rad[:, None, None]
    tilts, of_tilts = tilts_of(poses[verticals.nodes], verticals.ups)
    return [
        Factors(ends, whiteners @ edge_jacobians(poses, edges, errors), whiteners @ errors[:, :, None]),
        Factors(verticals.nodes[:, None], weights * of_tilts, weights * tilts[:, :, None]),
        *([] if aid is None else aid.factors(poses)),
    ]


def errors_of(poses: Array, edges: Array) -> Array:
    """(edges, 6): where the poses put each second node, less where its edge does, along the first node's axes."""
    first, second, measured = poses[edges["first"]], poses[edges["second"]], edges["pose"]
    R_first_map = first[:, :3, :3].transpose(0, 2, 1)
    shifts = np.einsum("nij,nj->ni", R_first_map, second[:, :3, 3] - first[:, :3, 3]) - measured[:, :3, 3]
    turns = R_first_map @ second[:, :3, :3] @ measured[:, :3, :3].transpose(0, 2, 1)
    return np.hstack((shifts, turns_of(turns)))


def chi2_of(poses: Array, edges: Array) -> Array:
    """(edges,): each one's squared error, in its own sigmas."""
    return _chi2(_whiteners(edges), errors_of(poses, edges))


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


def _whiteners(edges: Array) -> Array:
    """A run that has flown away has variances so large that rounding leaves the small ones negative."""
    variances, axes = np.linalg.eigh(edges["covariance"])
    return np.asarray(axes.transpose(0, 2, 1) / np.sqrt(np.maximum(variances, 1e-13 * variances[:, -1:]))[:, :, None])


def _chi2(whiteners: Array, errors: Array) -> Array:
    chi2: Array = np.square(whiteners @ errors[:, :, None]).sum(axis=(1, 2))
    return chi2


def _normal_equations(kinds: Sequence[Factors], nodes: int) -> tuple[Callable[[Array], Array], Array]:
    """Of each node but the fixed one: what multiplies by the inverse of their matrix, and their gradient."""
    size, gradient, entries = 6 * nodes, np.zeros(6 * nodes), []
    for by, jacobians, residuals in kinds:
        own, transposed = (6 * by[:, :, None] + np.arange(6)).reshape(-1, 6 * by.shape[1]), jacobians.transpose(0, 2, 1)
        gradient += np.bincount(own.ravel(), (transposed @ residuals).ravel(), size)
        firsts = np.flatnonzero(np.diff(by, axis=0, prepend=-1).any(axis=1))  # Runs of fixes share their nodes.
        blocks, own = np.add.reduceat(transposed @ jacobians, firsts), own[firsts]
        entries.append([each.ravel() for each in np.broadcast_arrays(blocks, own[:, :, None], own[:, None])])
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    if nodes <= _MOST_DENSE_NODES:
        information = np.bincount(rows * size + columns, values, size**2).reshape(size, size)
        return partial(np.linalg.solve, information[6:, 6:]), gradient[6:]
    from scipy.sparse import csc_matrix, linalg

    sparse = csc_matrix((values, (rows, columns)), (size, size))[6:, 6:]
    factor = linalg.splu(sparse, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    return factor.solve, gradient[6:]


def _inverse_left_jacobians(turns: Array) -> Array:
    angles, crosses = np.maximum(np.linalg.norm(turns, axis=1), 1e-4)[:, None, None], hats(turns)
    result: Array = np.eye(3) - crosses / 2 + (1 - angles / 2 / np.tan(angles / 2)) / angles**2 * crosses @ crosses
    return result
