"""When the lidar and a sound IMU disagree, what moves loses its say."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from faults import Tour, touring, with_box
from helpers import codes, error_m, good, overconfident, pipeline_of, track, track_on_level_wheels

from slict2_ros.simulation.devices import spinning
from slict2_ros.simulation.scenarios import RIGS

RINGS = replace(RIGS["tunnel"].lidars[0], pattern=spinning(32, 512, 22.5, stagger=0), stamp_at_end=False)
DOME, NARROW = RIGS["legged"].lidars[0], replace(RINGS, pattern=spinning(16, 900, 15, stagger=0))
PULLING_AWAY = Tour(
    [(0, 0, 0, 1.8, 0), (5, 0, 0, 1.8, 0), (7, 4, 0, 1.8, 0), (9, 14, 0, 1.8, 0), (12, 32, 0, 1.8, 0)], 0.8
)
LORRY = (12, 2.5, 3.4)


def road_tunnel(world, every_m=6):
    world.box((20, 0, 3), (300, 11, 6))
    for x in np.arange(-100, 140, every_m):
        world.box((x + world.rng.uniform(-2, 2), world.rng.choice((-5.3, 5.3)), 1.2), (0.8, 0.4, 1.6))
        world.box((x, 0, 5.85), (1.2, 0.4, 0.3))


def keeping_pace(ahead_m, sooner_s):
    return lambda t: PULLING_AWAY.at(t + sooner_s)[:, :3] + (ahead_m, 0, 0.4)


@pytest.fixture(scope="module")
def in_a_tunnel():
    simulation = touring(road_tunnel, RINGS, PULLING_AWAY)
    return simulation, list(simulation.scans())


def test_a_lorry_that_pulls_away_ahead_is_left_out_of_the_poses_and_the_map(in_a_tunnel):
    simulation, scans = in_a_tunnel
    odometry, estimates = track(simulation, with_box(simulation, scans, keeping_pace(14, 0.4), LORRY))
    assert codes(odometry) == {"scene_moves"} and error_m(simulation, odometry) < 0.05
    # It misleads for a moment before the IMU can tell.
    assert overconfident(simulation, estimates) < 3 and good(estimates[-40:]) == estimates[-40:]
    surfels = np.concatenate(list(pipeline_of(odometry).tracker.hypothesis.surfels()))
    x, y, z = surfels["position"].T
    assert ((x > 9) & (x < 14) & (np.abs(y) < 1.2) & (np.abs(z) < 1)).sum() < 5


def test_a_lorry_that_stands_still_is_a_part_of_the_scene(in_a_tunnel):
    simulation, scans = in_a_tunnel
    odometry, _ = track(simulation, with_box(simulation, scans, lambda t: (14, 3, 2.2), LORRY))
    assert not codes(odometry) and error_m(simulation, odometry) < 0.03


def test_the_scans_own_pattern_does_not_hold_back_a_slow_start_in_a_tunnel():
    simulation = touring(partial(road_tunnel, every_m=14), RINGS, PULLING_AWAY)
    odometry, estimates = track(simulation, simulation.scans())
    assert not codes(odometry) and error_m(simulation, odometry) < 0.05
    assert good(estimates[20:]) == estimates[20:]


def hall(world):
    """Two floors, with different furniture."""
    for floor in (0, 3.3):
        world.box((0, 0, floor + 1.4), (18, 12, 2.8))
        for x, y in world.rng.uniform((-8, 2), (8, 5), (14, 2)):
            world.box((x, y * world.rng.choice((-1, 1)), floor + 0.7), (0.9, 0.6, 1.4), world.rng.uniform(0, 3))


@pytest.mark.parametrize(
    ("floors", "lidar", "has_wheels"),
    [
        ((0, 3.3), DOME, False),
        ((3.3, 0), DOME, False),
        ((3.3, 0), NARROW, False),
        ((0, 3.3), DOME, True),
        ((3.3, 0), NARROW, True),
    ],
)
def test_the_imu_carries_the_height_through_a_ride_in_a_lift(floors, lidar, has_wheels):
    first, last = np.add(floors, 1.2)
    stops = [
        (0, -4, 0, first, 0),
        (2, -4, 0, first, 0),
        (4, -2, 0.5, first, 0.6),
        (6, 0, 0, first, 0),
        (9, 0, 0, first, 0),
    ]
    tour = Tour([*stops, (12, 0, 0, last, 0), (15, 0, 0, last, 0), (19, 4, 0, last, 0)])
    simulation = touring(hall, lidar, tour)
    scans = list(simulation.scans())
    in_cabin = with_box(simulation, scans[60:150], lambda t: tour.at(t)[:, :3] * (0, 0, 1) + (0, 0, 0.2), (2, 2, 2.8))
    for k, inside in enumerate(in_cabin):  # It closes around the rig, and opens again.
        is_closed = np.abs(np.arctan2(*inside.points.T[1::-1])) >= np.pi * (1 - min(k, 89 - k) / 15)
        scans[60 + k] = replace(inside, points=np.where(is_closed[:, None], inside.points, scans[60 + k].points))
    odometry, estimates = (track_on_level_wheels if has_wheels else track)(simulation, scans)
    assert codes(odometry) - {"wheels_slip"} == {"carried_along"} and error_m(simulation, odometry) < 0.05
    assert not good(estimates[105:130]) and good(estimates[160:]) == estimates[160:]
    assert not overconfident(simulation, estimates)
