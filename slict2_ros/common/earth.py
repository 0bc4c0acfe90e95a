"""Places on the Earth (WGS 84), and frames whose axes are east, north and up."""

from typing import NamedTuple

import numpy as np

from .arrays import Array, Pose, as_pose
from .geometry import inverse, transform_points

_EQUATOR_M, _FLATTENING = 6378137.0, 1 / 298.257223563
_ECCENTRICITY2 = _FLATTENING * (2 - _FLATTENING)
_ROUNDS = 4  # Each leaves a three-hundredth of the latitude's error, which starts at under a metre on the ground.

# A receiver's fix. Its height may be NaN. `sigmas_m` are east, north and up. `antenna_m` is in
# the IMU's frame, or NaN if it is not known.
FIX = np.dtype([("time_s", "<f8"), ("place", "<f8", 3), ("sigmas_m", "<f8", 3), ("antenna_m", "<f8", 3)])


class Datum(NamedTuple):
    """The origin of a frame whose x, y and z are east, north and up. A *place* is three numbers like its first three."""

    latitude_deg: float
    longitude_deg: float
    height_m: float  # above the ellipsoid, which is up to 100 m from sea level
    sigma_m: float = 0.0  # how far from their true places the things in that frame may be

    def T_earth_enu(self) -> Pose:
        """`earth` is the Earth-centred, Earth-fixed frame."""
        (sin_lat, sin_lon), (cos_lat, cos_lon) = np.sin(np.radians(self[:2])), np.cos(np.radians(self[:2]))
        pose = np.eye(4)
        pose[:3, 0], pose[:3, 1] = (-sin_lon, cos_lon, 0.0), (-sin_lat * cos_lon, -sin_lat * sin_lon, cos_lat)
        pose[:3, 2], pose[:3, 3] = (cos_lat * cos_lon, cos_lat * sin_lon, sin_lat), earth_fixed(np.array([self[:3]]))[0]
        return as_pose(pose)

    def enu_of(self, places: Array) -> Array:
        """(n, 3) metres from this datum, of (n, 3) places."""
        return transform_points(inverse(self.T_earth_enu()), earth_fixed(places))

    def places_of(self, enu: Array) -> Array:
        """The other way round."""
        return places_at(transform_points(self.T_earth_enu(), enu))


def earth_fixed(places: Array) -> Array:
    """(n, 3) metres, from (n, 3) places."""
    latitude, longitude, height_m = np.radians(places[:, 0]), np.radians(places[:, 1]), places[:, 2]
    normal_m = _normal_m(latitude)
    from_axis_m, z = (
        (normal_m + height_m) * np.cos(latitude),
        (normal_m * (1 - _ECCENTRICITY2) + height_m) * np.sin(latitude),
    )
    return np.column_stack((from_axis_m * np.cos(longitude), from_axis_m * np.sin(longitude), z))


def places_at(points: Array) -> Array:
    """The other way round."""
    (x, y, z), from_axis_m = points.T, np.hypot(points[:, 0], points[:, 1])
    latitude = np.arctan2(z, from_axis_m * (1 - _ECCENTRICITY2))
    for _ in range(_ROUNDS):
        latitude = np.arctan2(z + _ECCENTRICITY2 * _normal_m(latitude) * np.sin(latitude), from_axis_m)
    height_m = from_axis_m * np.cos(latitude) + z * np.sin(latitude) - _EQUATOR_M**2 / _normal_m(latitude)
    return np.column_stack((np.degrees(latitude), np.degrees(np.arctan2(y, x)), height_m))


def _normal_m(latitude: Array) -> Array:
    """The length of the ellipsoid's normal, from its surface to its axis."""
    return np.asarray(_EQUATOR_M / np.sqrt(1 - _ECCENTRICITY2 * np.sin(latitude) ** 2))
