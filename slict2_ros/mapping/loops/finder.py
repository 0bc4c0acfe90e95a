"""Finding the older local maps that show the same place as the newest. One wrong loop is worse than none."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...common.arrays import Array
from ...common.geometry import inverse
from ...common.work import Work
from ...core.trajectory import uncertainty
from ...registration.reference_map import ReferenceMap
from ...registration.search import Guess, search
from .appearance import likely_yaws
from .local_maps import LocalMap, LocalMapStore
from .matching import Match, contradiction, registered
from .network import Network, Paths
from .pose_graph import chi2_with, edge_of, errors_of

_DRIFT_GAIN = 2.5  # The odometry's sigmas can be this much too small.
_GATE_CHI2 = 22.5  # Of six numbers that are normally distributed, one set in a thousand exceeds it.
_WORST_DRIFT, _WORST_YAW_RAD_M = 0.03, 5e-4  # for each metre travelled, where the odometry is wrong about itself
_TILT_RAD = 0.005  # between two segments, on average
_OVERLAPPING = 1.0  # Two local maps overlap well if their centres are this near, in sigmas of their surfels.
_AWAY_REACHES = 3.0  # To come back, the rig must have travelled this many times as far as its local map reaches.
_ICP_BASIN_M = 0.5
_TRIES = 2  # local maps, by nearness and again by appearance
_PLACES_SEARCHED, _PEAKS = 4, 4  # once one has matched, for its rivals; and positions in each
_LEAST_LIKENESS, _RIVAL_LIKENESS = 0.18, 0.5  # The second is a share of the best.
_MOST_CONTRADICTION, _REFUTING_CONTRADICTION = 0.1, 0.05
_AGREEING_SIGMAS = (0.1, 0.1, 0.1, 0.01, 0.01, 0.01)  # m and rad, added to the drift between two matches that agree


class Found(NamedTuple):
    edge: Array  # one row of EDGE
    is_bold: bool  # whether it would move the newest pose so far that a second match must bear it out


class Finder:
    """For the newest of the local maps, in the network as it now stands."""

    def __init__(self, maps: Sequence[LocalMap], network: Network, store: LocalMapStore) -> None:
        self._maps, self._network, self._store = maps, network, store
        self._new, self._node = maps[-1], len(maps)
        self._surfels = store.surfels(self._new)
        self._paths: Paths = network.paths_from(self._node)
        poses = network.poses[1:]
        rotations = poses[:, :3, :3]
        self._centres = np.einsum("nij,nj->ni", rotations, [each.centre for each in maps]) + poses[:, :3, 3]
        self._spreads = rotations @ np.array([each.spread for each in maps]) @ rotations.transpose(0, 2, 1)
        self._is_return = _returns(maps)

    def by_nearness(self) -> Work[Found | None]:
        """Among those that the network puts here, and so surely that registration needs no search."""
        apart = self._apart(len(self._maps) - 1, np.zeros((3, 3)))
        # The oldest goes first among those that overlap about as well, so that errors do not add up from lap to lap.
        order = np.argsort(np.ceil(2 * apart / _OVERLAPPING), kind="stable")
        for k in order[(self._is_return & (apart < _OVERLAPPING))[order]][:_TRIES].tolist():
            if (sigma_m := self._sigma_m(k)) > _DRIFT_GAIN * _ICP_BASIN_M:
                continue
            old = ReferenceMap(self._store.surfels(self._maps[k]))
            yield 1.5
            worst_m = max(sigma_m, _WORST_DRIFT / 3 * self._paths.lengths_m[k + 1])
            match = yield from registered(old, self._surfels, self._predicted(k), min(worst_m, _ICP_BASIN_M))
            if match is None:
                continue
            # No twin is near enough to be reached by a small move, so that need only be possible at the very worst.
            found = self._found(self._edge(k, match))
            if self._is_expected(found.edge) or (not found.is_bold and self._is_possible(found.edge)):
                return found
        return None

    def by_appearance(self) -> Work[Found | None]:
        """Among all that may be here. None if two places that are not the same both match."""
        edges: list[Array] = []
        for tried, (k, yaws) in enumerate((yield from self._look_alikes())):
            if (edges or tried < _TRIES) and (edge := (yield from self._searched(k, yaws))) is not None:
                edges.append(edge)
        if not edges or not all(agree(self._network, edges[0], other) for other in edges[1:]):
            return None
        return self._found(edges[0])

    def _look_alikes(self) -> Work[list[tuple[int, Array]]]:
        """The most alike, each with the headings to try. No two are of one place, so that a twin is among them."""
        doubts = 9 * self._wide_covariances()[:, :3, :3]
        is_far_out = np.einsum("nii->n", doubts) > (3 * _ICP_BASIN_M) ** 2
        may_be_here = self._apart(len(self._maps) - 1, doubts) < _OVERLAPPING
        if not len(candidates := np.flatnonzero(self._is_return & is_far_out & may_be_here)):
            return []
        by_yaw = yield from self._store.likenesses(self._new, [self._maps[k] for k in candidates.tolist()])
        likenesses, chosen = by_yaw.max(axis=1), list[tuple[int, Array]]()
        least = max(_LEAST_LIKENESS, _RIVAL_LIKENESS * likenesses.max())
        while len(chosen) < _PLACES_SEARCHED and likenesses[best := likenesses.argmax()] > least:
            chosen.append((int(candidates[best]), likely_yaws(by_yaw[best])))
            likenesses[self._apart(chosen[-1][0], np.zeros((3, 3)))[candidates] < _OVERLAPPING / 2] = -math.inf
        return chosen

    def _searched(self, k: int, yaws: Array) -> Work[Array | None]:
        old_surfels, predicted = self._store.surfels(self._maps[k]), self._predicted(k)
        old, doubt = ReferenceMap(old_surfels), self._wide_covariances()[k]
        yield 1.5
        radius_m, yaw_rad = 3 * math.sqrt(doubt[0, 0] + doubt[1, 1]), 3 * math.sqrt(doubt[5, 5])
        turns_rad = (yaws - math.atan2(predicted[1, 0], predicted[0, 0]) + math.pi) % math.tau - math.pi
        guess = Guess(predicted, radius_m + 1.0, yaw_rad + 0.1, tuple(turns_rad.tolist()))
        if (T_old_new := (yield from search(old, self._surfels, np.zeros(3), guess, _PEAKS))) is None:
            return None
        if (match := (yield from registered(old, self._surfels, T_old_new, 0.1))) is None:
            return None
        both = (old_surfels, self._store.views(self._maps[k]), self._surfels, self._store.views(self._new))
        yield 2.0
        edge, against_match = self._edge(k, match), contradiction(*both, match.T_old_new)
        yield 2.0
        if against_match > _MOST_CONTRADICTION or not self._is_within_climb(k, match):
            return None
        if self._is_expected(edge):
            return edge
        # The odometry's own placement is a rival too: the next floor looks the same, but lies in space of its own.
        is_refuted = contradiction(*both, predicted) > _REFUTING_CONTRADICTION + against_match
        return edge if is_refuted and self._is_possible(edge) else None

    def _apart(self, k: int, doubts: Array) -> Array:
        """(maps,): the distance of each one's centre from that of map k, in sigmas of their surfels and the doubts."""
        offsets = self._centres - self._centres[k]
        scaled = np.linalg.solve(self._spreads + self._spreads[k] + doubts + 0.01 * np.eye(3), offsets[:, :, None])
        apart: Array = np.sqrt(np.einsum("ni,ni->n", offsets, scaled[:, :, 0]))
        return apart

    def _predicted(self, k: int) -> Array:
        T_old_new: Array = inverse(self._network.poses[k + 1]) @ self._network.poses[self._node]
        return T_old_new

    def _sigma_m(self, k: int) -> float:
        """Of the prediction, at a typical surfel."""
        variances = self._paths.covariances[k + 1].diagonal()
        return _DRIFT_GAIN * math.sqrt(variances[:3].sum() / 3 + self._new.reach_m**2 * variances[3:].sum() / 3)

    def _wide_covariances(self) -> Array:
        """(maps, 6, 6): of the newest map's pose if each other is fixed, at the very worst."""
        covariances, lengths_m, _ = self._paths
        worst = np.diag(np.square([_WORST_DRIFT] * 3 + [_WORST_YAW_RAD_M] * 3)) / 9
        wide: Array = _DRIFT_GAIN**2 * covariances[1:] + lengths_m[1:, None, None] ** 2 * worst
        return wide

    def _is_expected(self, edge: Array) -> bool:
        """Whether the odometry may have drifted that far, by its own account."""
        return (
            chi2_with(self._network.poses, edge, _DRIFT_GAIN**2 * self._paths.covariances[edge["first"][0]])
            < _GATE_CHI2
        )

    def _is_possible(self, edge: Array) -> bool:
        return chi2_with(self._network.poses, edge, self._wide_covariances()[edge["first"][0] - 1]) < _GATE_CHI2

    def _is_within_climb(self, k: int, match: Match) -> bool:
        """Across a gap the rig may have gone anywhere on the level. Another storey is far more often a twin."""
        rise_m = abs((self._network.poses[k + 1] @ match.T_old_new - self._network.poses[self._node])[2, 3])
        climb_m = self._paths.climbs_m[k + 1]
        return bool(not climb_m or rise_m < climb_m + _TILT_RAD * self._paths.lengths_m[k + 1])

    def _edge(self, k: int, match: Match) -> Array:
        old, position = self._maps[k].draft, match.T_old_new[:3, 3]
        bending = uncertainty.moved(old.drift_within, old.T_saved_local[:3, 3] + position)
        bending += uncertainty.turned(bending_of(self._new), match.T_old_new[:3, :3])
        return edge_of(k + 1, self._node, match.T_old_new, match.covariance + BENDING_SHARE * bending, is_loop=True)

    def _found(self, edge: Array) -> Found:
        return Found(edge, shift_m(self._network, edge, self._new) > 2 * _ICP_BASIN_M)


BENDING_SHARE = 1 / 12  # A random walk's mean differs from its middle by this share of its whole variance.


def bending_of(local: LocalMap) -> Array:
    """(6, 6): the drift within it, at its origin."""
    return uncertainty.moved(local.draft.drift_within, local.draft.T_saved_local[:3, 3])


def shift_m(network: Network, edge: Array, new: LocalMap) -> float:
    """How far the edge would move a typical surfel of its second local map."""
    error = errors_of(network.poses, edge)[0]
    return float(np.linalg.norm(error[:3]) + new.reach_m * np.linalg.norm(error[3:]))


def agree(network: Network, one: Array, other: Array) -> bool:
    """Whether two matches ask for the same correction, within the drift between their ends."""
    (old, new), (other_old, other_new) = ((int(each["first"][0]), int(each["second"][0])) for each in (one, other))
    # The newer end moves as the one match asks, and takes the other's newer end with it.
    poses = network.poses.copy()
    T_moved_map = poses[old] @ one["pose"][0] @ inverse(poses[new])
    poses[other_new] = T_moved_map @ poses[other_new]
    lever = poses[other_new, :3, 3] - poses[other_old, :3, 3]
    drift = uncertainty.moved(network.paths_from(other_old).covariances[old], lever)
    drift += uncertainty.turned(network.paths_from(other_new).covariances[new], T_moved_map[:3, :3])
    return chi2_with(poses, other, _DRIFT_GAIN**2 * drift + np.diag(np.square(_AGREEING_SIGMAS))) < _GATE_CHI2


def _returns(maps: Sequence[LocalMap]) -> Array:
    """(maps,): whether the rig has been away from each since, or has lost track of it."""
    positions = np.array([each.draft.T_saved_local[:3, 3] for each in maps])
    steps_m = np.linalg.norm(np.diff(positions, axis=0, append=positions[-1:]), axis=1)
    is_away: Array = steps_m[::-1].cumsum()[::-1] > _AWAY_REACHES * maps[-1].reach_m
    return is_away | (np.array([each.draft.segment for each in maps]) != maps[-1].draft.segment)
