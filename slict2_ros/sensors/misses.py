"""Simulators, and a few drivers, give a ray that hits nothing their greatest range. Those points are a wall that follows the rig."""

import math

import numpy as np

from ..common.arrays import Array
from .point_times import sample_of_valid

_FEWEST = 6  # of the sample
_SAME_SHARE, _FAR_SHARE = 1e-4, 0.95  # of a range: within which two are one, and beyond which a point is about as far
_NEAREST, _LEAST_SPREAD = 5.0, 0.02  # in the cloud's own unit; and of the elevations' sines
MARGIN = 0.995  # of that range. Some simulators add their noise to a miss too.


def range_of_misses(points: Array) -> float:
    """The one range that most of the farthest points share, in the cloud's own unit; or infinity.

    One ring on a floor without noise has one range too, but only one elevation.
    """
    sample = points[sample_of_valid(points)].astype(float)
    if len(sample) < _FEWEST:
        return math.inf
    ranges = np.sqrt(np.einsum("ij,ij->i", sample, sample))
    far = np.sort(ranges[ranges > _FAR_SHARE * ranges.max()])
    if len(far) < _FEWEST:
        return math.inf
    shared = float(far[len(far) // 2])
    is_miss = np.abs(ranges - shared) < _SAME_SHARE * shared
    is_shell = is_miss.sum() >= max(_FEWEST, len(far) / 2) and np.ptp(sample[is_miss, 2]) > _LEAST_SPREAD * shared
    return shared if is_shell and shared >= _NEAREST else math.inf
