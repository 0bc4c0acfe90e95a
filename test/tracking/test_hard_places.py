"""Places where little holds the pose, or where what the lidar sees misleads."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import (
    aligned_errors_m,
    codes,
    error_m,
    good,
    largest_jump_m,
    overconfident,
    stamps_and_poses,
    track,
)

from slict2_ros.core.factors.rings import Rings
from slict2_ros.simulation import worlds
from slict2_ros.simulation.devices import spinning
from slict2_ros.simulation.motions import Motion, Style, Visit
from slict2_ros.simulation.scenarios import RIGS, Simulation, lifelike

ROVER = replace(RIGS["tunnel"], style=Style(2.5, 1.2, ((0.01, 0.5, 2),), ((0.015, 0.3, 2),), terrain=True)).with_lidar(
    pattern=spinning(16, 900, 15)
)


class Straight(Motion):
    def route(self, s, aside_m=0.0):
        return np.column_stack((s, 0 * s, 0 * s + 1.8))


class Upstairs(Motion):
    """Flights along x that double back, and gain 1.6 m each."""

    def route(self, s, aside_m=0.0):
        angle = s / 1.6
        rise = (angle - np.sin(2 * angle) / 2) / np.pi
        return np.column_stack((-2 * np.cos(angle), -0.65 * np.tanh(3 * np.sin(angle)), 1.4 + 1.6 * rise))


def stairwell(world):
    world.box((0, 0, 5), (5.4, 2.6, 20))
    for flight in range(-2, 7):
        way, floor = (-1) ** flight, 1.6 * flight
        world.box((-2.05 * way, 0, floor - 0.08), (1.3, 2.6, 0.16))
        world.box((-2.7 * way, 0.3, floor + 0.7), (0.3, 0.9, 0.7))
        for along in (np.arange(10) + 0.5) / 10:
            world.box((2.8 * way * (along - 0.5), -0.7 * way, floor + 1.6 * along - 0.1), (0.28, 1.2, 0.3))


def motorway(world):
    start, end = world.route[:, 0].min() - 100, world.route[:, 0].max() + 100
    world.box(((start + end) / 2, 0, -0.1), (end - start, 150, 0.2))
    for y in (-5, 7):
        world.box(((start + end) / 2, y, 0.4), (end - start, 0.3, 0.8))
    for x in np.arange(start, end, 35):
        world.post(x + world.rng.uniform(0, 20), -6, 0, 0.15, 8)
        world.box((x + world.rng.uniform(0, 20), 10, 3), (0.1, 3, 2.5))


@pytest.mark.parametrize("speed_m_s", [18.0, 38.0])
def test_a_few_posts_and_signs_show_the_speed_of_a_start_on_a_motorway(speed_m_s):
    style = Style(speed_m_s, 1.8, shake=((0.004, 0.3, 2),), route="line", rest_s=-6)
    road = replace(ROVER, seconds=12, world=motorway, style=style)
    simulation = Simulation(road, seconds=5, motion=Straight(style, 12, 1, Visit()))
    odometry, estimates = track(simulation, simulation.scans())
    assert error_m(simulation, odometry) < 0.1 and len(good(estimates)) > 25 and not codes(odometry)


def test_the_height_holds_in_a_narrow_stairwell_with_16_rings():
    style = Style(0.7, 1.4, ((0.02, 0.5, 2),), ((0.08, 0.2, 0.8), (0.015, 1, 2.5)), flies=True)
    scenario = replace(ROVER, seconds=24, world=stairwell, style=style)
    simulation = Simulation(scenario, motion=Upstairs(style, 24, 1, Visit()))
    scans = list(simulation.scans())
    # So few points face upwards that the error depends on which are sampled.
    runs = [track(simulation, scans, points_per_scan=points) for points in (3900, 4000, 4100)]
    errors_m = [error_m(simulation, odometry) for odometry, _ in runs]
    assert np.median(errors_m) < 0.05 and max(errors_m) < 0.1
    assert not any(overconfident(simulation, estimates) for _, estimates in runs)


def test_the_shape_of_open_ground_holds_position_and_heading():
    simulation = Simulation(replace(ROVER, seconds=18, world=worlds.ground))
    odometry, estimates = track(simulation, simulation.scans())
    assert error_m(simulation, odometry) < 0.18 and not codes(odometry) and not overconfident(simulation, estimates)


def test_a_tunnel_bends_less_when_the_rings_errors_are_learnt(monkeypatch):
    simulation = Simulation(RIGS["tunnel"].with_lidar(pattern=spinning(16, 900, 15), ring_sigma_deg=0.06))
    scans = list(simulation.scans())

    def bend_m():
        return aligned_errors_m(simulation, *stamps_and_poses(track(simulation, scans)[1]))[:, 2].std()

    learnt_m = bend_m()
    monkeypatch.setattr(Rings, "learn", lambda *_: None)
    assert learnt_m < 0.85 * bend_m()


def test_dust_is_named_and_neither_loses_the_pose_nor_enters_the_map():
    def dusty(scan):
        rays, ranges_m = simulation.scenario.lidars[0].pattern(scan.start_s)[0], np.linalg.norm(scan.points, axis=1)
        stops_m = rng.uniform(0.6, 3.5, len(rays))
        stopped = (rng.random(len(rays)) < 0.9) & ((ranges_m == 0) | (stops_m < ranges_m))
        return replace(scan, points=np.where(stopped[:, None], rays * stops_m[:, None], scan.points).astype(np.float32))

    rng = np.random.default_rng(0)
    simulation = Simulation(
        replace(ROVER, seconds=16, world=worlds.campus).with_lidar(pattern=spinning(32, 512, 22.5)), seconds=11
    )
    odometry, estimates = track(
        simulation, [dusty(scan) if 6 < scan.start_s < 10 else scan for scan in simulation.scans()]
    )
    assert error_m(simulation, odometry) < 0.02 and good(estimates) == estimates and codes(odometry) == {"haze"}
    offered = np.concatenate([each.points - each.pose[:3, 3] for each in estimates[62:98]])
    assert ((np.linalg.norm(offered, axis=1) < 3.3) & (offered[:, 2] > -0.8)).mean() < 0.01


def test_a_vehicle_comes_back_to_its_start_without_a_loss_or_a_jerk():
    rig = lifelike(replace(RIGS["atv"], seconds=45, walkers=0).with_lidar(max_range_m=50))
    simulation = Simulation(rig, seconds=55)
    odometry, estimates = track(simulation, simulation.scans())
    assert good(estimates) == estimates and not codes(odometry)
    assert largest_jump_m(simulation, *stamps_and_poses(estimates)) < 0.05
