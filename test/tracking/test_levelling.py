"""The world is level, however the run starts."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import good, largest_jump_m, stamps_and_poses, tilts_deg, track, truth_at

from slict2_ros.simulation import worlds
from slict2_ros.simulation.motions import Style
from slict2_ros.simulation.scenarios import SHORT_WALK, Simulation


@pytest.fixture(scope="module")
def bend():
    """A car that is already on a bend, where the accelerometer points well away from the vertical."""
    style = Style(8.0, 1.6, rest_s=-6)
    simulation = Simulation(replace(SHORT_WALK, seconds=24, world=worlds.flat_campus, style=style), seconds=5)
    accel = simulation.imu[:20, 4:].mean(axis=0)
    assert np.degrees(np.arccos(accel[2] / np.linalg.norm(accel))) > 8
    return simulation, list(simulation.scans())


def test_a_start_on_a_bend_is_level_and_is_not_tracking_until_it_is(bend):
    simulation, scans = bend
    odometry, estimates = track(simulation, scans)
    tracked = good(estimates)
    assert 1e9 < tracked[0].stamp_ns - estimates[0].stamp_ns <= 2e9 and tracked == estimates[-len(tracked) :]
    assert tilts_deg(simulation, tracked).max() < 1.5
    assert largest_jump_m(simulation, *stamps_and_poses(tracked)) < 0.05
    assert estimates[3].pose_covariance[3, 3] > 100 * tracked[0].pose_covariance[3, 3]

    stamps_ns, poses = odometry.trajectory()
    assert len(poses) == len(scans) and np.abs(poses[:, 2, :3] - truth_at(simulation, stamps_ns)[:, 2, :3]).max() < 0.03
    normals = odometry.surfels()[1]
    assert np.abs(np.median(normals[normals[:, 2] > 0.9, :2], axis=0)).max() < 0.03


def test_a_start_at_rest_is_tracking_from_its_first_scan(walk, scans):
    estimates = track(walk, scans[:30])[1]
    assert good(estimates) == estimates and tilts_deg(walk, estimates).max() < 1
    assert largest_jump_m(walk, *stamps_and_poses(estimates)) < 0.01
