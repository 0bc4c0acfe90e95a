"""Choosing keyframes, and dividing them into the drafts of local maps. This is quick, and runs with the tracker."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...common.arrays import Array
from ...common.geometry import angle_of
from ...core.estimator import STARTING_SCANS
from ...core.inputs.settings import Settings
from ...core.trajectory import uncertainty
from .keyframe_log import KeyframeLog, PlacedScan

_KEYFRAMES, _FEWEST_KEYFRAMES = 30, 10  # of each lidar, in one local map
_MOST_DRIFT_M = 0.08  # A local map is taken as rigid, so it ends early where the drift is fast.
# It does so too once the rig rests, which may have come home. If it is short of keyframes, it takes some at rest first.
_RESTING_S, _FILLING_S = 3.0, 1.0
_JOINT_SIGMAS = (0.05, 0.05, 0.05, 0.005, 0.005, 0.005)  # m and rad, where one estimator carries on from another
_LEVER_M = 10.0  # turns a drift of attitude into one of position, for a keyframe's progress
_GAP_PROGRESS = 1e4  # m², so that a correction between two legs lands in the gap


@dataclass(frozen=True, eq=False)
class Draft:
    """The keyframes of one local map. Its *anchor* is the middle one. All drifts are as in uncertainty.py."""

    number: int  # from 0. A draft replaces all earlier ones that had its number or a higher one.
    keyframes: Array  # rows of KEYFRAME
    segment: int
    leg: int
    T_saved_local: Array  # The local map's frame has the saved frame's axes, and the anchor's position.
    drift_before: Array  # from the keyframe before the first to the anchor
    drift_after: Array  # from the anchor to the last keyframe
    drift_within: Array  # from the first keyframe to the last
    up: Array
    up_sigma_rad: float
    T_map_saved: Array | None  # at the localised keyframe that is nearest to the anchor, if there is one

    @property
    def anchor(self) -> Array:
        """Its row of KEYFRAME."""
        row: Array = self.keyframes[len(self.keyframes) // 2]
        return row


class _Chosen(NamedTuple):
    scan: PlacedScan
    scans_before: int
    draft: int
    row: Array
    grown: Array  # (6, 6): the drift since the keyframe before


class Drafter:
    def __init__(self, settings: Settings, lidars: int, log: KeyframeLog) -> None:
        self._lidars, self._log = lidars, log
        # Keyframes that are sparser than the default would make the local maps too long and too few.
        self._distance_m = min(settings.keyframe_distance_m, Settings.keyframe_distance_m)
        self._angle_rad = math.radians(min(settings.keyframe_angle_deg, Settings.keyframe_angle_deg))
        self._fewest, self._most = _FEWEST_KEYFRAMES * lidars, _KEYFRAMES * lidars
        self._chosen: list[_Chosen] = []  # the newest keyframes, with all of any draft that a rewind may open again
        self._open_number = 0
        self._drift_within = np.zeros((6, 6))  # of the open draft
        self._in_leg = 0  # how many keyframes the newest leg has

    def offer(self, scan: PlacedScan, count: int) -> Draft | None:
        """`count` scans came before this one. Returns a draft if that is now complete."""
        opened, complete = self._open(), None
        if self._chosen and self._chosen[-1].scan.leg != scan.leg:
            self._in_leg = 0
        if opened and (not self._in_leg or self._is_complete(opened, scan.time_s)):
            complete, opened = self.close(), []
        if self._in_leg < STARTING_SCANS * self._lidars or self._is_due(scan, 0 < len(opened) < self._fewest):
            self._choose(scan, count)
        return complete

    def close(self) -> Draft | None:
        """The open draft, complete as it is. None if it has no keyframe."""
        draft = self.open_draft()
        self._open_number, self._drift_within = self._open_number + (draft is not None), np.zeros((6, 6))
        return draft

    def open_draft(self) -> Draft | None:
        if not (opened := self._open()):
            return None
        middle, grown = len(opened) // 2, np.array([each.grown for each in opened])
        anchor, T_saved_local = opened[middle].scan, np.eye(4)
        T_saved_local[:3, 3] = anchor.T_saved_imu[:3, 3]
        by_nearness = (opened[k].scan for k in sorted(range(len(opened)), key=lambda k: abs(k - middle)))
        return Draft(
            self._open_number,
            np.concatenate([each.row for each in opened]),
            anchor.segment,
            anchor.leg,
            T_saved_local,
            grown[: middle + 1].sum(axis=0),
            grown[middle + 1 :].sum(axis=0),
            grown[1:].sum(axis=0),
            anchor.up,
            anchor.up_sigma_rad,
            next((each.T_map_saved for each in by_nearness if each.T_map_saved is not None), None),
        )

    def rewind(self, count: int) -> int:
        """Forget all but the first `count` scans. Returns how many of the drafts that were complete still stand."""
        if dropped := [each for each in self._chosen if each.scans_before >= count]:
            del self._chosen[-len(dropped) :]
            self._open_number = dropped[0].draft
            self._drift_within = sum((each.grown for each in self._open()[1:]), np.zeros((6, 6)))
            self._in_leg = len(self._chosen)
        return self._open_number

    def settle(self, count: int) -> None:
        """The first `count` scans will never be rewound."""
        while len(self._chosen) > self._most + 1 and self._chosen[self._most + 1].scans_before < count:
            del self._chosen[0]

    def _open(self) -> list[_Chosen]:
        return [each for each in self._chosen[-self._most :] if each.draft == self._open_number]

    def _is_complete(self, opened: list[_Chosen], now_s: float) -> bool:
        newest = opened[-1].scan
        variance = uncertainty.position_variance(self._drift_within, tuple(newest.T_saved_imu[:3, 3].tolist()))
        ends_early = variance > _MOST_DRIFT_M**2 or now_s > newest.time_s + _RESTING_S
        return len(opened) >= (self._fewest if ends_early else self._most)

    def _is_due(self, scan: PlacedScan, is_short_of_keyframes: bool) -> bool:
        last = next((each.scan for each in reversed(self._chosen) if each.scan.lidar == scan.lidar), None)
        if last is None or (is_short_of_keyframes and scan.time_s > last.time_s + _FILLING_S):
            return True
        then, now = last.T_saved_imu, scan.T_saved_imu
        has_turned = angle_of(then[:3, :3].T @ now[:3, :3]) >= self._angle_rad
        return has_turned or math.dist(then[:3, 3], now[:3, 3]) >= self._distance_m

    def _choose(self, scan: PlacedScan, count: int) -> None:
        position, grown, progress = scan.T_saved_imu[:3, 3], scan.drift, 0.0
        if self._chosen:
            last = self._chosen[-1]
            is_joint = last.scan.stretch != scan.stretch
            grown = (
                scan.drift + uncertainty.first_drift(position, _JOINT_SIGMAS) if is_joint else grown - last.scan.drift
            )
            variance = (
                uncertainty.position_variance(grown, tuple(position.tolist())) + _LEVER_M**2 * grown[3:, 3:].trace()
            )
            progress = float(last.row["progress"][0]) + max(variance, 1e-8)
            progress += _GAP_PROGRESS * (last.scan.leg != scan.leg)
            if last.draft == self._open_number:
                self._drift_within = self._drift_within + grown
        self._chosen.append(_Chosen(scan, count, self._open_number, self._log.add(scan, progress), grown))
        self._in_leg += 1
