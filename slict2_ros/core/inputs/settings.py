"""The estimator's parameters. Each is defined here once, for ROS, the config reader and the docs."""

import math
from dataclasses import dataclass, field
from typing import Any, TypeVar

T = TypeVar("T")


def parameter(
    default: T, about: str, unit: str = "", limits: tuple[float, float] | None = None, choices: tuple[str, ...] = ()
) -> T:
    metadata: dict[str, Any] = {"about": about, "unit": unit, "limits": limits, "choices": choices}
    return field(default=default, metadata=metadata)


@dataclass(frozen=True)
class Settings:
    spline_order: int = parameter(4, "The B-spline's order, N.", "", (4, 6))
    knot_length_s: float = parameter(0.01, "The time between control points.", "s", (0.005, 0.1))
    window_size: int = parameter(2, "Bundles in the sliding window, for each lidar.", "", (1, 10))
    max_iterations: int = parameter(
        3, "Rounds of the inner loop. More run while the pose is very uncertain.", "", (1, 20)
    )
    convergence_m: float = parameter(
        0.02, "The inner loop stops once a step moves the scan less than this.", "m", (0.0, 1.0)
    )
    reassociated_clouds: int = parameter(
        1, "How many of the newest clouds are associated again in each round.", "", (0, 10)
    )
    points_per_scan: int = parameter(4000, "Points kept of each scan, for factors and for the map.", "", (200, 100_000))
    solver: str = parameter("banded", "Banded Cholesky, or scipy.sparse's LU.", choices=("banded", "sparse"))
    map_type: str = parameter(
        "surfel",
        "The multi-scale surfel map, or points with planes fitted to the k nearest.",
        choices=("surfel", "knn"),
    )
    voxel_size_m: float = parameter(0.2, "The finest surfel's edge. Far points stop at coarser ones.", "m", (0.02, 2.0))
    voxel_levels: int = parameter(6, "Scales of the surfel map, each twice the one before.", "", (1, 8))
    map_memory_mb: int = parameter(
        1000,
        "For surfels. The tracker has two thirds, and then forgets what it saw longest ago. The saved map is whole. A loaded map is thinned to 2,000 surfels for each MB.",
        "MB",
        (8, 64_000),
    )
    keyframe_distance_m: float = parameter(
        0.4, "A pose this far from its nearest keyframes becomes one.", "m", (0.0, 20.0)
    )
    keyframe_angle_deg: float = parameter(10.0, "So does a pose turned this much from them.", "deg", (0.0, 180.0))
    min_range_m: float = parameter(
        0.5, "Nearer points are dropped: raise it if the lidar sees the robot.", "m", (0.01, 50.0)
    )
    max_range_m: float = parameter(200.0, "Farther points are dropped.", "m", (1.0, 2000.0))
    gyro_noise: float = parameter(
        1e-4, "The least gyro noise assumed. What the samples show is added.", "rad/s/sqrt(Hz)", (1e-6, 1.0)
    )
    accel_noise: float = parameter(
        1.5e-3, "The least accelerometer noise assumed. What the samples show is added.", "m/s^2/sqrt(Hz)", (1e-5, 10.0)
    )
    gyro_bias_walk: float = parameter(1e-4, "How fast the gyro's bias drifts.", "rad/s/sqrt(s)", (1e-8, 0.1))
    accel_bias_walk: float = parameter(1e-3, "How fast the accelerometer's bias drifts.", "m/s^2/sqrt(s)", (1e-7, 1.0))
    estimate_extrinsic: bool = parameter(
        True, "Refine each lidar's rotation and translation, as far as the motion reveals them. false holds them."
    )
    extrinsic_sigma_deg: float = parameter(
        0.4,
        "How well an extrinsic's rotation is known. The default suits one from a CAD drawing. For a rough one, give 3.",
        "deg",
        (0.001, 10.0),
    )
    extrinsic_sigma_m: float = parameter(
        0.015, "Likewise its translation. For a rough one, give 0.05.", "m", (0.0001, 0.5)
    )

    @property
    def extrinsic_sigmas(self) -> list[float]:
        """Of a correction's rotation vector (rad) and translation (m)."""
        return [math.radians(self.extrinsic_sigma_deg)] * 3 + [self.extrinsic_sigma_m] * 3
