"""Choosing keyframes, and dividing them into submaps. This is quick, and runs with the tracker."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array, Pose
from ..common.geometry import angle_of, inverse, shift_by
from ..core.estimator import STARTING_SCANS
from ..core.inputs.settings import Settings
from ..core.trajectory import uncertainty
from ..store.tables import KEYFRAME, stacked
from .pose_graph import MAP_NODE, Edge, Kind

_KEYFRAMES, _FEWEST_KEYFRAMES = 24, 10  # in one submap
_SOONEST_S = 0.19  # after the last keyframe, with one lidar. This bounds the store's growth.
_MOST_DRIFT_M = 0.08  # A submap is taken as rigid, so it ends early where the drift is fast.
# A rig at rest takes a few more keyframes, which show what has moved on. It may have come home, so its submap ends too.
_RESTING_S, _MOST_RESTING, _RESTING_TO_END = 0.95, 10, 4
_BENDING_SHARE = 1 / 12  # A random walk's mean differs from its middle by this share of its whole variance.
# These are sigmas, in m and rad.
_LEAST_SIGMAS = (1e-3, 1e-3, 1e-3, 5e-5, 5e-5, 5e-5)  # of any edge
_ORIGIN_SIGMAS = (1e-3, 1e-3, 1e-3, 0.1, 0.1, 1e-4)  # The run starts at the origin, and gravity says how it is tilted.
_TAKEOVER_SIGMAS = (0.05, 0.05, 0.05, 0.01, 0.01, 0.01)  # where one estimator carries on from another
_CARRYING_M_S, _SLOPE = 1.5, 0.05  # While its sensors are silent, a rig may go this much faster, and up such a slope.


@dataclass(frozen=True, eq=False)
class Submap:
    """A few seconds' keyframes of one estimator, and one node of the graph.

    Its frame has the axes of `track` and the position of its first keyframe, so it stays put while the submap grows.
    """

    node: int
    keyframes: Array  # rows of KEYFRAME
    earlier: Array | None  # the keyframes of the submap before

    @property
    def middle(self) -> Array:
        """The keyframe at which the node's correction holds in full."""
        return _middle(self.keyframes)

    @cached_property
    def estimator_id(self) -> int:
        return int(self.keyframes["estimator_id"][0])

    @cached_property
    def map_id(self) -> int:
        return int(self.keyframes["map_id"][0])

    @cached_property
    def T_track_submap(self) -> Pose:
        return shift_by(self.keyframes["pose"][0, :3, 3])

    @property
    def drift(self) -> Array:
        """(6, 6): from its first keyframe to its last, about its origin."""
        return uncertainty.moved(self.keyframes["drift"][-1] - self.keyframes["drift"][0], self.T_track_submap[:3, 3])

    @property
    def bending(self) -> Array:
        """(6, 6): how far its middle may be from where its surfels as a whole put it, since it is not quite rigid."""
        return _BENDING_SHARE * self.drift

    def has_grown_from(self, other: "Submap") -> bool:
        return bool(other.keyframes["blob"][-1] in self.keyframes["blob"])

    @cached_property
    def odometry(self) -> Edge:
        """From the node before."""
        earlier, first, position = self.earlier, self.keyframes[0], self.T_track_submap[:3, 3]
        if earlier is None:
            return Edge(MAP_NODE, self.node, self.T_track_submap, np.diag(np.square(_ORIGIN_SIGMAS)), Kind.ODOMETRY)
        drift, kind = self.middle["drift"] - _middle(earlier)["drift"], Kind.ODOMETRY
        sigmas: tuple[float, ...] = _LEAST_SIGMAS
        if earlier["estimator_id"][0] != self.estimator_id:  # Each estimator's drift counts from its own start.
            drift, sigmas = drift + earlier["drift"][-1], _TAKEOVER_SIGMAS
        if earlier["map_id"][0] != self.map_id:
            sigmas, kind = _gap_sigmas(earlier, float(first["unseen_s"])), Kind.GAP
        variances, axes = np.linalg.eigh(uncertainty.moved(drift, position))
        covariance = axes * np.maximum(variances, 0.0) @ axes.T + np.diag(np.square(sigmas))
        T_earlier_submap = inverse(shift_by(earlier["pose"][0, :3, 3])) @ self.T_track_submap
        return Edge(self.node - 1, self.node, T_earlier_submap, covariance, kind)


def _middle(keyframes: Array) -> Array:
    row: Array = keyframes[len(keyframes) // 2]
    return row


def _gap_sigmas(earlier: Array, unseen_s: float) -> tuple[float, ...]:
    """The gate allows about twelve of these: three times as far as the rig would go, and as steeply as it was going.

    Another storey is far more often a twin than the place where the rig really is.
    """
    steps, took_s = np.diff(earlier["pose"][:, :3, 3], axis=0), max(np.ptp(earlier["time_s"]), 1.0)
    speed_m_s = np.linalg.norm(steps, axis=1).sum() / took_s + _CARRYING_M_S
    level_m, height_m = 3 * unseen_s * speed_m_s, unseen_s * max(_SLOPE * speed_m_s, abs(steps[:, 2].sum()) / took_s)
    return *(np.add((level_m, level_m, height_m), 1.0) / 12), 0.02, 0.02, min(0.05 + unseen_s, 1.5)


class _Last(NamedTuple):
    """A lidar's newest keyframe."""

    time_s: float
    T_track_imu: Array
    taken: int  # how many there have been with this estimator
    resting: int  # how many in a row were taken at rest


class Submapper:
    def __init__(self, settings: Settings, lidars: int) -> None:
        self._lidars = lidars
        # Keyframes that are sparser than the default would make the submaps too long and too few.
        self._distance_m = min(settings.keyframe_distance_m, Settings.keyframe_distance_m)
        self._angle_rad = math.radians(min(settings.keyframe_angle_deg, Settings.keyframe_angle_deg))
        self._last: dict[tuple[int, int], _Last] = {}  # by estimator_id and lidar
        self.submaps: tuple[Submap, ...] = ()  # The last is still growing. Any thread may read them.

    def chooses(self, estimator_id: int, lidar: int, time_s: float, T_track_imu: Pose) -> bool:
        """Whether the scan is to be a keyframe, which must then be added."""
        last, resting = self._last.get((estimator_id, lidar), _Last(-math.inf, T_track_imu, 0, 0)), 0
        if last.taken >= STARTING_SCANS:
            if time_s - last.time_s < _SOONEST_S * self._lidars:
                return False
            then, now = last.T_track_imu, T_track_imu
            is_near = math.dist(then[:3, 3], now[:3, 3]) < self._distance_m
            if is_near and angle_of(then[:3, :3].T @ now[:3, :3]) < self._angle_rad:
                if time_s - last.time_s < _RESTING_S or last.resting >= _MOST_RESTING:
                    return False
                resting = last.resting + 1
        self._last[estimator_id, lidar] = _Last(time_s, T_track_imu, last.taken + 1, resting)
        return True

    def add(self, keyframe: Array) -> None:
        """One row of KEYFRAME."""
        if not self.submaps:
            self.submaps = (Submap(1, keyframe, None),)
        elif self._has_ended(last := self.submaps[-1], keyframe[0]):
            self.submaps += (Submap(last.node + 1, keyframe, last.keyframes),)
        else:
            self._replace_last(stacked((last.keyframes, keyframe), KEYFRAME))

    def rewind(self, scans: int) -> None:
        """Forget all but so many scans' keyframes."""
        self._last.clear()
        while self.submaps and self.submaps[-1].keyframes["scan"][0] >= scans:
            self.submaps = self.submaps[:-1]
        if self.submaps and (keyframes := self.submaps[-1].keyframes)["scan"][-1] >= scans:
            self._replace_last(keyframes[keyframes["scan"] < scans])

    def _replace_last(self, keyframes: Array) -> None:
        *closed, last = self.submaps
        self.submaps = (*closed, Submap(last.node, keyframes, last.earlier))

    def _has_ended(self, submap: Submap, following: Array) -> bool:
        count, estimator_id = len(submap.keyframes), int(following["estimator_id"])
        if count >= _KEYFRAMES or estimator_id != submap.estimator_id:
            return True
        has_come_to_rest = self._last[estimator_id, int(following["lidar"])].resting == _RESTING_TO_END
        return count >= _FEWEST_KEYFRAMES and (has_come_to_rest or submap.drift[:3, :3].trace() > _MOST_DRIFT_M**2)
