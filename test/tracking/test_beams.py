"""An error of elevation that all beams share."""

from dataclasses import replace

import numpy as np
import pytest
from faults import Tour, touring, with_beams_raised
from helpers import codes, error_m, pipeline_of, track

from slict2_ros.core.factors.elevation import Elevation
from slict2_ros.core.inputs.settings import Settings
from slict2_ros.simulation import worlds
from slict2_ros.simulation.devices import spinning
from slict2_ros.simulation.scenarios import RIGS, Simulation

DRIVE = Tour([(0, 0, 0, 1.9, 0), (3, 0, 0, 1.9, 0), (5, 10, 0, 1.9, 0), (22, 197, 0, 1.9, 0)], 0.6)
RINGS = replace(RIGS["tunnel"].lidars[0], pattern=spinning(16, 512, 15, stagger=0), max_range_m=100, stamp_at_end=False)


def street(world):
    world.box((100, 0, -0.1), (500, 300, 0.2))
    for x in np.arange(-60, 260, 9.0):
        side, size = world.rng.choice((-1, 1)), world.rng.uniform((4, 4, 4), (12, 12, 12))
        world.box((x, side * world.rng.uniform(16, 35), size[2] / 2), size, world.rng.uniform(0, 3))


def correction_deg(odometry):
    return np.degrees(pipeline_of(odometry).summary().last_step.elevation_rad)


@pytest.fixture(scope="module")
def level_road():
    simulation = touring(street, RINGS, DRIVE)
    return simulation, list(simulation.scans())


@pytest.mark.parametrize("degrees", [-0.2, 0.15])
def test_beams_that_are_all_too_low_or_too_high_do_not_bend_a_level_road(level_road, degrees):
    simulation, scans = level_road
    odometry, _ = track(simulation, with_beams_raised(scans, degrees))
    assert correction_deg(odometry) == pytest.approx(-degrees, abs=0.03)
    assert not codes(odometry) and error_m(simulation, odometry) < 0.07  # over 0.18 if left alone


def test_the_errors_of_single_rings_are_not_taken_for_one_that_all_share():
    simulation = touring(street, replace(RINGS, ring_sigma_deg=0.04), DRIVE)
    odometry, _ = track(simulation, simulation.scans())
    assert correction_deg(odometry) == 0


@pytest.mark.parametrize(("hills_mrad", "corrected_mrad"), [(0.0, 2.2), (6.0, 0.0)])
def test_what_the_views_alone_show_is_not_believed_where_hills_hide_the_cone(hills_mrad, corrected_mrad):
    elevation = Elevation(Settings())
    for k in range(12):  # The errors of single rings can give the views as much.
        elevation._note(2.2e-3, 0.7e-3**-2, 1e-3 * (2.2 + hills_mrad * (-1) ** k))
    assert 1e3 * elevation.correction_rad == pytest.approx(corrected_mrad, abs=0.01)


def test_a_lidar_that_looks_ahead_is_drawn_towards_its_true_elevation():
    simulation = Simulation(replace(RIGS["atv"], world=worlds.campus, walkers=0), seconds=30)
    scans = list(simulation.scans())
    low, high = (correction_deg(track(simulation, with_beams_raised(scans, each))[0]) for each in (-0.06, 0.06))
    assert 0.05 < low - high < 0.15
