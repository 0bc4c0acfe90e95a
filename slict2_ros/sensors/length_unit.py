"""A first guess of a cloud's unit of length. It only has to make the scans usable: a repair checks it against the IMU."""

import math

import numpy as np

from ..common.arrays import Array
from ..parameters.scale import UNSCALED, Factors
from .point_times import sample_of_valid

_FEWEST_POINTS = 20
_NEVER_ALL_BEYOND_M, _BEYOND_ANY_LIDAR_M = 40.0, 600.0  # of the near points, and of the far ones
_SMALLEST_SCENE_MM, _LARGEST_SCENE_CM = 500.0, 2500.0  # of the median point
_MOST_NOISE_CM = 5.0
_STRIDES = (1, 2, 4, 6, 16, 32, 64, 128)  # from a point to its neighbour on the same ring, as drivers lay them out


def scale_by_size(points: Array, max_range_m: float, reach: float = math.inf) -> Factors | None:
    """Centimetres or millimetres, if the points lie beyond any lidar's reach. None if there are too few to tell.

    Points beyond `reach` are no returns.
    """
    with np.errstate(all="ignore"):
        ranges = np.sort(np.linalg.norm(points[sample_of_valid(points)].astype(float), axis=1))
        ranges = ranges[ranges < reach]
        if len(ranges) < _FEWEST_POINTS:
            return None
        near, middle, far = ranges[[len(ranges) // 20, len(ranges) // 2, -1 - len(ranges) // 20]].tolist()
        # A scene has near and far parts, unlike the ground from an aircraft, or a place in a survey's coordinates.
        is_too_far = (far > _BEYOND_ANY_LIDAR_M and middle > _NEVER_ALL_BEYOND_M) or (
            near > _NEVER_ALL_BEYOND_M and far > 2.5 * near
        )
        if not is_too_far or far < max_range_m or far < 1.5 * near:
            return UNSCALED
        # A small room in millimetres is as large as a street in centimetres, but its ranges are ten times as noisy.
        is_cm = middle < _SMALLEST_SCENE_MM or (middle < _LARGEST_SCENE_CM and 0 < _noise(points) < _MOST_NOISE_CM)
    return (0.01 if is_cm else 0.001,) * 3


def _noise(points: Array) -> float:
    """About the sigma of the ranges, from the lower quartile of their second differences."""
    ranges = np.linalg.norm(points.astype(float), axis=1)
    ranges[ranges == 0] = np.nan
    bends = (np.abs(ranges[2 * k :] - 2 * ranges[k:-k] + ranges[: -2 * k]) for k in _STRIDES)
    finite = (each[np.isfinite(each)] for each in bends)
    return min((float(np.quantile(each, 0.25)) / 0.78 for each in finite if len(each) > _FEWEST_POINTS), default=0.0)
