"""One scan, in its two forms: with all its points, and thinned for the estimator."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import dropwhile
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from ..core.factors.lidar import FEWEST_MATCHES
from ..core.inputs.cloud import Cloud
from ..core.inputs.haze import in_the_air
from ..core.inputs.settings import Settings
from ..parameters.scale import UNSCALED, Factors


class Arrival(NamedTuple):
    """When a scan's message came. It shows how fast each sensor's clock runs."""

    host_s: float
    imu_s: float  # what the IMU's clock showed then, counted as the scan's own times are


@dataclass
class RawScan:
    """All the points of a scan, as a message or a caller gave them."""

    lidar: int
    stamp_ns: int
    points: Array  # (n, 3) float32 or float64, in the lidar's frame
    offsets_s: Array  # (n,) float64, after the stamp
    intensities: Array | None = None  # (n,)
    times_are_guessed: bool = False
    T_imu_lidar: Array | None = None  # on a lidar's first scan, if the extrinsic was found and not configured
    cost_s: float = 0.0  # the processing time spent on it so far
    shift_ns: int = 0  # to add to its stamp, where the lidar's clock is far from the IMU's
    arrival: Arrival | None = None


@dataclass(frozen=True, eq=False)
class Scan:
    """A thinned scan. It is the same object in every replay, so it may serve as a key."""

    cloud: Cloud
    stamp_s: float  # what the raw scan's offsets count from, on the cloud's clock
    times_are_guessed: bool = False
    cost_s: float = 0.0
    shift_ns: int = 0  # what was added to the lidar's own stamp, by the config or to align the clocks
    scale: Factors = UNSCALED  # by which the raw points were multiplied, for the config or for their size
    arrival: Arrival | None = None
    intensities: Array | None = None  # of the cloud's points
    reach_m: float = math.inf  # Farther points were dropped.

    @property
    def is_usable(self) -> bool:
        return len(self.cloud.points) >= 2 * FEWEST_MATCHES


def from_first_usable(scans: Iterable[Scan]) -> list[Scan]:
    """An estimator cannot start from a scan that is not usable."""
    return list(dropwhile(lambda scan: not scan.is_usable, scans))


def scaled(points: Array, scale: Factors) -> Array:
    if scale == UNSCALED:
        return points
    with np.errstate(all="ignore"):
        return np.multiply(points, scale, dtype=points.dtype)


def unthinned(raw: RawScan, scan: Scan, settings: Settings) -> tuple[Cloud, Array]:
    """All valid points of a scan, in the same slices as the thinned ones, and their intensities."""
    thinned = scan.cloud
    with np.errstate(all="ignore"):
        points = scaled(raw.points, scan.scale).astype(np.float32)
        range2 = np.einsum("ij,ij->i", points, points)
        late_s = raw.offsets_s + (scan.stamp_s - thinned.start_s) if thinned.slice_s else np.zeros(len(points))
        timely = (late_s > -1e-6) & (late_s < thinned.end_s - thinned.start_s + 1e-6)
    kept = np.flatnonzero((range2 > settings.min_range_m**2) & (range2 < scan.reach_m**2) & timely)
    if thinned.air_share:
        kept = kept[~in_the_air(points[kept])]
    slices = np.minimum(late_s[kept] / (thinned.slice_s or 1.0), len(thinned.bounds) - 2).astype(np.int16)
    order = np.argsort(slices, kind="stable")
    kept, slices = kept[order], slices[order]
    rows = np.empty((len(kept), 4), np.float32)
    rows[:, :3], rows[:, 3] = points[kept], late_s[kept] - (slices + 0.5) * thinned.slice_s
    bounds = slices.searchsorted(np.arange(len(thinned.bounds)))
    intensities = np.zeros(len(kept)) if raw.intensities is None else raw.intensities[kept]
    return Cloud(thinned.lidar, thinned.start_s, thinned.end_s, rows, bounds), intensities
