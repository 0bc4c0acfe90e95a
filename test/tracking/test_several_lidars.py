from dataclasses import replace

import numpy as np
import pytest
from helpers import codes, error_m, pipeline_of, track, track_on_level_wheels

from slict2_ros.common.geometry import angle_of
from slict2_ros.simulation.scenarios import LIFELIKE_RIGS, RIGS, SHORT_WALK, Simulation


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


def test_the_wheels_are_not_needed_while_either_lidar_holds_the_pose(two_lidars):
    simulation, scans = two_lidars
    scans = [replace(scan, points=scan.points * (scan.lidar == 0 or scan.start_s < 3)) for scan in scans[:160]]
    _, estimates = track_on_level_wheels(simulation, scans)
    assert len(estimates) == 160 and not any(each.is_held_by_wheels for each in estimates)


def test_each_lidar_has_its_own_rate_and_time_offset(two_lidars):
    simulation, scans = two_lidars
    scans = [replace(scan, start_s=scan.start_s + 0.02 * scan.lidar) for k, scan in enumerate(scans) if k % 4]
    odometry, _ = track(simulation, scans)
    np.testing.assert_allclose(pipeline_of(odometry).summary().calibration.time_offsets_s, (0, -0.02), atol=0.001)


def test_lidars_that_disagree_are_laid_together_at_rest_and_do_not_turn_away_together():
    simulation = Simulation(LIFELIKE_RIGS["drone"], seconds=20)
    scans, true = list(simulation.scans()), np.array([each.true_extrinsic for each in simulation.scenario.lidars])

    def errors(odometry):
        return pipeline_of(odometry).summary().calibration.extrinsics @ np.linalg.inv(true)

    first, second = errors(track(simulation, scans[:40])[0])
    assert np.degrees(angle_of(first @ np.linalg.inv(second))) < 0.15  # They were stated 1 degree apart.
    odometry, _ = track(simulation, scans)
    assert max(np.degrees(angle_of(each)) for each in errors(odometry)) < 0.6
    assert not codes(odometry) and error_m(simulation, odometry) < 0.012
