"""Coasting on the IMU, losing the fit, and starting again."""

from dataclasses import replace

import numpy as np
from helpers import (
    codes,
    during,
    error_m,
    largest_jump_m,
    overconfident,
    pipe,
    stamps_and_poses,
    track,
    truth_at,
    with_imu,
)

from slict2_ros.simulation.recorder import messages_of
from slict2_ros.simulation.scenarios import EPOCH_NS, SHORT_WALK, Simulation


def test_a_covered_lidar_is_bridged_by_the_imu(walk, scans):
    odometry, estimates = track(
        walk, [replace(scan, points=0 * scan.points) if 5 < scan.start_s < 7 else scan for scan in scans]
    )
    assert codes(odometry) == {"few_points"} and error_m(walk, odometry) < 0.03
    assert [estimates[k].state for k in (40, 60, 90)] == ["tracking", "imu_only", "tracking"]
    assert estimates[68].pose_covariance[0, 0] > 4 * estimates[48].pose_covariance[0, 0]


def test_after_a_blackout_of_both_sensors_the_map_is_found_again():
    simulation = Simulation(SHORT_WALK, seconds=14)
    runner = pipe(each for each in messages_of(simulation) if not during(each, 9, 10.5))
    assert runner.pipeline.result().segments == 1 and error_m(simulation, runner) < 0.05
    assert runner.pipeline.result().stamps_ns[-1] > EPOCH_NS + 13.5e9


def test_in_another_place_a_new_segment_starts_and_no_runaway_pose_is_given(walk, scans):
    elsewhere = Simulation(SHORT_WALK, seed=7, seconds=12)
    spliced = with_imu(walk, lambda rows: np.concatenate((rows[:700], elsewhere.imu[700:])))
    odometry, estimates = track(spliced, scans[:69] + list(elsewhere.scans())[69:])
    assert {"tracking_lost", "new_segment"} <= codes(odometry) and estimates[-1].state == "tracking"
    stamps_ns, poses = odometry.trajectory()
    before, after = truth_at(elsewhere, stamps_ns[[-20, -1]])
    np.testing.assert_allclose(np.linalg.inv(poses[-20]) @ poses[-1], np.linalg.inv(before) @ after, atol=0.05)
    assert largest_jump_m(elsewhere, *stamps_and_poses(estimates[-20:])) < 0.01
    assert not overconfident(elsewhere, estimates[-25:])
