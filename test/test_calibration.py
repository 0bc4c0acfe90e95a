"""Several lidars, the online extrinsic, covariance and degeneracy."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import codes, error_m, slict2, track, truth_at
from scipy.spatial.transform import Rotation

from slict2_ros.common.geometry import angle_of, from_seven, pose_from
from slict2_ros.parameters.sources import load_config
from slict2_ros.runner.report import uncertainties
from slict2_ros.simulation import worlds
from slict2_ros.simulation.devices import spinning
from slict2_ros.simulation.motions import Style
from slict2_ros.simulation.recorder import messages_of, write_bag
from slict2_ros.simulation.scenarios import RIGS, SHORT_WALK, Simulation
from slict2_ros.tracking.repairs import calibration, calibration_covariances

SLIP = pose_from((0.03, -0.03, 0.027), Rotation.from_rotvec(np.radians(3) * np.array([0.6, -0.48, 0.64])).as_quat())


def assert_calibrated(found, true):
    assert np.degrees(angle_of(np.linalg.inv(found) @ true)) < 0.2 and np.linalg.norm((found - true)[:3, 3]) < 0.01


@pytest.fixture(scope="module")
def long_walk():
    simulation = Simulation(replace(SHORT_WALK, seconds=32))
    return simulation, list(simulation.scans())


@pytest.fixture(scope="module")
def two_lidars():
    livox = replace(RIGS["legged"].lidars[0], extrinsic=(0.1, 0.05, -0.1, 0.5, 0.5, 0.5, 0.5), phase_s=0.041)
    simulation = Simulation(replace(SHORT_WALK, lidars=(SHORT_WALK.lidars[0], livox)))
    return simulation, list(simulation.scans())


@pytest.mark.parametrize(("cut", "from_s", "to_s"), [(None, 0, 0), (0, 5, 10), (1, 5, 10), (0, 0, 5), (0, 7, 99)])
def test_either_of_two_lidars_may_stop_and_return(two_lidars, cut, from_s, to_s):
    simulation, scans = two_lidars
    scans = [scan for scan in scans if not (scan.lidar == cut and from_s < scan.start_s < to_s)]
    odometry, estimates = track(simulation, scans)
    assert [estimate.lidar for estimate in estimates] == [scan.lidar for scan in scans]
    assert codes(odometry) <= {"lidar_gap"} and error_m(simulation, odometry) < 0.005


def test_each_lidar_has_its_own_rate_and_time_offset(two_lidars):
    simulation, scans = two_lidars
    scans = [replace(scan, start_s=scan.start_s + 0.02 * scan.lidar) for k, scan in enumerate(scans) if k % 4]
    odometry, _ = track(simulation, scans)
    np.testing.assert_allclose(calibration(odometry._tracker.run).time_offsets_s, (0, -0.02), atol=0.001)


def test_a_slipped_extrinsic_is_put_right(long_walk):
    simulation, scans = long_walk
    odometry, _ = track(simulation, scans, simulation.extrinsics @ SLIP, estimate_extrinsic=True)
    assert_calibrated(calibration(odometry._tracker.run).extrinsics[0], simulation.extrinsics[0])


def test_on_flat_ground_the_unseen_height_stays_and_is_named():
    simulation = Simulation(
        replace(RIGS["tunnel"], seconds=25, world=worlds.flat_campus, style=Style(4.0, 1.2)).with_lidar(
            pattern=spinning(16, 900, 15)
        )
    )
    guess = simulation.extrinsics.copy()
    guess[0, 2, 3] += 0.05
    run = track(simulation, simulation.scans(), guess, estimate_extrinsic=True)[0]._tracker.run
    assert calibration(run).extrinsics[0, 2, 3] == pytest.approx(guess[0, 2, 3], abs=0.01)
    assert any(axis[2] > 0.95 for axis in uncertainties(calibration_covariances(run)[0])["unseen_translation_axes"])


def test_calibrate_needs_no_first_guess(tmp_path):
    true = (0.04, -0.03, 0.02, *Rotation.from_rotvec((0.5, -0.3, 2.1)).as_quat())
    simulation = Simulation(replace(SHORT_WALK, seconds=32).with_lidar(extrinsic=true, frame="lidar"))
    write_bag(tmp_path / "bag", list(messages_of(simulation))[1:])
    process = slict2("calibrate", tmp_path / "bag", "-o", tmp_path / "rig.yaml")
    assert process.returncode == 0 and "sigma" in (tmp_path / "rig.yaml").read_text(), process.stderr
    lidar = load_config([tmp_path / "rig.yaml"]).lidars[0]
    assert_calibrated(from_seven(lidar.extrinsic), simulation.extrinsics[0])
    assert abs(lidar.time_offset_s) < 0.001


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
    assert 0.2 < np.mean(squares) < 3
    assert estimates[150].pose_covariance[:3, :3].trace() > 1.5 * estimates[0].pose_covariance[:3, :3].trace()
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
    assert abs((T_truth_world[:3, :3] @ np.linalg.eigh(weakest.pose_covariance[:3, :3])[1][:, -1])[0]) > 0.95
    assert not odometry.findings
