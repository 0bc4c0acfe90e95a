"""A scan with all its points, for the dense map and for showing. The estimator uses only a few."""

from dataclasses import dataclass

import numpy as np

from ..common.arrays import Array
from ..core.inputs.cloud import Cloud
from ..core.inputs.settings import Settings
from .messages import RawCloud

_INTENSITY_NAMES = ("intensity", "reflectivity", "signal", "i")


@dataclass
class FullScan:
    raw: RawCloud
    offsets_s: Array
    stamp_s: float = 0.0  # what the offsets count from, in the tracker's seconds

    def like(self, thinned: Cloud, settings: Settings) -> tuple[Cloud, Array]:
        """All valid points in the slices of the thinned cloud, and their intensities."""
        with np.errstate(all="ignore"):
            points = self.raw.points.astype(np.float32)
            range2 = np.einsum("ij,ij->i", points, points)
            late_s = self.offsets_s + (self.stamp_s - thinned.start_s) if thinned.slice_s else np.zeros(len(points))
            timely = (late_s > -1e-6) & (late_s < thinned.end_s - thinned.start_s + 1e-6)
        kept = np.flatnonzero((range2 > settings.min_range_m**2) & (range2 < settings.max_range_m**2) & timely)
        slices = np.minimum(late_s[kept] / (thinned.slice_s or 1.0), len(thinned.bounds) - 2).astype(np.int16)
        order = np.argsort(slices, kind="stable")
        kept, slices = kept[order], slices[order]
        rows = np.empty((len(kept), 4), np.float32)
        rows[:, :3], rows[:, 3] = points[kept], late_s[kept] - (slices + 0.5) * thinned.slice_s
        intensity = next(
            (self.raw.fields[name][kept] for name in _INTENSITY_NAMES if name in self.raw.fields), np.zeros(len(kept))
        )
        return Cloud(
            thinned.lidar, thinned.start_s, thinned.end_s, rows, slices.searchsorted(np.arange(len(thinned.bounds)))
        ), intensity
