"""When each point was taken, whatever the driver's convention."""

import math

import numpy as np

from ..common import limits
from ..common.arrays import Array
from ..common.errors import InputError
from ..common.findings import Findings
from ..parameters.config import AUTO, Lidar
from .messages import RawCloud
from .sweep import sweep_fractions

_USUAL_NAMES = (
    "t",
    "time",
    "timestamp",
    "offset_time",
    "time_offset",
    "time_stamp",
    "timestamps",
    "times",
    "stamp",
    "ts",
    "point_time",
)
_SECONDS_PER = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_SAMPLE = 257
_SPREAD = np.arange(_SAMPLE) * 0.6180339887498949 % 1  # The golden ratio spreads a sample over rings and columns alike.
USUAL_PERIOD_S, _LONGEST_SWEEP_S = 0.1, 0.25  # No spinning lidar turns more slowly, so such a topic is throttled.
_BEYOND_ANY_UNIT = 1e8  # Some drivers mark a missing return with a huge number.


class PointTimes:
    """Reads one lidar's clouds. `convention` says in words what was found."""

    def __init__(self, name: str, lidar: Lidar, findings: Findings) -> None:
        self._name, self._lidar, self._findings = name, lidar, findings
        self._unit = None if lidar.time_unit == AUTO else lidar.time_unit
        self._stamps_ns: list[int] = []
        self.convention = "unknown"
        self.last_s = USUAL_PERIOD_S  # about when a scan ends, after its stamp
        self.guessed = False  # whether the times are a guess, which a repair may yet find to be wrong

    def offsets_s(self, cloud: RawCloud) -> Array:
        """Seconds after the cloud's stamp."""
        self._stamps_ns = [*self._stamps_ns[-9:], cloud.stamp_ns]
        wanted = self._lidar.time_field.lower()
        with np.errstate(all="ignore"):
            valid = sample_of_valid(cloud.points)
            if not len(valid):
                return np.linspace(self.last_s - self._sweep_s(), self.last_s, len(cloud.points))
            for name in self._candidates(cloud, wanted):
                offsets_s = self._from_field(name, cloud, valid)
                if offsets_s is not None:
                    self.guessed = False
                    return offsets_s
            # Simulators mark a missing return as infinite. No real driver does.
            if wanted == "none" or (
                wanted != "sweep" and (self.convention == "one instant" or np.isinf(cloud.points).any())
            ):
                self.convention, self.last_s = "one instant", 0.0
                if wanted != "none":
                    self._findings.retract("no_point_times")
                    self._findings.note("instant_cloud", lidar=self._name)
                return np.zeros(len(cloud.points))
            if wanted != "sweep" and not self.guessed:  # Only once, since a repair may take it back.
                self._findings.note("no_point_times", lidar=self._name)
            self.convention, self.guessed = "none; recovered from the sweep", wanted != "sweep"
            offsets_s = sweep_fractions(cloud.points, cloud.height) * self._sweep_s()
            self.last_s = float(offsets_s.max())
            return offsets_s

    def _sweep_s(self) -> float:
        intervals_s = sorted(
            step / 1e9 for step in np.diff(self._stamps_ns).tolist() if 0 < step < limits.SCAN_SPAN_S * 1e9
        )
        period_s = intervals_s[(len(intervals_s) - 1) // 2] if intervals_s else math.inf
        return period_s if period_s < _LONGEST_SWEEP_S else USUAL_PERIOD_S

    def _candidates(self, cloud: RawCloud, wanted: str) -> list[str]:
        if wanted in ("sweep", "none"):
            return []
        if wanted == AUTO:
            return [name for name in _USUAL_NAMES if name in cloud.fields] or [
                name for name in cloud.fields if "time" in name or name.startswith("t_")
            ]
        if wanted not in cloud.fields:
            raise InputError(
                f"{self._name}_time_field is {wanted!r}, but the cloud's fields are x, y, z, {', '.join(cloud.fields)}"
            )
        return [wanted]

    def _from_field(self, name: str, cloud: RawCloud, valid: Array) -> Array | None:
        """The unit is the one in which a scan lasts from a few milliseconds to about a second."""
        column = cloud.fields[name]
        sample = np.sort(column[valid].astype(float))
        sample = sample[np.isfinite(sample)]
        if not len(sample):
            return None
        middle, span = sample[len(sample) // 2], 2 * (sample[3 * len(sample) // 4] - sample[len(sample) // 4])
        fitting = [unit for unit, seconds in _SECONDS_PER.items() if 2e-3 < span * seconds <= 2]
        if fitting and self._lidar.time_unit not in (AUTO, *fitting) and len(sample) > _SAMPLE / 4:
            self._findings.note("setting_questioned", name=f"{self._name}_time_unit", value=fitting[0])
        unit = self._unit or next(iter(fitting), None)
        if unit is None or not 0 < span < math.inf:
            return None
        if len(sample) > _SAMPLE / 4:
            self._unit = unit
        seconds, stamp_s = _SECONDS_PER[unit], cloud.stamp_ns / 1e9
        origin, counted = 0.0, "from the stamp"
        if (
            abs(middle * seconds - stamp_s) < min(abs(middle * seconds), 2.0)
            and self.convention != f"{name}, in {unit}, {counted}"
        ):
            origin, counted = stamp_s / seconds, "absolute"
        elif abs(middle * seconds) > 2.0:
            early = column[(column > middle - span) & (column <= middle)]
            origin, counted = float(early.min()) if len(early) else middle, "on a clock of their own"
        self.convention = f"{name}, in {unit}, {counted}"
        offsets_s: Array = column.astype(float)
        if origin:
            offsets_s -= origin
        if unit != "s":
            offsets_s *= seconds
        self.last_s = float(middle + span / 2 - origin) * seconds
        return offsets_s


def sample_of_valid(points: Array) -> Array:
    """Indices of a few points that are returns. The times of the others are often invalid."""
    indices = (_SPREAD * len(points)).astype(int) if len(points) > _SAMPLE else np.arange(len(points))
    size = np.abs(points[indices]).sum(axis=1)
    valid: Array = indices[(size > 0) & (size < _BEYOND_ANY_UNIT)]
    return valid


def scan_span(offsets_s: Array, usual_s: float) -> tuple[float, float, bool]:
    """The first and the last time of a scan, and whether some strays lie outside them.

    `usual_s` is how long this lidar's scans have lasted so far, or 0.
    """
    if not len(offsets_s):
        return 0.0, usual_s, False
    first, last = offsets_s.item(offsets_s.argmin()), offsets_s.item(offsets_s.argmax())  # quicker than min and max
    if last - first <= min(1.6 * usual_s, limits.SCAN_SPAN_S) and abs(first) < 1e9:
        return first, last, False
    times = np.sort(offsets_s[np.abs(offsets_s) < 1e9])
    if not len(times):
        return 0.0, usual_s, True
    middle, quartiles = times[len(times) // 2], times[3 * len(times) // 4] - times[len(times) // 4]
    reach = min(max(usual_s, 3 * quartiles, 0.0 if usual_s else 0.11), limits.SCAN_SPAN_S / 2)
    times = times[np.abs(times - middle) <= reach]
    return float(times[0]), float(times[-1]), len(times) < len(offsets_s)
