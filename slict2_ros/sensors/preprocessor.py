"""From stamped arrays to what the synchronizer takes: times in the run's own seconds, and thinned scans."""

import math
from collections.abc import Sequence
from dataclasses import replace
from time import perf_counter

import numpy as np

from ..common.arrays import Array
from ..common.earth import FIX
from ..common.findings import Findings
from ..core.inputs.cloud import Cloud, thin
from ..core.inputs.wheels import COLUMNS
from ..parameters.config import LIDAR_NAMES, Config
from ..parameters.scale import UNSCALED
from .aids import Fix, WheelReading
from .clocks import Epoch
from .jitter import EvenStamps
from .length_unit import scale_by_size
from .misses import MARGIN, range_of_misses
from .point_times import scan_span
from .scans import Arrival, RawScan, Scan, scaled

_NOTABLE_AIR_SHARE = 0.5
_SCANS_UNCHECKED = 9
_FASTEST_WHEELS_M_S, _HIGHEST_M = 1e6, 1e5


class Preprocessor:
    def __init__(self, config: Config, findings: Findings) -> None:
        self._config, self._findings = config, findings
        self.epoch = Epoch()
        self.spans_s = [0.0] * len(config.lidars)  # how long each lidar's scans last, or 0 until that is known
        self._scales = [lidar.scale for lidar in config.lidars]
        self._stamps = [EvenStamps() for _ in config.lidars]
        self._unchecked = [0] * len(config.lidars)  # how many more scans may pass without a look for misses

    def imu_rows(self, stamps_ns: Array, gyro: Array, accel: Array) -> Array:
        """(n, 7): time, gyro and accelerometer, from (n,), (n, 3) and (n, 3), with n at least 1."""
        rows = np.empty((len(stamps_ns), 7))
        rows[:, 0] = (stamps_ns.astype(np.int64, copy=False) - self.epoch.origin_ns(int(stamps_ns[0]))) / 1e9
        rows[:, 1:4], rows[:, 4:] = gyro, accel
        return rows

    def wheel_rows(self, readings: Sequence[WheelReading]) -> Array:
        """As in core/inputs/wheels.py, from at least one reading. Those that hold no speed are left out."""
        origin_ns = self.epoch.origin_ns(readings[0].stamp_ns)
        rows = [
            ((stamp_ns - origin_ns) / 1e9, *velocity, variance if 0 < variance < math.inf else 0.0)
            for stamp_ns, velocity, variance in readings
            if math.hypot(*velocity) < _FASTEST_WHEELS_M_S
        ]
        if len(rows) < len(readings):
            self._findings.note("wheels_not_finite", len(readings) - len(rows))
        return np.array(rows).reshape(-1, COLUMNS)

    def fix_rows(self, fixes: Sequence[Fix], antenna_imu: Sequence[float] | None) -> Array:
        """Rows of FIX, from at least one fix. Those that have no place are left out.

        Some drivers send zeros for one, and -1, NaN or zero for a variance that they do not know.
        """
        origin_ns, unstated_m2 = self.epoch.origin_ns(fixes[0].stamp_ns), self._config.aids.gnss_sigma_m**2
        rows = []
        for stamp_ns, (latitude, longitude, height_m), (east, north, up) in fixes:
            if abs(latitude) <= 90 and abs(longitude) <= 360 and (latitude or longitude):
                east, north = (each if each > 0 else unstated_m2 for each in (east, north))
                sigmas_m = np.sqrt(np.minimum((east, north, up if up > 0 else 2 * (east + north)), 1e12))
                place = latitude, longitude, height_m if abs(height_m) < _HIGHEST_M else math.nan
                rows.append(((stamp_ns - origin_ns) / 1e9, place, sigmas_m, antenna_imu or (math.nan,) * 3))
        return np.array(rows, FIX)

    def scan(self, raw: RawScan) -> Scan:
        """With what the config says of the lidar's stamps applied."""
        began_s, setup = perf_counter(), self._config.lidars[raw.lidar]
        first_s, last_s, has_strays = scan_span(raw.offsets_s, self.spans_s[raw.lidar])
        if has_strays:
            self._findings.note("stray_point_times", lidar=LIDAR_NAMES[raw.lidar])
        span_s = self.spans_s[raw.lidar] = max(last_s - first_s, 0.98 * self.spans_s[raw.lidar])
        shift_ns = raw.shift_ns + round((setup.time_offset_s or 0.0) * 1e9)
        stamp_ns = raw.stamp_ns + shift_ns
        stamp_s = (stamp_ns - self.epoch.origin_ns(stamp_ns)) / 1e9
        if setup.stamp == "end" and first_s + last_s > span_s / 2:
            # The stamp is a whole period after the start, and the last point comes a little before that.
            stamp_s -= round(span_s, 2) if abs(round(span_s, 2) - span_s) < 0.003 else span_s
        if not raw.times_are_guessed:
            stamp_s = self._evened(raw.lidar, stamp_s, span_s)
        cloud, indices, reach_m = self._thinned(raw, stamp_s, (first_s, last_s))
        intensities = None if raw.intensities is None else raw.intensities[indices]
        if cloud.air_share > _NOTABLE_AIR_SHARE:
            self._findings.note("haze", lidar=LIDAR_NAMES[raw.lidar], share=cloud.air_share)
        cost_s, scale = raw.cost_s + perf_counter() - began_s, self._scales[raw.lidar] or UNSCALED
        arrival = raw.arrival and Arrival(raw.arrival.host_s, raw.arrival.imu_s - self.epoch.origin_ns(stamp_ns) / 1e9)
        return Scan(cloud, stamp_s, raw.times_are_guessed, cost_s, shift_ns, scale, arrival, intensities, reach_m)

    def _evened(self, lidar: int, stamp_s: float, span_s: float) -> float:
        stamps = self._stamps[lidar]
        even_s = stamps.stamp_s(stamp_s, span_s)
        if stamps.is_sure:
            self._findings.note("stamps_jitter", lidar=LIDAR_NAMES[lidar], ms=1e3 * stamps.sigma_s)
        return even_s

    def _thinned(self, raw: RawScan, stamp_s: float, span_s: tuple[float, float]) -> tuple[Cloud, Array, float]:
        """And the range beyond which points are dropped.

        The unit of length is guessed from the first scan that has points, unless the user has set it.
        """
        lidar, settings = raw.lidar, self._config.settings
        # Looking costs little, and while there are no misses it is not done for every scan.
        self._unchecked[lidar] -= 1
        misses = range_of_misses(raw.points) if self._unchecked[lidar] < 0 else math.inf
        if misses == math.inf and self._unchecked[lidar] < 0:
            self._unchecked[lidar] = _SCANS_UNCHECKED
        self._scales[lidar] = self._scales[lidar] or scale_by_size(raw.points, settings.max_range_m, MARGIN * misses)
        scale = self._scales[lidar] or UNSCALED
        if (misses_m := misses * abs(scale[0])) < settings.max_range_m / MARGIN:
            self._findings.note("misses_at_range", lidar=LIDAR_NAMES[lidar], range_m=misses_m)
            settings = replace(settings, max_range_m=MARGIN * misses_m)
        return *thin(lidar, stamp_s, scaled(raw.points, scale), raw.offsets_s, span_s, settings), settings.max_range_m
