"""A rig as it leaves the workshop: a filtered IMU that nobody has calibrated, and an extrinsic from a drawing."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import codes, error_m, first_lidar, good, pipe, pipeline_of, stamps_and_poses, track, truth_at
from scipy.spatial.transform import Rotation

from slict2_ros.common.geometry import angle_of, from_seven, pose_from
from slict2_ros.evaluation.scoring import alignment
from slict2_ros.simulation.recorder import messages_of
from slict2_ros.simulation.scenarios import SHORT_WALK, Simulation, lifelike

GYRO_DELAY_S, ACCEL_DELAY_S = (np.sqrt(2) / (2 * np.pi * hertz) for hertz in (40, 20))  # of second-order low-passes


@pytest.fixture(scope="module")
def workshop():
    simulation = Simulation(lifelike(replace(SHORT_WALK, seconds=20)))
    return simulation, list(simulation.scans())


def test_the_delays_and_the_extrinsic_are_found_and_reported_without_a_warning(workshop):
    simulation, scans = workshop
    runner = pipe(messages_of(simulation, scans))
    report, lidar = runner.snapshot().report, first_lidar(runner)
    assert error_m(simulation, runner) < 0.004 and not codes(runner)
    assert report["imu"]["gyro_delay_s"] == pytest.approx(GYRO_DELAY_S, abs=3e-4)
    assert report["imu"]["accel_delay_s"] == pytest.approx(ACCEL_DELAY_S, abs=6e-4)
    np.testing.assert_allclose(from_seven(lidar["extrinsic_given"]), simulation.extrinsics[0], atol=1e-5)
    np.testing.assert_allclose(lidar["extrinsic"][:3], simulation.scenario.lidars[0].true_extrinsic[:3, 3], atol=0.002)


def test_the_covariance_of_a_seconds_motion_is_honest(workshop):
    estimates = good(track(*workshop)[1])[30:]
    stamps_ns, poses = stamps_and_poses(estimates)
    own, true = (np.linalg.inv(each[:-10]) @ each[10:] for each in (poses, truth_at(workshop[0], stamps_ns)))
    turns = Rotation.from_matrix(own[:, :3, :3] @ true[:, :3, :3].transpose(0, 2, 1)).as_rotvec()
    squares = [
        error @ np.linalg.solve(now.motion_covariance(then), error) / 6
        for error, then, now in zip(np.hstack(((own - true)[:, :3, 3], turns)), estimates, estimates[10:], strict=False)
    ]
    assert 0.3 < np.mean(squares) < 3


def test_finding_the_lever_arm_does_not_make_the_live_pose_slide(workshop):
    stamps_ns, poses = stamps_and_poses(good(track(*workshop)[1]))
    truth = truth_at(workshop[0], stamps_ns)
    errors = (poses - alignment(truth[:, :3, 3], poses[:, :3, 3]) @ truth)[:, :3, 3]
    assert np.linalg.norm(errors[:15].mean(axis=0) - errors[-100:].mean(axis=0)) < 0.005  # The arm is 0.014 off.


def test_an_extrinsic_and_a_delay_are_held_on_request(workshop):
    simulation, scans = workshop
    odometry, estimates = track(simulation, scans[:100], estimate_extrinsic=False, imu_delay_s=0.0)
    np.testing.assert_allclose(
        pipeline_of(odometry).summary().calibration.extrinsics, simulation.extrinsics, atol=1e-12
    )
    earlier_ns = track(simulation, scans[:100])[1][-1].stamp_ns
    assert (estimates[-1].stamp_ns - earlier_ns) / 1e9 == pytest.approx(GYRO_DELAY_S, abs=5e-4)


def test_what_the_user_gave_moves_only_within_its_tolerance_and_is_questioned(workshop):
    simulation, scans = workshop
    given = simulation.extrinsics @ pose_from((0.1, 0, 0), (0, 0, 0, 1))
    odometry, _ = track(simulation, scans, given)
    change = np.linalg.inv(given[0]) @ pipeline_of(odometry).summary().calibration.extrinsics[0]
    assert 0.055 < np.linalg.norm(change[:3, 3]) < 0.065 and np.degrees(angle_of(change)) < 1.7
    assert codes(odometry) == {"extrinsic_bounded"}


def test_an_extrinsic_from_tf_that_is_beyond_its_tolerance_is_corrected_and_named(workshop):
    lidar = replace(workshop[0].scenario.lidars[0], misplacement=(0.1, 0, 0, 0, 0, 0, 1))
    simulation = Simulation(replace(workshop[0].scenario, lidars=(lidar,)), seconds=12)
    runner = pipe(messages_of(simulation))
    np.testing.assert_allclose(first_lidar(runner)["extrinsic"][:3], lidar.true_extrinsic[:3, 3], atol=0.01)
    assert codes(runner) == {"extrinsic_refined"}
