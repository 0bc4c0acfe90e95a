import re
from dataclasses import replace

import numpy as np
import pytest
from faults import imu_times, message_of, points_times
from helpers import codes, error_m, pipe, pipeline_of, track

from slict2_ros import InputError
from slict2_ros.parameters.sources import load_config
from slict2_ros.runner.report import learnt_parameters
from slict2_ros.sensors.length_unit import scale_by_size
from slict2_ros.simulation.devices import spinning
from slict2_ros.simulation.recorder import messages_of
from slict2_ros.simulation.scenarios import RIGS, Simulation
from slict2_ros.tracking.repairs import schedule

# The factors of the gyro, of the accelerometer and of the points; and what is said.
FAULTS = {
    "accelerometer negated": (1, -1, 1, "imu_sign"),
    "one gyro axis negated": ((-1, 1, 1), 1, 1, "imu_sign"),
    "one axis of both negated": ((1, -1, 1), (1, -1, 1), 1, "imu_sign"),
    "left-handed cloud": (1, 1, (1, -1, 1), "cloud_mirrored"),
    "gyro reads low": (0.87, 1, 1, "imu_scale"),
    "one accelerometer axis reads high": (1, (1, 1, 1.2), 1, "imu_scale"),
    "millimetres": (1, 1, 1000, "cloud_unit"),
    "feet": (1, 1, 1 / 0.3048, "cloud_unit"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_it_is_repaired_and_the_setting_that_is_told_does_the_same(walk, scans, fault):
    gyro, accel, cloud, code = FAULTS[fault]
    faulty = imu_times(walk, gyro, accel), points_times(scans[:80], cloud)
    odometry, _ = track(*faulty)
    assert codes(odometry) == {code} and error_m(walk, odometry) < 0.003
    told = dict(re.findall(r"et (\w+_scale) to (.*?) to say so", " ".join(each.message for each in odometry.findings)))
    config = load_config([told])
    for name, factors in (("gyro_scale", gyro), ("accel_scale", accel), ("lidar_scale", cloud)):
        np.testing.assert_allclose(np.multiply(config.values[name] or 1, factors), 1, atol=0.02)
    odometry, estimates = track(*faulty, **told)
    assert (
        not codes(odometry) and error_m(walk, odometry) < 0.003 and {each.state for each in estimates} == {"tracking"}
    )


def test_a_scale_that_the_user_set_is_only_questioned(walk, scans):
    odometry, _ = track(imu_times(walk, gyro=0.87), scans[:70], gyro_scale=1)
    assert "gyro_scale" in message_of(odometry, "setting_questioned")
    assert pipeline_of(odometry).summary().calibration.units.gyro_scale == (1, 1, 1)


def test_a_repaired_cloud_goes_into_the_config_and_the_dense_map_in_metres(walk, scans, tmp_path):
    def dense_of(runner):
        return np.concatenate(list(runner.pipeline.result().dense_cloud(tmp_path)))

    faulty = pipe(messages_of(walk, points_times(scans[:70], (1000, -1000, 1000))), dense_resolution_m=0.2)
    learnt = learnt_parameters(faulty.pipeline.summary(), faulty.sensors, faulty.config)
    assert learnt["lidar_scale"] == (0.001, -0.001, 0.001)
    found, expected = dense_of(faulty), dense_of(pipe(messages_of(walk, scans[:70]), dense_resolution_m=0.2))
    for axis in range(3):
        np.testing.assert_allclose(
            *(np.quantile(each[:, axis], (0.1, 0.5, 0.9)) for each in (found, expected)), atol=0.1
        )


@pytest.mark.parametrize(("size", "units_per_m"), [(1, 1), (12, 1), (1, 100), (4, 100), (0.4, 1000), (4, 1000)])
def test_the_unit_is_guessed_whatever_the_scenes_size(size, units_per_m):
    azimuths = np.linspace(0, 2 * np.pi, 4000)
    rays = np.column_stack((np.cos(azimuths), np.sin(azimuths), 0 * azimuths))
    ranges_m = size / np.abs(rays / (6, 2, 1)).max(axis=1) + np.random.default_rng(0).normal(0, 0.02, len(rays))
    assert scale_by_size(units_per_m * ranges_m[:, None] * rays, 200.0) == (1 / units_per_m,) * 3


@pytest.mark.parametrize("value", [0, "1 1", "1,1,nan", "mm", True, [1, 1, 1e9]])
def test_a_scale_that_cannot_be_is_refused(value):
    with pytest.raises(InputError, match=r"lidar_scale .*three for x, y and z"):
        load_config([{"lidar_scale": value}])


def test_a_wrong_sign_is_found_though_a_straight_road_had_seemed_to_prove_it(monkeypatch):
    monkeypatch.setattr(schedule, "PROVEN_AFTER", 10)  # The road is straight for only two seconds.
    rig = replace(RIGS["atv"], seconds=16, style=replace(RIGS["atv"].style, speed=2.5), walkers=0)
    drive = Simulation(rig.with_lidar(pattern=spinning(16, 900, 15)), seconds=11)
    odometry, _ = track(imu_times(drive, gyro=(1, 1, -1)), drive.scans())
    assert "on z" in message_of(odometry, "imu_sign") and error_m(drive, odometry) < 0.02
