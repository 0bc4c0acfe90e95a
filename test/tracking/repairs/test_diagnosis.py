"""What cannot be repaired is named, and the run does not pass for a good one."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest
from faults import imu_times, in_frame, lidar_poses, message_of, on_a_motor
from helpers import codes, error_m, overconfident, pipe, restamped, slict2, track, with_imu

from slict2_ros.core.trajectory.global_states import GRAVITY_M_S2
from slict2_ros.sensors.messages import POINT_CLOUD
from slict2_ros.simulation.recorder import messages_of, write_bag
from slict2_ros.simulation.scenarios import EPOCH_NS, SHORT_WALK, Simulation
from slict2_ros.tracking.repairs import diagnosis
from slict2_ros.tracking.repairs.lidar_path import LidarPath

REPAIRS = {"imu_sign", "imu_scale", "cloud_unit", "cloud_mirrored", "cloud_deskewed", "extrinsic_turned"}


def test_clouds_in_a_world_frame(walk, scans):
    odometry, _ = track(walk, in_frame(walk, scans[:70], lambda *_: lidar_poses(walk, 0.0)))
    assert {"cloud_in_world", "mostly_wrong"} <= codes(odometry) and not codes(odometry) & REPAIRS


def test_a_lidar_on_a_motor(walk, scans):
    odometry, _ = track(walk, on_a_motor(walk, scans[:50], (1.0, 0, 0)))
    assert re.search(r"5[678] deg/s about its own x axis", message_of(odometry, "not_rigid"))
    assert "mostly_wrong" in codes(odometry) and not codes(odometry) & REPAIRS


@pytest.mark.parametrize(("scans_off", "code"), [(3, None), (40, "not_rigid")])
def test_a_path_that_slips_on_a_few_scans_is_not_taken_for_a_motor(scans_off, code):
    gyro = np.random.default_rng(0).normal(size=(40, 3))
    turns = diagnosis._Turns(gyro + np.outer(np.arange(40) < scans_off, (0, 2.0, 0)), gyro)
    path = LidarPath(np.arange(41) / 10, np.tile(np.eye(4), (41, 1, 1)), np.ones(41, bool), np.ones(41, bool), 41)
    assert getattr(diagnosis._not_rigid(turns, path, "lidar"), "code", None) == code


def test_a_shared_clock_at_half_speed_is_not_taken_for_the_gyros_scale(walk, scans):
    slow = [replace(scan, start_s=scan.start_s / 2, offsets_s=scan.offsets_s / 2) for scan in scans[:80]]
    odometry, _ = track(with_imu(walk, lambda rows: rows * (0.5, 1, 1, 1, 1, 1, 1)), slow)
    assert "both sensors run at 0.5" in message_of(odometry, "clock_rate") and not codes(odometry) & REPAIRS


def test_one_sensors_clock_at_the_wrong_rate_shows_in_the_arrivals(messages):
    runner = pipe(
        restamped(each, lambda ns: EPOCH_NS + (ns - EPOCH_NS) * 11 // 10) if each.type == POINT_CLOUD else each
        for each in messages[:800]
    )
    assert "lidar run at 1.10 times" in message_of(runner, "clock_rate")


def test_a_gyro_that_hangs_while_the_accelerometer_goes_on(walk, scans):
    def hung(rows):
        rows[400:, 1:4] = rows[400, 1:4]
        return rows

    assert "gyro x, gyro y, gyro z" in message_of(track(with_imu(walk, hung), scans)[0], "imu_axis_stuck")


def test_without_gravity_no_pose_of_a_start_in_motion_is_called_good():
    simulation = Simulation(replace(SHORT_WALK, style=replace(SHORT_WALK.style, rest_s=-6)), seconds=5)

    def weightless(rows):
        rows[:, 4:] = rows[:, 4:] / GRAVITY_M_S2 - simulation.truth(rows[:, 0])[:, 2, :3]
        return rows

    odometry, estimates = track(with_imu(simulation, weightless), simulation.scans())
    assert "gravity_missing" in codes(odometry) and "tracking" not in {each.state for each in estimates}


def test_a_fault_without_a_name_gets_the_figures_and_the_command_ends_on_a_warning(walk, scans, tmp_path):
    swapped = with_imu(walk, lambda rows: rows[:, [0, 1, 2, 3, 5, 4, 6]])  # the accelerometer's x and y
    write_bag(tmp_path / "bag", messages_of(swapped, scans))
    done = slict2("run", tmp_path / "bag", "-o", tmp_path / "out")
    said = {
        each["code"]: each["message"] for each in json.loads((tmp_path / "out/report.json").read_text())["findings"]
    }
    for part in ("turn rates agree (lidar", "acceleration disagrees (lidar", "scale ", "time agrees ("):
        assert part in said["sensors_compared"]
    assert "mostly_wrong" in said and not set(said) & REPAIRS
    failure, verdict = done.stderr.splitlines()[-2:]
    assert done.returncode == 3 and failure.startswith("warning: this run has failed")
    assert verdict.startswith("Not to be trusted: the trajectory is probably wrong")


@pytest.mark.parametrize("biases", [(0, 0, 0.2, 0, 0, 0), (0, 0, 0, 0.5, -0.4, 0.2)])
def test_an_imu_with_a_large_bias_is_not_blamed(walk, scans, biases):
    odometry, estimates = track(with_imu(imu_times(walk, 1.02, 1.02), lambda rows: rows + np.r_[0, biases]), scans)
    assert not codes(odometry) and error_m(walk, odometry) < 0.01 and not overconfident(walk, estimates)
