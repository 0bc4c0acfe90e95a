"""An estimate's covariances and degenerate directions."""

from dataclasses import replace

import numpy as np
from helpers import track, truth_at
from scipy.spatial.transform import Rotation

from slict2_ros.simulation.devices import spinning
from slict2_ros.simulation.scenarios import LIFELIKE_RIGS, RIGS, Simulation


def test_the_covariance_holds_the_error_and_grows(long_walk):
    simulation, scans = long_walk
    estimates = track(simulation, scans)[1][10:]
    truth, poses = (
        truth_at(simulation, [each.stamp_ns for each in estimates]),
        np.array([each.pose for each in estimates]),
    )
    squares = []
    for k in range(0, len(estimates) - 10, 10):
        own, true = np.linalg.inv(poses[k]) @ poses[k + 10], np.linalg.inv(truth[k]) @ truth[k + 10]
        error = np.concatenate(((own - true)[:3, 3], Rotation.from_matrix(own[:3, :3] @ true[:3, :3].T).as_rotvec()))
        squares.append(error @ np.linalg.solve(estimates[k + 10].motion_covariance(estimates[k]), error) / 6)
    assert 0.1 < np.mean(squares) < 3  # It allows for errors of axes that this IMU does not have.
    assert estimates[150].pose_covariance[:3, :3].trace() > 1.5 * estimates[50].pose_covariance[:3, :3].trace()
    assert all(
        np.linalg.eigvalsh(each.pose_covariance)[0] > 0 < np.linalg.eigvalsh(each.twist_covariance)[0]
        for each in estimates
    )


def test_a_bare_corridor_is_named_and_holds_sideways():
    simulation = Simulation(
        replace(RIGS["tunnel"], seconds=40).with_lidar(pattern=spinning(16, 900, 15), max_range_m=25)
    )
    odometry, estimates = track(simulation, simulation.scans())
    truth, poses = (
        truth_at(simulation, [each.stamp_ns for each in estimates]),
        np.array([each.pose for each in estimates]),
    )
    T_truth_world = truth[15] @ np.linalg.inv(poses[15])
    axes = np.concatenate([each.degenerate_directions for each in estimates]) @ T_truth_world[:3, :3].T
    assert len(axes) > 80 and np.abs(axes[:, 0]).min() > np.cos(np.radians(10))
    assert np.abs((T_truth_world @ poses - truth)[:, 1, 3]).max() < 0.05
    weakest = max(estimates, key=lambda each: each.motion_covariance(each)[:3, :3].trace())
    # The height is less sure still, since the world leans.
    assert abs((T_truth_world[:3, :2] @ np.linalg.eigh(weakest.pose_covariance[:2, :2])[1][:, -1])[0]) > 0.95
    assert not odometry.findings


def test_the_twists_sigmas_are_those_of_its_errors():
    simulation = Simulation(LIFELIKE_RIGS["tunnel"].with_lidar(pattern=spinning(16, 900, 15)), seconds=12)
    estimates = track(simulation, simulation.scans())[1][20:]
    stamps_ns = np.array([each.stamp_ns for each in estimates])
    moves = np.linalg.inv(truth_at(simulation, stamps_ns - 10**6)) @ truth_at(simulation, stamps_ns + 10**6)
    truth = np.hstack((moves[:, :3, 3], Rotation.from_matrix(moves[:, :3, :3]).as_rotvec())) / 2e-3
    errors, variances = (
        [each.twist for each in estimates] - truth,
        [each.twist_covariance.diagonal() for each in estimates],
    )
    of_velocity, of_rate = (errors**2 / variances).reshape(-1, 2, 3).mean(axis=(0, 2))
    assert 0.2 < of_velocity < 3 and 0.2 < of_rate < 3 and np.abs(errors[:, 3:]).max() < 0.015
