"""One floor's occupancy grid."""

from dataclasses import dataclass

from .arrays import Array

OCCUPIED, UNKNOWN, FREE = 0, 205, 254  # the greys of ROS's map files


@dataclass(frozen=True, eq=False)
class Grid:
    image: Array  # uint8 greys. The first row has the least y.
    resolution_m: float
    origin: tuple[float, float]  # the outer corner of the first cell
    floor_height_m: float  # of the ground under the path, at its median
    rig_heights_m: tuple[float, float]  # the IMU's lowest and highest on this floor
