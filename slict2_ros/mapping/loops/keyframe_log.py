"""The keyframes of a whole run, with their points on disk. Local maps and the corrected map are made from them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...common.arrays import Array
from ...common.spool import Spool
from ...core.maps.packed_rays import packed, unpacked

_RAY = np.dtype([("steps", "<i2", 3)])

# `pose` is T_saved_imu, and `origin` the lidar's position. `first` and `count` say which rays in the log are its own.
# `progress` rises along the run in proportion to the variance of the drift.
KEYFRAME = np.dtype([
    ("time_s", float), ("lidar", int), ("pose", float, (4, 4)), ("progress", float),
    ("origin", float, 3), ("step_m", float), ("first", int), ("count", int),
])  # fmt: skip


@dataclass(frozen=True)
class PlacedScan:
    """All that loop closure is told of one scan. It is in the saved frame, but for the points."""

    time_s: float
    lidar: int
    segment: int  # Scans of one segment are aligned with each other, and with no others.
    leg: int  # It changes at each gap, even where the tracker has found its segment again, since that may be a twin.
    stretch: int  # It changes when another estimator takes over, whose drift counts from its own start.
    T_saved_imu: Array
    drift: Array  # (6, 6): see core/trajectory/uncertainty.py
    up: Array  # (3,): the vertical, as the estimator had found it by then
    up_sigma_rad: float
    T_map_saved: Array | None  # None unless the scan is localised in a loaded map
    deskewed: Callable[[], Array]  # gives (n, 6) points and their rays, in the estimator's own frame
    T_saved_own: Array


class KeyframeLog:
    """One thread may read while another adds. Nothing is ever taken out."""

    def __init__(self) -> None:
        self._rays = Spool(_RAY)

    def add(self, scan: PlacedScan, progress: float) -> Array:
        """Returns its row of KEYFRAME."""
        (origin, step_m, steps), first = packed(scan.deskewed(), scan.T_saved_own), self._rays.count
        self._rays.add([steps])
        row = (scan.time_s, scan.lidar, scan.T_saved_imu, progress, origin, step_m, first, len(steps))
        return np.array([row], KEYFRAME)

    def deskewed(self, keyframe: Array, T_wanted_saved: Array, stride: int = 1) -> Array:
        """(n, 6): the points and rays of one row of KEYFRAME, in the frame that is wanted. It takes one in `stride`."""
        steps = self._rays.read(int(keyframe["first"]), int(keyframe["count"]))["steps"]
        return unpacked(keyframe["origin"], float(keyframe["step_m"]), steps[::stride], T_wanted_saved)
