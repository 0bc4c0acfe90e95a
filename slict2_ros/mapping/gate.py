"""Where the older submaps may lie as seen from the newest, and so which matches can be believed."""

import math
from dataclasses import replace
from functools import cache

import numpy as np

from ..common.arrays import Array, Pose
from ..common.geometry import angle_of, inverse, transform_points
from ..core.trajectory import uncertainty
from .graph import Graph
from .places import Places
from .pose_graph import MAP_NODE, Edge, chi2_of

ICP_BASIN_M = 0.5  # Registration finds its way from a first guess that is this far out.
_DRIFT_GAIN = 2.5  # The odometry's sigmas can be this much too small.
_GATE_CHI2 = 22.5  # Of six numbers that are normally distributed, one set in a thousand exceeds it.
# Where the odometry is wrong about itself, these are still its sigmas at worst, for each metre travelled: m and rad.
_WORST_SIGMAS = (0.01, 0.01, 0.01, 2e-4, 2e-4, 2e-4)
_OVERLAPPING, _TOUCHING = 1.0, 2.0  # between two submaps' centres, in sigmas of their surfaces
_AWAY_REACHES = 3.0  # To come back, the rig must have travelled this many times as far as its submap reaches.
# Within this drift and this way, the tracker has itself been matching its scans with the old submap's surfaces.
_TRACKED_SIGMA_M, _TRACKED_WAY_M = 0.02, 100.0


class Gate:
    """For the graph as it now stands. Its arrays have a row for each node."""

    def __init__(self, graph: Graph, places: Places, closes_loops: bool) -> None:
        self._graph, newest = graph, graph.submaps[-1]
        self.newest, self._reach_m = newest.node, places.extent(newest).reach_m
        self._paths_from = cache(graph.paths_from)
        self._covariances, lengths_m = self._paths_from(newest.node)
        worst = lengths_m[:, None, None] ** 2 * np.diag(np.square(_WORST_SIGMAS))
        self._worst_covariances = _DRIFT_GAIN**2 * self._covariances + worst
        self.sigmas_m, self.worst_sigmas_m = map(self._at_surfels_m, (self._covariances, self._worst_covariances))
        self.is_across_gap = graph.groups != graph.groups[-1]

        submaps, (rotations, positions) = (newest, *graph.submaps), np.split(graph.poses[:, :3], [3], axis=2)
        centres, spreads = map(np.array, zip(*map(places.extent, submaps), strict=True))
        self._centres = (rotations @ centres[:, :, None] + positions)[:, :, 0]
        self._spreads = rotations @ spreads @ rotations.transpose(0, 2, 1)
        since_m = np.linalg.norm(np.diff(positions, axis=0, append=positions[-1:]), axis=(1, 2))[::-1].cumsum()[::-1]
        is_others = np.array([each.estimator_id != newest.estimator_id for each in submaps])
        self._is_old = (is_others | (closes_loops & (since_m > _AWAY_REACHES * self._reach_m))) & list(
            map(places.has, submaps)
        )
        self._is_old[MAP_NODE] = False
        self._may_have_drifted = is_others | (self.sigmas_m > _TRACKED_SIGMA_M) | (lengths_m > _TRACKED_WAY_M)

    def near(self) -> list[int]:
        """Those that the graph puts here, and so surely that registration needs no search.

        The oldest goes first among those that overlap about as well, so that errors do not add up from lap to lap.
        """
        apart, is_sure = (
            self._apart(self._centres[-1], self._spreads[-1]),
            ~self.is_across_gap & (self.sigmas_m < ICP_BASIN_M),
        )
        near = np.flatnonzero(self._is_old & self._may_have_drifted & is_sure & (apart < _OVERLAPPING))
        return list(map(int, near[np.argsort(np.ceil(2 * apart[near] / _OVERLAPPING), kind="stable")]))

    def possible(self, only_across_gaps: bool) -> Array:
        """(n,): those that may be here at the very worst, and would then need a search."""
        may_be_here = (
            self._apart(self._centres[-1], self._spreads[-1] + 9 * self._worst_covariances[:, :3, :3]) < _OVERLAPPING
        )
        is_far_out = self.is_across_gap | ((self.worst_sigmas_m > ICP_BASIN_M) & (not only_across_gaps))
        return np.flatnonzero(self._is_old & is_far_out & may_be_here)

    def is_nearer_to(self, node: int) -> Array:
        """(nodes,) bool: whether the way from each to this one is less than half of that to the newest."""
        return np.asarray(2 * self._paths_from(node).lengths_m <= self._paths_from(self.newest).lengths_m)

    def same_place(self, node: int) -> Array:
        """(nodes,) bool: whether each shows much the same as this one."""
        return self._apart(self._centres[node], self._spreads[node]) < _OVERLAPPING / 2

    def beside(self, node: int, T_moved_map: Pose, is_eligible: Array) -> list[int]:
        """The old submaps that this one would touch if it were moved so, best first."""
        spread = T_moved_map[:3, :3] @ self._spreads[node] @ T_moved_map[:3, :3].T
        apart = self._apart(transform_points(T_moved_map, self._centres[node]), spread)
        touched = np.flatnonzero(self._is_old & is_eligible & (apart < _TOUCHING))
        return list(map(int, touched[np.argsort(apart[touched], kind="stable")]))

    def worst_bounds(self, node: int) -> tuple[float, float]:
        """Three sigmas of the newest submap's position on the level, and of its heading: m and rad."""
        variances = self._worst_covariances[node].diagonal()
        return 3 * math.sqrt(variances[0] + variances[1]), 3 * math.sqrt(variances[5])

    def is_expected(self, edge: Edge) -> bool:
        """Whether the odometry has followed the rig all the way, and may have drifted that far by its own account."""
        doubt = _DRIFT_GAIN**2 * self._covariances[edge.first]
        return not self.is_across_gap[edge.first] and self._chi2(edge, doubt) < _GATE_CHI2

    def is_possible(self, edge: Edge) -> bool:
        """Whether the rig may be there at the very worst."""
        return self._chi2(edge, self._worst_covariances[edge.first]) < _GATE_CHI2

    def surprise(self, edge: Edge) -> float:
        return 0.0 if self.is_across_gap[edge.first] else self._chi2(edge, self._covariances[edge.first]) / 6

    def move_of(self, edge: Edge) -> Pose:
        """T_moved_map: how the edge would move its newer end."""
        return self._graph.pose(edge.first) @ edge.T_first_second @ inverse(self._graph.pose(edge.second))

    def shift_m(self, T_moved_map: Pose) -> float:
        """How far that would move a typical surfel of the newest submap."""
        position = self._graph.poses[-1, :3, 3]
        return math.dist(transform_points(T_moved_map, position), position) + self._reach_m * angle_of(T_moved_map)

    def agree(self, one: Edge, other: Edge) -> bool:
        """Whether two matches ask for the same correction, within the drift between their older ends."""
        if self._graph.groups[one.first] != self._graph.groups[other.first]:
            return False
        sigma_m = self._at_surfels_m(self._paths_from(other.first).covariances)[one.first]
        return bool(
            self.shift_m(inverse(self.move_of(one)) @ self.move_of(other)) < 2 * ICP_BASIN_M + 3 * _DRIFT_GAIN * sigma_m
        )

    def _chi2(self, edge: Edge, doubt: Array) -> float:
        """If the poses have this (6, 6) covariance at the edge's second node, along the map's axes."""
        covariance = edge.covariance + uncertainty.turned(doubt, self._graph.poses[edge.first, :3, :3].T)
        return float(chi2_of(self._graph.poses, replace(edge, covariance=covariance).row)[0])

    def _apart(self, centre: Array, spread: Array) -> Array:
        """(nodes,): the distance of each one's centre from this one, in sigmas of both their surfaces."""
        offsets = self._centres - centre
        scaled = np.linalg.solve(self._spreads + spread + 0.01 * np.eye(3), offsets[:, :, None])
        return np.asarray(np.sqrt(np.einsum("ni,ni->n", offsets, scaled[:, :, 0])))

    def _at_surfels_m(self, covariances: Array) -> Array:
        return np.asarray(np.sqrt(np.einsum("nii->ni", covariances) @ np.repeat((1.0, self._reach_m**2), 3) / 3))
