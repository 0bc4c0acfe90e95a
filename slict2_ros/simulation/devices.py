"""Lidars and IMUs, with noise, drifting biases, stray returns and a maker's tolerances.

There is no beam width, rain or multipath.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.signal import butter, sosfilt
from scipy.spatial.transform import Rotation

from ..common.arrays import Array
from ..common.geometry import from_seven
from ..core.trajectory.global_states import GRAVITY_M_S2
from .motions import Motion

SCAN_S = 0.1
_INNER_HZ = 2000  # at which an IMU filters
Pattern = Callable[[float], tuple[Array, Array, Array]]  # from a scan's start to its rays, their times and their rings


def directions(azimuth: Array, elevation: Array) -> Array:
    return np.stack((np.cos(elevation) * np.cos(azimuth), np.cos(elevation) * np.sin(azimuth), np.sin(elevation)), -1)


def spinning(beams: int, columns: int, half_view_deg: float, stagger: int = 6) -> Pattern:
    """Stored beam by beam, each row rotated as a destaggered cloud's is, so that times are unsorted."""
    ring, slot = np.divmod(np.arange(beams * columns), columns)
    rays = directions(-2 * np.pi * slot / columns, np.radians(half_view_deg) * (1 - 2 * ring / (beams - 1)))
    return lambda _: (rays, (slot - stagger * (ring % 4)) % columns * SCAN_S / columns, ring)


def rosette(start_s: float) -> tuple[Array, Array, Array]:
    """A Mid-70: two counter-rotating prisms, and a cone of 70 degrees."""
    offsets_s = np.arange(9984) * SCAN_S / 9984
    a, b, half = (
        2 * np.pi * 121.6 * (start_s + offsets_s),
        -2 * np.pi * 77.7 * (start_s + offsets_s),
        np.radians(35.2) / 2,
    )
    return directions(half * (np.cos(a) + np.cos(b)), half * (np.sin(a) + np.sin(b))), offsets_s, np.zeros(9984, int)


def dome(start_s: float) -> tuple[Array, Array, Array]:
    """A Mid-360: all round, from -7 to 52 degrees, never repeating."""
    offsets_s, line = np.arange(20000) * SCAN_S / 20000, np.arange(20000) % 4
    elevation = np.radians(22.5 + 26 * np.sin(2 * np.pi * 9.73 * (start_s + offsets_s)) + 2.3 * (line - 1.5))
    return directions(2 * np.pi * 181.3 * (start_s + offsets_s), elevation), offsets_s, line


@dataclass(frozen=True)
class Imu:
    topic: str
    frame: str
    hertz: float
    gyro_sigma: float
    accel_sigma: float
    in_g: bool = False
    mount: tuple[float, float, float] = (0.0, 0.0, 0.0)  # R_vehicle_imu, as a rotation vector
    scale_sigma: float = 0.0015  # of each error of scale or axes
    filters_hz: tuple[float, float] | None = None  # second-order low-passes, of the gyro and of the accelerometer

    def rotation(self, motion: Motion, t: Array) -> Rotation:
        return motion.rotation(t) * Rotation.from_rotvec(self.mount)

    def measure(self, motion: Motion, seconds: float, rng: np.random.Generator) -> Array:
        """Rows of time, gyro and accelerometer, in SI units."""
        t = np.arange(0, seconds + 0.2, 1 / self.hertz)
        t += rng.uniform(0, 0.2 / self.hertz, len(t))
        if self.filters_hz is None:
            return np.column_stack((t, *self._sensed(motion, t, self.hertz, rng)))
        inner, readings = np.arange(-0.3, seconds + 0.3, 1 / _INNER_HZ), []
        for sensed, cut_off_hz in zip(self._sensed(motion, inner, _INNER_HZ, rng), self.filters_hz, strict=True):
            filtered = sosfilt(butter(2, cut_off_hz, fs=_INNER_HZ, output="sos"), sensed, axis=0)
            readings.append(make_interp_spline(inner, filtered, k=1)(t))
        return np.column_stack((t, *readings))

    def _sensed(self, motion: Motion, t: Array, hertz: float, rng: np.random.Generator) -> tuple[Array, Array]:
        """Gyro and accelerometer, sampled at `hertz`, with the density of noise that the unit has at its own rate."""
        h = 2e-4
        gyro = (self.rotation(motion, t - h).inv() * self.rotation(motion, t + h)).as_rotvec() / (2 * h)
        accel = (motion.position(t + h) - 2 * motion.position(t) + motion.position(t - h)) / h**2 + (0, 0, GRAVITY_M_S2)

        def spoil(true: Array, sigma: float, bias: float, walk: float) -> Array:
            drift = rng.normal(0, bias, 3) + np.cumsum(rng.normal(0, walk / np.sqrt(hertz), true.shape), 0)
            scaled = true @ (np.eye(3) + rng.normal(0, self.scale_sigma, (3, 3)))
            measured: Array = scaled + drift + rng.normal(0, sigma * np.sqrt(hertz / self.hertz), true.shape)
            return measured

        return (
            spoil(gyro, self.gyro_sigma, 0.008, 5e-5),
            spoil(self.rotation(motion, t).inv().apply(accel), self.accel_sigma, 0.06, 8e-4),
        )


@dataclass(frozen=True)
class Scan:
    lidar: int
    start_s: float
    points: Array  # in the lidar's frame; zeros for no return
    offsets_s: Array
    rings: Array


@dataclass(frozen=True)
class Lidar:
    topic: str
    frame: str
    layout: str  # see layouts.py
    pattern: Pattern
    extrinsic: tuple[float, ...]
    max_range_m: float = 100.0
    range_sigma_m: float = 0.02
    angle_sigma_deg: float = 0.02
    stamp_at_end: bool = False
    phase_s: float = 0.0
    instant: bool = False  # as a simulator renders it
    ring_sigma_deg: float = 0.0  # of each ring's lasting error in elevation
    # The true lidar's pose in the frame that `extrinsic` states.
    misplacement: tuple[float, ...] = (0, 0, 0, 0, 0, 0, 1)

    @property
    def true_extrinsic(self) -> Array:
        T_imu_lidar: Array = from_seven(self.extrinsic) @ from_seven(self.misplacement)
        return T_imu_lidar

    def measure(
        self, imu: Imu, motion: Motion, scene: Any, walkers: Array, start_s: float, rng: np.random.Generator
    ) -> tuple[Array, Array, Array]:
        rays, offsets_s, rings = self.pattern(start_s)
        offsets_s = offsets_s * (not self.instant)
        instants, extrinsic = np.linspace(0, SCAN_S, 201), self.true_extrinsic
        turns = imu.rotation(motion, start_s + instants).as_matrix()
        origins = make_interp_spline(instants, motion.position(start_s + instants) + turns @ extrinsic[:3, 3], k=1)(
            offsets_s
        )
        true_rays = rays + rng.normal(0, np.radians(self.angle_sigma_deg), rays.shape)
        if self.ring_sigma_deg:
            errors_rad = np.random.default_rng(0).normal(0, np.radians(self.ring_sigma_deg), rings.max() + 1)
            true_rays[:, 2] += errors_rad[rings]
        true_rays /= np.linalg.norm(true_rays, axis=1, keepdims=True)
        world_rays = np.einsum(
            "nij,nj->ni", make_interp_spline(instants, turns @ extrinsic[:3, :3], k=1)(offsets_s), true_rays
        )
        hits = scene.cast_rays(np.hstack((origins, world_rays)).astype(np.float32))
        facing = np.abs((hits["primitive_normals"].numpy() * world_rays).sum(1))
        ranges = np.minimum(hits["t_hit"].numpy(), _hit_walkers(origins, world_rays, walkers))
        seen = (
            (ranges > 0.3)
            & (ranges < self.max_range_m * rng.uniform(0.45, 1, len(rays)))
            & (rng.random(len(rays)) < 0.5 + 5 * facing)
        )
        ranges = np.where(seen, ranges, 0)
        ranges += (
            self.range_sigma_m * (1 + ranges / 60) * rng.normal(size=len(rays))
            + 0.008 * np.sin(2.4 * rings)
            + 0.02 * (1 - facing) ** 4
        )
        ranges *= np.where(rng.random(len(rays)) < 0.003, rng.uniform(0.3, 1, len(rays)), 1)
        return (rays * (ranges * seen)[:, None]).astype(np.float32), offsets_s, rings


def _hit_walkers(origins: Array, rays: Array, walkers: Array) -> Array:
    """The range to the nearest upright cylinder of a person's size."""
    nearest, flat = np.full(len(rays), np.inf), np.maximum((rays[:, :2] ** 2).sum(1), 1e-9)
    for foot in walkers:
        to = foot[:2] - origins[:, :2]
        along = (to * rays[:, :2]).sum(1) / flat
        inside = along**2 - ((to**2).sum(1) - 0.25**2) / flat
        ranges = along - np.sqrt(np.maximum(inside, 0))
        height = origins[:, 2] + ranges * rays[:, 2] - foot[2]
        nearest = np.where(
            (inside > 0) & (ranges > 0) & (height > 0) & (height < 1.75), np.minimum(nearest, ranges), nearest
        )
    return nearest
