"""A wrong gyro unit, a large time offset and a turned extrinsic, and the user's own settings of them."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import codes, error_m, first_lidar, pipe, shifted, track, with_imu
from scipy.spatial.transform import Rotation

from slict2_ros.common.geometry import from_seven
from slict2_ros.sensors.messages import POINT_CLOUD
from slict2_ros.simulation.recorder import messages_of
from slict2_ros.simulation.scenarios import SHORT_WALK, Simulation


@pytest.mark.parametrize(
    ("late_s", "said"),
    [
        (0.005, set()),
        (0.02, {"time_offset"}),
        (-0.04, {"time_offset"}),
        (0.1, {"stamp_at_end"}),
        (-0.15, {"time_offset"}),
        (37.0, {"clocks_differ"}),
        (-1.6e9, {"clocks_differ"}),
    ],
)
def test_a_time_offset_is_found_to_a_millisecond(walk, messages, late_s, said):
    runner = pipe(shifted(messages, POINT_CLOUD, late_s))
    assert first_lidar(runner)["time_offset_s"] == pytest.approx(-late_s, abs=0.001)
    assert codes(runner) == said and error_m(walk, runner) < 0.005


def test_a_gyro_in_degrees(walk, scans):
    odometry, _ = track(with_imu(walk, lambda rows: rows * (1, 57.296, 57.296, 57.296, 1, 1, 1)), scans)
    assert codes(odometry) == {"gyro_unit"} and error_m(walk, odometry) < 0.003


def test_the_time_offset_holds_still_at_rest():
    resting = Simulation(replace(SHORT_WALK, style=replace(SHORT_WALK.style, rest_s=60)), seconds=6)
    assert abs(first_lidar(pipe(messages_of(resting)))["time_offset_s"]) < 2e-4


@pytest.mark.parametrize("turn", [(0, 0, 90), (0, 0, 180), (180, 0, 0), (0, -90, 0)])
def test_an_extrinsic_that_is_wrong_by_a_turn(walk, messages, turn):
    turned = Rotation.from_rotvec(np.radians(turn)) * Rotation.from_matrix(walk.extrinsics[0, :3, :3])
    lidar = walk.scenario.with_lidar(extrinsic=(*walk.extrinsics[0, :3, 3], *turned.as_quat()))
    wrong_tf = next(messages_of(Simulation(lidar, seconds=1), []))
    runner = pipe([wrong_tf, *messages[1:]])
    assert "extrinsic_turned" in codes(runner) and error_m(walk, runner) < 0.005
    np.testing.assert_allclose(from_seven(first_lidar(runner)["extrinsic"]), walk.extrinsics[0], atol=0.01)


def in_g(rows):
    return rows / (1, 1, 1, 1, 9.81, 9.81, 9.81)


def test_what_the_user_set_is_questioned_but_kept(walk, messages, scans):
    runner = pipe(shifted(messages, POINT_CLOUD, 0.06), lidar_time_offset_s=0.0)
    assert "setting_questioned" in codes(runner)
    assert first_lidar(runner)["time_offset_s"] == pytest.approx(0, abs=1e-4)
    odometry, _ = track(with_imu(walk, in_g), scans[:9], accel_unit="m/s^2")
    assert "accel_scale" in codes(odometry)


def test_saying_it_in_the_config_silences_the_finding(walk, scans, messages):
    assert not codes(pipe(shifted(messages, POINT_CLOUD, 0.1), lidar_stamp="end"))
    assert not codes(track(with_imu(walk, in_g), scans, accel_unit="g")[0])
