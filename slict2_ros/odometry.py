"""The Python interface. The command line and the node use this same class."""

import logging
import operator
import os
from collections.abc import Callable, Mapping, Sequence
from time import perf_counter
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .common import limits
from .common.arrays import Array
from .common.errors import InputError
from .common.findings import Finding, Findings
from .core.inputs.cloud import thin
from .core.kernels import jit
from .core.maps.planes import SURFEL
from .estimate import LOST, Estimate
from .parameters.config import LIDAR_NAMES, Config
from .parameters.extrinsic import parse_extrinsic
from .parameters.sources import Source, load_config
from .sensors.imu_stream import TimeJumpedBack
from .sensors.point_times import scan_span
from .sensors.synchronizer import Arrival
from .tracking.journal import trajectory_of
from .tracking.run import Record
from .tracking.tracker import Tracker

if TYPE_CHECKING:
    from .mapping.localiser import Localiser

COMPILING = "compiling the estimator for this machine. That takes about a minute, on the first run only."


class Odometry:
    """Add IMU samples and scans in any interleaving, and call `process` for the estimates. Use it from one thread."""

    def __init__(
        self,
        T_imu_lidar: ArrayLike | None = None,
        config: Source | Sequence[Source] | Config | None = None,
        *,
        _findings: Findings | None = None,
    ) -> None:
        """`T_imu_lidar` is 4x4, or a list of them for several lidars. Without it, the config must hold the extrinsic.

        `config` is a preset's name, a file's path, a dict of parameters, or a list of those; later ones win.
        """
        self._config = config if isinstance(config, Config) else _combined(T_imu_lidar, config)
        self._findings = _findings or Findings()
        self._tracker = Tracker(self._config, self._findings)
        self._localiser: Localiser | None = None
        self._on_restart: Callable[[], None] = lambda: None
        self._ready: list[tuple[Estimate, object]] = []
        self._spans_s = [0.0] * len(self._config.lidars)
        if self._config.localisation.map_path:
            from .files.maps import load_surfels
            from .mapping import localiser  # Only now, since scipy's k-d tree is slow to import.

            wanted = self._config.localisation
            self._localiser = localiser.Localiser(load_surfels(wanted.map_path), wanted, self._findings)
        if not jit.is_compiled():
            logging.getLogger(__package__).warning(COMPILING)

    def add_imu(self, stamps_ns: ArrayLike, gyro: ArrayLike, accel: ArrayLike) -> None:
        """(n,) int64, (n, 3) rad/s, (n, 3) m/s^2 with gravity."""
        stamps = np.atleast_1d(_array("stamps_ns", stamps_ns))
        readings = [np.atleast_2d(_array(name, values)) for name, values in (("gyro", gyro), ("accel", accel))]
        if not stamps.size:
            return
        if stamps.dtype.kind not in "iu" or stamps.ndim != 1:
            raise InputError("stamps_ns must be a row of whole nanoseconds; convert seconds with round(seconds * 1e9)")
        if any(values.shape != (len(stamps), 3) for values in readings):
            raise InputError(
                f"gyro and accel must have the shape ({len(stamps)}, 3), not {readings[0].shape} and {readings[1].shape}"
            )
        rows = np.empty((len(stamps), 7))
        rows[:, 0] = (stamps.astype(np.int64) - self._epoch_ns(int(stamps[0]))) / 1e9
        rows[:, 1:4], rows[:, 4:] = readings
        while True:
            try:
                return self._tracker.source.imu.add(rows)
            except TimeJumpedBack as jump:
                self._findings.note("time_jumped_back", seconds=jump.seconds)
                self._start_afresh()
                rows = jump.rows

    def add_scan(self, stamp_ns: int, points: ArrayLike, offsets_s: ArrayLike, lidar: int = 0) -> None:
        """(n, 3) metres in the lidar's frame, and (n,) seconds after `stamp_ns`. NaN and zero points are ignored."""
        try:
            stamp_ns, lidar = operator.index(stamp_ns), operator.index(lidar)
        except TypeError:
            raise InputError(
                "stamp_ns and lidar must be whole numbers; convert seconds with round(seconds * 1e9)"
            ) from None
        xyz, times_s = _array("points", points), _array("offsets_s", offsets_s)
        if xyz.ndim != 2 or xyz.shape[1] != 3 or times_s.shape != xyz.shape[:1]:
            raise InputError(
                f"points and offsets_s must have the shapes (n, 3) and (n,), not {xyz.shape} and {times_s.shape}"
            )
        if len(xyz) > limits.POINTS_PER_CLOUD:
            raise InputError(f"the scan has {len(xyz)} points, and the limit is {limits.POINTS_PER_CLOUD}")
        if not 0 <= lidar < len(self._spans_s):
            raise InputError(
                f"lidar is {lidar}, but there are extrinsics for {len(self._spans_s)}; give one for each lidar"
            )
        if not abs(stamp_ns) < 2**63:
            raise InputError("stamp_ns does not fit in 64 bits; it must be in nanoseconds")
        if (
            len(times_s)
            and not abs(times_s[len(times_s) // 2]) <= 2 * limits.SCAN_SPAN_S
            and np.nanmedian(np.abs(times_s)) > 2 * limits.SCAN_SPAN_S
        ):
            raise InputError(f"offsets_s reach {np.nanmax(np.abs(times_s)):g}; they must be seconds after stamp_ns")
        self._add_scan(
            stamp_ns,
            xyz if xyz.dtype == np.float32 else np.asarray(xyz, float),
            np.asarray(times_s, float),
            lidar,
            perf_counter(),
        )

    def process(self) -> list[Estimate]:
        """One estimate for each scan that the IMU now covers."""
        return [estimate for estimate, _ in self._process()]

    def finish(self) -> list[Estimate]:
        """At the end of the input: the estimates of the last scans, which the IMU may not quite cover."""
        return [estimate for estimate, _ in self._process(finished=True)]

    @property
    def findings(self) -> list[Finding]:
        """What was found wrong with the input, or repaired."""
        return list(self._findings)

    def trajectory(self) -> tuple[Array, Array]:
        """Stamps (n,) in ns and poses (n, 4, 4), as settled. With a loaded map they are in its frame, from locking on."""
        return trajectory_of(self._tracker.rows(), self._tracker.epoch_ns or 0, self._localiser is not None)

    def surfels(self) -> tuple[Array, Array]:
        """The map: positions (n, 3) and normals (n, 3) in the world frame."""
        surfels = np.concatenate([np.empty(0, SURFEL), *self._tracker.surfels()])
        return surfels["position"], surfels["normal"]

    def _epoch_ns(self, stamp_ns: int) -> int:
        if self._tracker.epoch_ns is None:
            self._tracker.epoch_ns = stamp_ns // 10**9 * 10**9
        return self._tracker.epoch_ns

    def _add_scan(
        self, stamp_ns: int, points: Array, offsets_s: Array, lidar: int, began_s: float, tag: object = None
    ) -> float:
        """Returns the time, in the tracker's seconds, from which the offsets count."""
        setup, usual_s = self._config.lidars[lidar], self._spans_s[lidar]
        first_s, last_s, strays = scan_span(offsets_s, usual_s)
        if strays:
            self._findings.note("stray_point_times", lidar=LIDAR_NAMES[lidar])
        usual_s = self._spans_s[lidar] = max(last_s - first_s, 0.98 * usual_s)
        stamp_ns += round((setup.time_offset_s or 0.0) * 1e9)
        stamp_s = (stamp_ns - self._epoch_ns(stamp_ns)) / 1e9
        if setup.stamp == "end" and first_s + last_s > usual_s / 2:
            stamp_s -= round(usual_s, 2) if abs(round(usual_s, 2) - usual_s) < 0.003 else usual_s
        cloud = thin(lidar, stamp_s, points, offsets_s, (first_s, last_s), self._config.settings)
        self._tracker.source.add_scan(Arrival(cloud, perf_counter() - began_s, tag))
        return stamp_s

    def _process(self, finished: bool = False) -> list[tuple[Estimate, object]]:
        tracker = self._tracker
        tracker.source.bound_imu()
        if finished:
            tracker.source.imu.flush()
        while tracker.next_record(finished, self._report) is not None:
            if self._localiser is not None:
                self._localiser.search_if_due(tracker)
        if finished:
            tracker.finish()
        return self._take_ready()

    def _take_ready(self) -> list[tuple[Estimate, object]]:
        ready, self._ready = self._ready, []
        return ready

    def _report(self, record: Record) -> None:
        arrival, step = record.arrival, record.step
        if self._localiser is not None:
            arrival.T_map_odom = self._localiser.update(self._tracker, record)
        stamp_ns = (self._tracker.epoch_ns or 0) + round(1e9 * (record.time_s if record.state == LOST else step.time_s))
        estimate = Estimate(
            stamp_ns,
            record.pose.copy(),
            record.state,
            arrival.cloud.lidar,
            arrival.T_map_odom,
            step,
            record.drift,
            step.placed,
        )
        self._ready.append((estimate, arrival.tag))

    def _start_afresh(self) -> None:
        self._ready = self._process(finished=True)
        self._on_restart()
        old, self._tracker = self._tracker, Tracker(self._config, self._findings)
        self._tracker.epoch_ns, self._tracker.on_final = old.epoch_ns, old.on_final
        self._tracker.rig.extrinsics[:] = old.rig.extrinsics
        if self._localiser is not None:
            self._localiser.restart()


def _array(name: str, values: ArrayLike) -> Array:
    try:
        array = np.asarray(values)
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in "fiu":
        raise InputError(f"{name} must be a plain array of numbers")
    return array


def _combined(T_imu_lidar: Any, config: Any) -> Config:
    sources = (
        []
        if config is None
        else [config]
        if isinstance(config, (str, os.PathLike, Mapping)) or not isinstance(config, Sequence)
        else list(config)
    )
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
