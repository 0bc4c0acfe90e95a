"""Where the older local maps may lie as seen from the newest, and so which matches can be believed."""

import math
from collections.abc import Sequence

import numpy as np

from ...common.arrays import Array
from ...common.geometry import inverse, transform_points
from ...core.trajectory import uncertainty
from .local_maps import LocalMap
from .network import Network
from .pose_graph import chi2_with

ICP_BASIN_M = 0.5  # Registration finds its way from a first guess that is this far out.
_DRIFT_GAIN = 2.5  # The odometry's sigmas can be this much too small.
_GATE_CHI2 = 22.5  # Of six numbers that are normally distributed, one set in a thousand exceeds it.
# Where the odometry is wrong about itself, these are still its sigmas at worst, for each metre travelled: m and rad.
_WORST_SIGMAS = (0.01, 0.01, 0.01, 2e-4, 2e-4, 2e-4)
_TILT_RAD = 0.005  # between two segments, on average
_OVERLAPPING, _TOUCHING = 1.0, 2.0  # between two local maps' centres, in sigmas of their surfels
_AWAY_REACHES = 3.0  # To come back, the rig must have travelled this many times as far as its local map reaches.
_AGREEING_SIGMAS = (0.1, 0.1, 0.1, 0.01, 0.01, 0.01)  # m and rad, added to the drift between two matches that agree


class Gate:
    """For the network as it now stands. Its arrays have a row for each local map, which is node `k + 1`."""

    def __init__(self, maps: Sequence[LocalMap], network: Network) -> None:
        self._network, self._poses, self._reach_m = network, network.poses, maps[-1].reach_m
        paths = network.paths_from(len(maps))
        self._covariances, self._lengths_m, self._climbs_m, self._rises_m = (each[1:] for each in paths)
        worst = self._lengths_m[:, None, None] ** 2 * np.diag(np.square(_WORST_SIGMAS))
        self._worst_covariances = _DRIFT_GAIN**2 * self._covariances + worst
        rotations, positions = self._poses[1:, :3, :3], self._poses[1:, :3, 3]
        self._centres = np.einsum("nij,nj->ni", rotations, [each.centre for each in maps]) + positions
        self._spreads = rotations @ np.array([each.spread for each in maps]) @ rotations.transpose(0, 2, 1)
        self._legs = np.array([each.draft.leg for each in maps])
        anchors = np.array([each.draft.T_saved_local[:3, 3] for each in maps])
        since_m = np.linalg.norm(np.diff(anchors, axis=0, append=anchors[-1:]), axis=1)[::-1].cumsum()[::-1]
        self._is_return = (since_m > _AWAY_REACHES * self._reach_m) | (self._legs != self._legs[-1])

    def near(self) -> list[int]:
        """Those that the network puts here, and so surely that registration needs no search.

        The oldest goes first among those that overlap about as well, so that errors do not add up from lap to lap.
        """
        apart = self._apart(self._centres[-1], self._spreads[-1])
        is_sure = self._sigmas_m(self._covariances) < ICP_BASIN_M
        near = np.flatnonzero(self._is_return & is_sure & (apart < _OVERLAPPING))
        order: list[int] = near[np.argsort(np.ceil(2 * apart[near] / _OVERLAPPING), kind="stable")].tolist()
        return order

    def possible(self, only_across_gaps: bool) -> Array:
        """(n,): those that may be here at the very worst, and would then need a search."""
        doubts = 9 * self._worst_covariances[:, :3, :3]
        may_be_here = self._apart(self._centres[-1], self._spreads[-1] + doubts) < _OVERLAPPING
        is_far_out = self._climbs_m > 0 if only_across_gaps else self._sigmas_m(self._worst_covariances) > ICP_BASIN_M
        return np.flatnonzero(self._is_return & is_far_out & may_be_here)

    def same_place(self, k: int) -> Array:
        """(maps,) bool: whether each shows much the same as map k."""
        return self._apart(self._centres[k], self._spreads[k]) < _OVERLAPPING / 2

    def beside(self, k: int, T_moved_map: Array, old: int) -> list[int]:
        """Those in the leg of map `old` that map k would touch if it were moved so, best first."""
        spread = T_moved_map[:3, :3] @ self._spreads[k] @ T_moved_map[:3, :3].T
        apart = self._apart(transform_points(T_moved_map, self._centres[k]), spread)
        is_old = self._is_return & (self._legs == self._legs[old]) & (np.arange(len(apart)) < k)
        touched = np.flatnonzero(is_old & (apart < _TOUCHING))
        order: list[int] = touched[np.argsort(apart[touched], kind="stable")].tolist()
        return order

    def spans_gap(self, edge: Array) -> bool:
        """Whether no measurement leads from one of its ends to the other."""
        return bool(self._climbs_m[edge["first"][0] - 1])

    def worst_sigma_m(self, k: int) -> float:
        """Of the newest map's place in map k, at a typical surfel."""
        return float(self._sigmas_m(self._worst_covariances[k : k + 1])[0])

    def worst_bounds(self, k: int) -> tuple[float, float]:
        """Likewise, three sigmas of its position on the level and of its heading: m and rad."""
        variances = self._worst_covariances[k].diagonal()
        return 3 * math.sqrt(variances[0] + variances[1]), 3 * math.sqrt(variances[5])

    def is_expected(self, edge: Array) -> bool:
        """Whether the odometry may have drifted that far, by its own account."""
        doubt = _DRIFT_GAIN**2 * self._covariances[edge["first"][0] - 1]
        return self._is_within_climb(edge) and chi2_with(self._poses, edge, doubt) < _GATE_CHI2

    def is_possible(self, edge: Array) -> bool:
        """Whether it may have at the very worst."""
        doubt = self._worst_covariances[edge["first"][0] - 1]
        return self._is_within_climb(edge) and chi2_with(self._poses, edge, doubt) < _GATE_CHI2

    def move_of(self, edge: Array) -> Array:
        """T_moved_map: how the edge would move its newer end."""
        T_moved_map: Array = self._poses[edge["first"][0]] @ edge["pose"][0] @ inverse(self._poses[edge["second"][0]])
        return T_moved_map

    def agree(self, one: Array, other: Array) -> bool:
        """Whether two matches ask for the same correction, within the drift between their ends."""
        (old, new), (other_old, other_new) = ((int(each["first"][0]), int(each["second"][0])) for each in (one, other))
        poses, T_moved_map = self._poses.copy(), self.move_of(one)
        poses[other_new] = T_moved_map @ poses[other_new]
        lever = poses[other_new, :3, 3] - poses[other_old, :3, 3]
        drift = uncertainty.moved(self._network.paths_from(other_old).covariances[old], lever)
        drift += uncertainty.turned(self._network.paths_from(other_new).covariances[new], T_moved_map[:3, :3])
        return chi2_with(poses, other, _DRIFT_GAIN**2 * drift + np.diag(np.square(_AGREEING_SIGMAS))) < _GATE_CHI2

    def _is_within_climb(self, edge: Array) -> bool:
        """Across a gap the rig may have gone anywhere on the level. Another storey is far more often a twin."""
        k, position = edge["first"][0] - 1, self._poses[-1, :3, 3]
        rise_m = abs(transform_points(self.move_of(edge), position)[2] - position[2] + self._rises_m[k])
        return bool(not self._climbs_m[k] or rise_m < self._climbs_m[k] + _TILT_RAD * self._lengths_m[k])

    def _apart(self, centre: Array, spread: Array) -> Array:
        """(maps,): the distance of each one's centre from this one, in sigmas of both their surfels."""
        offsets = self._centres - centre
        scaled = np.linalg.solve(self._spreads + spread + 0.01 * np.eye(3), offsets[:, :, None])
        apart: Array = np.sqrt(np.einsum("ni,ni->n", offsets, scaled[:, :, 0]))
        return apart

    def _sigmas_m(self, covariances: Array) -> Array:
        sigmas_m: Array = np.sqrt(np.einsum("nii->ni", covariances) @ np.repeat((1.0, self._reach_m**2), 3) / 3)
        return sigmas_m
