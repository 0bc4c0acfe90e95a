"""What is known of the rig's place in a loaded map before any match."""

import math
from dataclasses import dataclass
from enum import IntEnum

from ..common.arrays import Array, Pose
from ..common.geometry import flat_pose, from_seven, heading_of, inverse, levelling, shift_by

GUESS_RADIUS_M, GUESS_YAW_RAD = 4.0, math.radians(45)  # how wrong the user's guess may be
_AT_HINT_M = 1.2  # This is less than half of a storey, or of the way to the next aisle.


class Nearness(IntEnum):
    """Of places that the scans cannot tell apart, the one that is nearest to the hint is taken."""

    ELSEWHERE = 0
    POSSIBLE = 1
    AT_HINT = 2


@dataclass(frozen=True)
class Hint:
    T_map_frame: Pose  # A height of exactly 0 says nothing, since RViz has no other to give.
    is_of_robot: bool  # The frame is the robot's, or else the IMU's.
    is_last_place: bool = False  # where the robot was switched off. That is trusted less than the user's word.
    map_id: int = 0
    T_track_imu: Pose | None = None  # the rig's pose then. None: it is where the rig starts.
    fix_radius_m: float = 0.0  # If it is a GNSS fix: how wrong that may be. A fix has no heading.

    @staticmethod
    def of_initial_pose(numbers: tuple[float, ...]) -> "Hint":
        return Hint(flat_pose(*numbers), True) if len(numbers) == 3 else Hint(from_seven(numbers), False)

    @staticmethod
    def of_fix(position: Array, sigma_m: float, map_id: int, T_track_imu: Pose) -> "Hint":
        """A reflection moves any fix by metres, so it is never trusted further than the user's guess."""
        return Hint(shift_by(position), False, False, map_id, T_track_imu, GUESS_RADIUS_M + 3 * sigma_m)

    def T_map_track(self, T_track_frame: Pose, up_map: Array) -> Pose:
        """Only the position and the heading are taken from the hint. People give the attitude of an upright rig."""
        T_level_map = levelling(up_map)
        T_level_frame = T_level_map @ self.T_map_frame
        turn = T_level_frame @ inverse(T_track_frame)
        if turn[2, 2] > 0.7:
            yaw_rad = math.atan2(turn[1, 0] - turn[0, 1], turn[0, 0] + turn[1, 1])
        else:
            yaw_rad = heading_of(T_level_frame) - heading_of(T_track_frame)
        T_level_track = shift_by(T_level_frame[:3, 3]) @ flat_pose(0, 0, yaw_rad) @ shift_by(-T_track_frame[:3, 3])
        return inverse(T_level_map) @ T_level_track

    def nearness(self, T_map_track: Pose, T_track_frame: Pose, up_map: Array) -> Nearness:
        """Of a place that was found."""
        hinted = self.T_map_track(T_track_frame, up_map)
        off = (T_map_track @ T_track_frame)[:3, 3] - self.T_map_frame[:3, 3]
        rise_m = abs(off @ up_map)
        level_m = math.sqrt(max(off @ off - rise_m**2, 0.0))
        if self.fix_radius_m:
            return Nearness(level_m < self.fix_radius_m)
        is_aligned = hinted[:3, 0] @ T_map_track[:3, 0] > math.cos(GUESS_YAW_RAD)
        if is_aligned and level_m < _AT_HINT_M and (rise_m < _AT_HINT_M or not self.T_map_frame[2, 3]):
            return Nearness.AT_HINT
        is_possible = is_aligned and level_m < GUESS_RADIUS_M and not self.is_last_place
        return Nearness.POSSIBLE if is_possible else Nearness.ELSEWHERE
