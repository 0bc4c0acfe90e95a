"""A scan, thinned to the points worth using and grouped into slices of time."""

import math
from dataclasses import dataclass

import numpy as np

from ...common.arrays import Array
from ..kernels.jit import kernel
from ..kernels.rows import row_of
from ..kernels.stack import scratch
from .haze import in_the_air, seems_hazy
from .settings import Settings
from .wheels import WheelReadings

_CANDIDATES_PER_POINT, _CANDIDATES_IN_HAZE = 4, 16
_BATCH = 256
_GOLDEN = 0.6180339887498949


@dataclass
class Cloud:
    """A thinned scan. Times are on the lidar's clock, in seconds from the run's start."""

    lidar: int
    start_s: float
    end_s: float
    points: Array  # (n, 4) float32: x, y, z in the lidar's frame, seconds after the slice's middle
    bounds: Array  # (slices + 1,) int64: slice k is points[bounds[k]:bounds[k + 1]]
    air_share: float = 0.0  # of the scan's valid points, which were dropped as dust or fog

    @property
    def slice_s(self) -> float:
        return (self.end_s - self.start_s) / (len(self.bounds) - 1)

    def times_s(self) -> Array:
        """(n,): of each point, from the start."""
        middles_s = (np.arange(len(self.bounds) - 1) + 0.5) * self.slice_s
        return np.asarray(middles_s.repeat(self.bounds[1:] - self.bounds[:-1]) + self.points[:, 3])

    def with_points(self, points: Array) -> "Cloud":
        return Cloud(self.lidar, self.start_s, self.end_s, points, self.bounds, self.air_share)

    def quickened(self, share: float, about_s: float) -> "Cloud":
        """The same points, taken to be swept in this share of the time."""
        start_s, end_s = (about_s + share * (each - about_s) for each in (self.start_s, self.end_s))
        points = self.points * np.array((1, 1, 1, share), np.float32)
        return Cloud(self.lidar, start_s, end_s, points, self.bounds, self.air_share)

    def as_deskewed(self, share: float) -> "Cloud":
        """The same points, taken to be deskewed already, to this share of the way through the scan."""
        points, time_s = self.points.copy(), self.start_s + share * (self.end_s - self.start_s)
        points[:, 3] = 0.0
        return Cloud(self.lidar, time_s, time_s, points, self.bounds[[0, -1]], self.air_share)


@dataclass
class Bundle:
    """The paper's bundle (section III-A.1): a cloud, and the IMU samples from the last bundle's end to this one's."""

    cloud: Cloud
    imu: Array  # (n, 9): time (s), gyro (rad/s), accelerometer (m/s^2), and a sigma to add to each of the two's
    wheels: WheelReadings | None = None  # the recent ones, if there are any


def thin(
    lidar: int, stamp_s: float, points: Array, offsets_s: Array, span_s: tuple[float, float], settings: Settings
) -> tuple[Cloud, Array]:
    """Of (n, 3) points in the lidar's frame, keep about `points_per_scan` valid ones whose offsets lie in `span_s`.

    Far points are more likely to be kept. They are sparse on their surfaces, have the longest lever arm, and are
    often the only ones that constrain a weak direction. The cost does not depend on the scan's size. Returns
    from dust and fog are dropped first. With the cloud comes each of its points' index in `points`.
    """
    slices = max(1, round((span_s[1] - span_s[0]) / (settings.knot_length_s / 2)))
    wanted = settings.points_per_scan
    limits_m, phase = (settings.min_range_m, settings.max_range_m), round(stamp_s * 1e3) % 1000 * _GOLDEN

    def gathered(most: int) -> tuple[Array, Array]:
        rows, sources = np.empty((min(len(points), most), 5), np.float32), np.empty(most, np.uint32)
        count = _gather(points, offsets_s, span_s, limits_m, phase, rows, sources)
        return rows[:count], sources[:count]

    (candidates, sources), air_share = gathered(_CANDIDATES_PER_POINT * wanted), 0.0
    if seems_hazy(candidates):
        candidates, sources, air_share = _without_air(candidates, sources)
        if air_share > 0.5 and len(candidates) < wanted and len(points) > _CANDIDATES_PER_POINT * wanted:
            candidates, sources, air_share = _without_air(*gathered(_CANDIDATES_IN_HAZE * wanted))
    drawn, bounds = np.empty(len(candidates) + 1, np.uint32), np.zeros(slices + 2, np.int64)
    count = _draw(candidates, wanted, drawn)
    kept, indices = np.empty((count, 4), np.float32), np.empty(count, np.uint32)
    _sort_by_slice(candidates, sources, drawn, span_s[1] - span_s[0], kept, indices, bounds)
    return Cloud(lidar, stamp_s + span_s[0], stamp_s + span_s[1], kept, bounds[:-1], air_share), indices


def _without_air(candidates: Array, sources: Array) -> tuple[Array, Array, float]:
    is_air = in_the_air(candidates)
    return candidates[~is_air], sources[~is_air], float(is_air.mean())


@kernel
def _gather(
    points: Array, offsets_s: Array, span_s: tuple[float, float], limits_m: tuple[float, float],
    phase: float, out: Array, sources: Array,
) -> int:  # fmt: skip
    """Fill `out` with rows of x, y, z, time and weight, and `sources` with their indices.

    An even stride would hit only a few rings, so it is jittered.
    """
    stride, count = len(points) / max(len(out), 1), 0
    least2, most2, indices = limits_m[0] ** 2, limits_m[1] ** 2, scratch((_BATCH,), np.uint32)
    for first in range(0, len(out), _BATCH):
        for j in range(_BATCH):  # On its own, this loop takes several at a time.
            k = np.float64(np.int32(first + j))
            jitter = phase + k * _GOLDEN
            indices[j] = np.int32(min((k + jitter - np.floor(jitter)) * stride, len(points) - 1.0))
        for i in indices[: len(out) - first]:
            x, y, z, offset_s = points[i, 0], points[i, 1], points[i, 2], offsets_s[i]
            range2 = x * x + y * y + z * z
            row, range_m = row_of(out, 5, count), math.sqrt(np.float32(range2))
            row[0], row[1], row[2], row[3] = x, y, z, offset_s - span_s[0]
            row[4], sources[np.uint64(count)] = range_m * math.sqrt(range_m), i
            count += (least2 < range2) & (range2 < most2) & (span_s[0] <= offset_s) & (offset_s <= span_s[1])
    return count


@kernel
def _certain_above(weights: Array, wanted: int) -> float:
    """The weight w for which the chances min(1, weight / w) add up to about `wanted`."""
    if len(weights) <= wanted:
        return 1e-9
    stride = len(weights) // 512 | 1
    level = np.inf
    for _ in range(6):
        certain, rest = 0, 0.0
        for i in range(0, len(weights), stride):
            certain += stride * (weights[i] >= level)
            rest += stride * weights[i] * (weights[i] < level)
        level = max(rest, 1e-9) / max(wanted - certain, 1)
    return level


@kernel
def _draw(candidates: Array, wanted: int, drawn: Array) -> int:
    """Systematic sampling. Fills in the indices, and returns their count."""
    per_weight, count, owed = 1 / _certain_above(candidates[:, 4], wanted), 0, 0.5
    for i in range(len(candidates)):
        owed += min(candidates[i, 4] * per_weight, 1.0)
        drawn[np.uint64(count)] = i
        count = min(int(owed), i + 1)  # An `if` here would be mispredicted every few points.
    return count


@kernel
def _sort_by_slice(
    candidates: Array, sources: Array, drawn: Array, span_s: float, kept: Array, indices: Array, bounds: Array
) -> None:
    """A counting sort. `bounds` must be zeros, with one more than the cloud's has."""
    slices = len(bounds) - 2
    per_second = slices / max(span_s, 1e-9)
    for j in range(len(kept)):
        bounds[np.uint64(min(int(candidates[drawn[j], 3] * per_second), slices - 1) + 2)] += 1
    for k in range(2, len(bounds)):
        bounds[k] += bounds[k - 1]
    for j in range(len(kept)):
        source = row_of(candidates, 5, drawn[j])
        k = min(int(source[3] * per_second), slices - 1)
        target = row_of(kept, 4, bounds[np.uint64(k + 1)])
        target[0], target[1], target[2] = source[0], source[1], source[2]
        target[3] = source[3] - (k + 0.5) * span_s / slices
        indices[np.uint64(bounds[np.uint64(k + 1)])] = sources[drawn[j]]
        bounds[np.uint64(k + 1)] += 1
