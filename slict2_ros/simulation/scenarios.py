"""Five rigs, each with a real one's topics, layout, rates and mounting, and a run of any of them."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..common.arrays import Array
from ..common.geometry import from_seven
from . import worlds
from .aids import Receiver, Wheels
from .devices import SCAN_S, Imu, Lidar, Scan, dome, rosette, spinning
from .motions import Motion, Style, Visit, terrain_height

EPOCH_NS = 1_700_000_000 * 10**9
_Z_DOWN = (math.pi, 0.0, 0.0)


@dataclass(frozen=True)
class Scenario:
    seconds: float
    world: Callable[[worlds.World], None]
    style: Style
    imu: Imu
    lidars: tuple[Lidar, ...]
    walkers: int = 4
    wheels: Wheels | None = None
    receiver: Receiver | None = None

    def with_lidar(self, **changes: Any) -> "Scenario":
        """With the first lidar alone, changed."""
        return replace(self, lidars=(replace(self.lidars[0], **changes),))


_OS1_16 = Lidar(
    "/os1_cloud_node1/points",
    "sensor1/os_sensor",
    "ouster_2020",
    spinning(16, 1024, 16.6),
    (-0.05, 0, 0.055, 0, 0, 0, 1),
    range_sigma_m=0.03,
    stamp_at_end=True,
)
RIGS = {
    "drone": Scenario(
        60,
        worlds.campus,
        Style(
            1.6,
            0.8,
            ((0.15, 0.1, 0.4), (2e-5, 20, 35)),
            ((0.06, 0.1, 0.8), (0.008, 1, 3), (1.5e-4, 20, 35)),
            terrain=True,
            flies=True,
        ),
        Imu("/imu/imu", "imu", 385, 0.006, 0.25, mount=_Z_DOWN),
        (
            _OS1_16,
            replace(
                _OS1_16,
                topic="/os1_cloud_node2/points",
                frame="sensor2/os_sensor",
                extrinsic=(-0.55, 0.03, 0.05, 0, 0.707107, 0.707107, 0),
                phase_s=0.037,
            ),
        ),
    ),
    "atv": Scenario(
        90,
        worlds.campus,
        Style(
            8.0, 1.6, ((0.02, 0.5, 2), (3e-4, 6, 14)), ((0.015, 0.3, 2), (0.002, 5, 14), (3e-4, 15, 28)), terrain=True
        ),
        Imu("/vn100/imu", "vn100", 400, 0.005, 0.15, mount=_Z_DOWN),
        (
            Lidar(
                "/livox/lidar",
                "livox_frame",
                "livox_custom",
                rosette,
                (-0.010515, -0.00899, 0.037356, 0.99996321, -0.00009924, -0.00842166, -0.00162395),
                130,
                angle_sigma_deg=0.05,
            ),
        ),
    ),
    "handheld": Scenario(
        40,
        worlds.office,
        Style(1.3, 1.4, ((0.06, 0.4, 2), (0.001, 3, 7)), ((0.25, 0.2, 0.7), (0.1, 1, 2.2), (0.005, 4, 8))),
        Imu("/ouster/imu", "os_imu", 100, 0.004, 0.05),
        (
            Lidar(
                "/ouster/points",
                "os_lidar",
                "ouster",
                spinning(64, 1024, 22.5),
                (-0.006253, 0.011775, 0.028535, 0, 0, 1, 0),
            ),
        ),
    ),
    "legged": Scenario(
        60,
        worlds.office,
        Style(1.2, 0.7, ((0.012, 2, 3), (5e-4, 8, 16)), ((0.04, 0.2, 1), (0.02, 2, 3), (0.002, 8, 16)), rest_s=-6),
        Imu("/livox/imu", "livox_frame", 200, 0.004, 0.08, in_g=True, mount=(0.0, math.radians(13), 0.0)),
        (
            Lidar(
                "/livox/lidar",
                "livox_frame",
                "livox_cloud",
                dome,
                (-0.011, -0.02329, 0.04412, 0, 0, 0, 1),
                60,
                angle_sigma_deg=0.1,
            ),
        ),
    ),
    "tunnel": Scenario(
        50,
        worlds.tunnel,
        Style(4.0, 1.2, ((0.01, 0.5, 2),), ((0.012, 0.3, 2), (0.001, 5, 12)), route="line"),
        Imu("/imu/data", "imu_link", 200, 0.003, 0.04),
        (
            Lidar(
                "/velodyne_points",
                "velodyne",
                "velodyne",
                spinning(16, 1800, 15),
                (0.1, 0, 0.25, 0, 0, 0, 1),
                60,
                stamp_at_end=True,
            ),
        ),
        walkers=0,
    ),
}


def lifelike(rig: Scenario) -> Scenario:
    """With an IMU that filters and was never calibrated, imperfect rings, and extrinsics 1.4 cm and 0.5 degrees off."""
    misplacement = (-0.008, 0.010, 0.0057, 0.0029, -0.0021, 0.0025, 1.0)
    lidars = tuple(replace(lidar, ring_sigma_deg=0.03, misplacement=misplacement) for lidar in rig.lidars)
    return replace(rig, imu=replace(rig.imu, scale_sigma=0.008, filters_hz=(40.0, 20.0)), lidars=lidars)


LIFELIKE_RIGS = {name: lifelike(rig) for name, rig in RIGS.items()}
_NEAR_RINGS = lifelike(RIGS["tunnel"].with_lidar(pattern=spinning(16, 900, 15, stagger=0), max_range_m=30))
_ROLLING = Style(1.5, 0.6, ((0.001, 1, 4),), ((0.002, 0.5, 3), (5e-4, 5, 12)), route="line", ahead_m=0.4)
TROLLEY = replace(_NEAR_RINGS, seconds=110, world=worlds.corridor, style=_ROLLING, wheels=Wheels())
SURVEY_CAR = replace(
    _NEAR_RINGS, seconds=130, world=worlds.campus, style=replace(RIGS["atv"].style, laps=0.6), receiver=Receiver()
)
SHORT_WALK = replace(
    RIGS["handheld"], seconds=14, walkers=1, style=replace(RIGS["handheld"].style, speed=1.6)
).with_lidar(pattern=spinning(32, 512, 22.5, stagger=0))


class Simulation:
    """Times are seconds after EPOCH_NS. The seed fixes the world and the route."""

    def __init__(
        self,
        scenario: Scenario,
        seed: int = 1,
        visit: Visit | None = None,
        seconds: float | None = None,
        motion: Motion | None = None,
    ) -> None:
        """`seconds` cuts the run short, in the same world."""
        self.scenario, self.seconds, self._seed, self._visit = (
            scenario,
            seconds or scenario.seconds,
            seed,
            visit or Visit(),
        )
        self.motion = motion or Motion(scenario.style, scenario.seconds, seed, self._visit)
        self.imu = scenario.imu.measure(self.motion, self.seconds, np.random.default_rng([seed, 5, self._visit.number]))
        self.extrinsics = np.array([from_seven(lidar.extrinsic) for lidar in scenario.lidars])  # as stated
        self.wheel_speeds, self.fixes = (
            np.empty((0, 4))
            if aid is None
            else aid.measure(self.motion, self.seconds, np.random.default_rng([seed, k, self._visit.number]))
            for k, aid in ((7, scenario.wheels), (8, scenario.receiver))
        )

    @property
    def T_base_imu(self) -> Array:
        """The base is on the ground, below the middle of the axle."""
        style, pose = self.scenario.style, np.eye(4)
        mount = self.motion.rotation(np.zeros(1)).inv() * self.scenario.imu.rotation(self.motion, np.zeros(1))
        pose[:3, :3], pose[:3, 3] = mount.as_matrix()[0], (style.ahead_m, 0.0, style.height)
        return pose

    @cached_property
    def scene(self) -> Any:
        route = self.motion.route(
            np.arange(0, self.motion.length_m * (1.05 if self.scenario.style.route == "loop" else 1.0), 0.05)
        )
        world = worlds.World(route, self._seed, self._visit.number)
        self.scenario.world(world)
        return world.scene()

    def truth(self, times_s: Array) -> Array:
        """(n, 4, 4): the IMU's poses."""
        poses = np.tile(np.eye(4), (len(times_s), 1, 1))
        poses[:, :3, :3], poses[:, :3, 3] = (
            self.scenario.imu.rotation(self.motion, times_s).as_matrix(),
            self.motion.position(times_s),
        )
        return poses

    def scans(self) -> Iterator[Scan]:
        """Of all lidars, in the order in which they end."""
        rng, lidars = np.random.default_rng([self._seed, 6, self._visit.number]), self.scenario.lidars
        places = rng.random(self.scenario.walkers) * self.motion.length_m
        starts = sorted(
            (start_s + lidar.phase_s, k)
            for k, lidar in enumerate(lidars)
            for start_s in np.arange(0.0237, self.seconds - SCAN_S, SCAN_S).tolist()
        )
        for start_s, k in starts:
            feet = self.motion.route((places - 1.2 * start_s) % self.motion.length_m) + np.array((0.8, 0.6, 0))
            feet[:, 2] = self.scenario.style.terrain * terrain_height(feet[:, 0], feet[:, 1])
            yield Scan(k, start_s, *lidars[k].measure(self.scenario.imu, self.motion, self.scene, feet, start_s, rng))
