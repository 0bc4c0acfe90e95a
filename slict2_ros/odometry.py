"""The Python interface. It checks its arguments, and runs the same pipeline as the commands and the node."""

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .common import limits
from .common.arrays import Array, Pose
from .common.earth import Datum
from .common.errors import InputError
from .common.findings import Finding, Findings
from .common.geometry import from_seven, inverse
from .common.interrupts import DeferredInterrupt
from .core.maps.interface import joined, transform_surfels
from .estimate import Estimate
from .parameters.config import LIDAR_NAMES, Config
from .parameters.extrinsic import parse_extrinsic
from .parameters.sources import Source, load_config
from .pipeline.pipeline import Event, Pipeline, Tracked
from .pipeline.result import Result
from .sensors.aids import Fix, WheelReading
from .sensors.scans import RawScan


class Odometry:
    """Add IMU samples and scans in any interleaving, and call `process` for the estimates. Use it from one thread."""

    def __init__(self, T_imu_lidar: ArrayLike | None = None, config: Source | Sequence[Source] | None = None) -> None:
        """`T_imu_lidar` is 4x4, or a list of them for several lidars. Without it, the config must hold the extrinsic.

        `config` is a preset's name, a file's path, a dict of parameters, or a list of those; later ones win.
        """
        combined = _combined(T_imu_lidar, config)
        self._lidars, self._findings = len(combined.lidars), Findings()
        self._pipeline = Pipeline(combined.with_values(dense_resolution_m=0.0), self._findings)
        self._events: list[Event] = []  # of a pass that `add_imu` has ended, or of a call that was interrupted
        self._wheel_readings: list[WheelReading] = []
        self._fixes: list[Fix] = []

    def add_imu(self, stamps_ns: ArrayLike, gyro: ArrayLike, accel: ArrayLike) -> None:
        """(n,) int64, (n, 3) rad/s, (n, 3) m/s^2 with gravity."""
        stamps, gyro, accel = _array("stamps_ns", stamps_ns, 1), _array("gyro", gyro, 2), _array("accel", accel, 2)
        if not stamps.size:
            return
        if stamps.dtype.kind not in "iu" or stamps.ndim != 1:
            raise InputError("stamps_ns must be a row of whole nanoseconds; convert seconds with round(seconds * 1e9)")
        if not gyro.shape == accel.shape == (len(stamps), 3):
            raise InputError(
                f"gyro and accel must have the shape ({len(stamps)}, 3), not {gyro.shape} and {accel.shape}"
            )
        self._events += self._pipeline.add_imu(stamps, gyro, accel)

    def add_scan(self, stamp_ns: int, points: ArrayLike, offsets_s: ArrayLike, lidar: int = 0) -> None:
        """(n, 3) metres in the lidar's frame, and (n,) seconds after `stamp_ns`. NaN and zero points are ignored."""
        stamp_ns = _stamp(stamp_ns)
        try:
            lidar = operator.index(lidar)
        except TypeError:
            raise InputError("lidar must be a whole number") from None
        xyz, times_s = _array("points", points), _array("offsets_s", offsets_s)
        if xyz.ndim != 2 or xyz.shape[1] != 3 or times_s.shape != xyz.shape[:1]:
            raise InputError(
                f"points and offsets_s must have the shapes (n, 3) and (n,), not {xyz.shape} and {times_s.shape}"
            )
        if len(xyz) > limits.POINTS_PER_CLOUD:
            raise InputError(f"the scan has {len(xyz)} points, and the limit is {limits.POINTS_PER_CLOUD}")
        if not 0 <= lidar < self._lidars:
            raise InputError(f"lidar is {lidar}, but there are extrinsics for {self._lidars}; give one for each lidar")
        if (
            len(times_s)
            and not abs(times_s[len(times_s) // 2]) <= 2 * limits.SCAN_SPAN_S
            and np.nanmedian(np.abs(times_s)) > 2 * limits.SCAN_SPAN_S
        ):
            raise InputError(f"offsets_s reach {np.nanmax(np.abs(times_s)):g}; they must be seconds after stamp_ns")
        xyz = xyz if xyz.dtype == np.float32 else np.asarray(xyz, float)
        self._pipeline.add_scan(RawScan(lidar, stamp_ns, xyz, np.asarray(times_s, float)))

    def add_wheel(self, stamp_ns: int, velocity: ArrayLike, variance: float = 0.0) -> None:
        """One reading: the base's forward speed in m/s, or its velocity (3,) along its own axes. A variance of 0 is none.

        The config must hold `wheel_extrinsic`. Add readings before the scans that they go with are processed.
        """
        if self._pipeline.config.aids.wheel_extrinsic is None:
            raise InputError("the wheels' place is unknown; give the config wheel_extrinsic, which is T_imu_base")
        speeds = _numbers("velocity", velocity, (1, 3), "one number or three")
        (variance,) = _numbers("variance", variance, (1,), "one number")
        self._wheel_readings.append(WheelReading(_stamp(stamp_ns), (*speeds, 0.0, 0.0)[:3], variance))

    def add_fix(
        self, stamp_ns: int, latitude_deg: float, longitude_deg: float, height_m: float, covariance: ArrayLike = 0.0
    ) -> None:
        """One GNSS fix, on WGS 84. The height is above the ellipsoid, and may be NaN.

        `covariance` is 3x3 in m^2, east, north and up; or its diagonal; or one variance for all. 0 is none.
        """
        place = _numbers("the place", (latitude_deg, longitude_deg, height_m), (3,), "three numbers")
        if abs(place[0]) > 90 or abs(place[1]) > 360:
            raise InputError(f"latitude {place[0]:g} and longitude {place[1]:g} are no place; give them in degrees")
        given = _numbers("covariance", covariance, (1, 3, 9), "one variance, three, or a 3x3 matrix")
        variances_m2 = given[::4] if len(given) == 9 else (given * 3)[:3]
        self._fixes.append(Fix(_stamp(stamp_ns), tuple(place), tuple(variances_m2)))

    def process(self) -> list[Estimate]:
        """One estimate for each scan that the IMU now covers.

        Ctrl-C stops it between two scans. The next call carries on, and returns this one's estimates too.
        """
        return self._estimates(finished=False)

    def finish(self) -> list[Estimate]:
        """At the end of the input: the estimates of the last scans, which the IMU may not quite cover."""
        return self._estimates(finished=True)

    @property
    def findings(self) -> list[Finding]:
        """What was found wrong with the input, or repaired."""
        return list(self._findings)

    def datum(self) -> Datum | None:
        """From which the trajectory and the surfels are east, north and up, once fixes or a loaded map have one."""
        return _own_datum(self._result()) if self._pipeline.loaded_map is None else self._pipeline.datum

    def trajectory(self) -> tuple[Array, Array]:
        """Stamps (n,) in ns and poses (n, 4, 4), as settled.

        They are corrected and level as the saved ones are, and placed so that they lead up to the newest estimate. So
        they need not start at the origin. With a loaded map, with a datum, or with loop_closure set to true, they are
        in the frame that `T_map_world` leads to.
        """
        result = self._result()
        is_in_map = self._pipeline.loaded_map or self._pipeline.config.localisation.loop_closure or _own_datum(result)
        return result.stamps_ns, result.poses if is_in_map else self._T_world_map(result) @ result.poses

    def surfels(self) -> tuple[Array, Array]:
        """The map: positions (n, 3) and normals (n, 3) in the world frame, without what has since moved on.

        With loop_closure set to true, or once fixes have placed it, it is in the trajectory's frame.
        """
        result = self._result()
        surfels = joined(result.surfels())
        if not (self._pipeline.config.localisation.loop_closure or _own_datum(result)):
            surfels = transform_surfels(self._T_world_map(result), surfels)
        return surfels["position"], surfels["normal"]

    def _result(self) -> Result:
        self._pass_on_aids()
        return self._pipeline.result()

    def _pass_on_aids(self) -> None:
        aids = self._pipeline.config.aids
        if self._wheel_readings and aids.wheel_extrinsic:
            self._pipeline.add_wheels(self._wheel_readings, from_seven(aids.wheel_extrinsic))
        if self._fixes:
            self._pipeline.add_fixes(self._fixes, aids.gnss_antenna)
        self._wheel_readings, self._fixes = [], []

    def _T_world_map(self, result: Result) -> Pose:
        return self._pipeline.T_odom_track @ inverse(result.graph.newest_T_map_track())

    def _estimates(self, finished: bool) -> list[Estimate]:
        with DeferredInterrupt() as interrupt:
            self._pass_on_aids()
            self._events += self._pipeline.process(finished, lambda: interrupt.is_pending)
        events, self._events = self._events, []
        return [event.estimate for event in events if isinstance(event, Tracked)]


def _own_datum(result: Result) -> Datum | None:
    return result.graph.placement and result.graph.placement.datum


def _stamp(stamp_ns: int) -> int:
    try:
        stamp_ns = operator.index(stamp_ns)
    except TypeError:
        raise InputError("stamp_ns must be a whole number; convert seconds with round(seconds * 1e9)") from None
    if not abs(stamp_ns) < 2**63:
        raise InputError("stamp_ns does not fit in 64 bits; it must be in nanoseconds")
    return stamp_ns


def _numbers(name: str, values: ArrayLike, sizes: tuple[int, ...], form: str) -> list[float]:
    if (array := _array(name, values)).size not in sizes:
        raise InputError(f"{name} must be {form}, and has the shape {array.shape}")
    return list(map(float, array.ravel()))


def _array(name: str, values: ArrayLike, least_axes: int = 0) -> Array:
    try:
        array = np.asarray(values)
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in "fiu":
        raise InputError(f"{name} must be a plain array of numbers")
    return array if array.ndim >= least_axes else np.array(array, ndmin=least_axes)


def _combined(T_imu_lidar: Any, config: Any) -> Config:
    is_list = isinstance(config, Sequence) and not isinstance(config, str)
    sources = list(config) if is_list else [] if config is None else [config]
    if T_imu_lidar is not None:
        given = _array("T_imu_lidar", T_imu_lidar)
        each = given if given.ndim == 3 else [given]
        if len(each) > limits.LIDARS:
            raise InputError(f"there are {len(each)} extrinsics, and the limit is {limits.LIDARS} lidars")
        sources.append(
            {
                f"{name}_extrinsic": parse_extrinsic("T_imu_lidar", pose)
                for name, pose in zip(LIDAR_NAMES, each, strict=False)
            }
        )
    combined = load_config(sources)
    for name, lidar in zip(LIDAR_NAMES, combined.lidars, strict=False):
        if lidar.extrinsic is None:
            raise InputError(f"the extrinsic of {name} is unknown; pass T_imu_lidar, or a config with {name}_extrinsic")
    return combined
