"""Each fault that the sensors' own data show is repaired, and said."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import codes, during, error_m, pipe, restamped, shifted, track, with_imu

from slict2_ros import InputError
from slict2_ros.sensors.messages import IMU, TF
from slict2_ros.simulation.recorder import messages_of
from slict2_ros.simulation.scenarios import EPOCH_NS, SHORT_WALK, Simulation


def put(rows, where, value):
    rows[where] = value
    return rows


IMU_FAULTS = {
    "accel_in_g": (lambda rows: rows / (1, 1, 1, 1, 9.81, 9.81, 9.81), 0.003),
    "imu_repeated": (lambda rows: np.repeat(rows, 2, axis=0), 0.003),
    "imu_not_finite": (lambda rows: put(rows, np.s_[600:603, 2], np.nan), 0.003),
    "imu_absurd": (lambda rows: put(put(rows, np.s_[600, 2], 30), np.s_[700, 5], 1e9), 0.003),
    "imu_gap": (lambda rows: np.delete(rows, np.s_[600:650], axis=0), 0.02),
    "imu_saturated": (lambda rows: put(rows, np.s_[:, 1:4], rows[:, 1:4].clip(-1.6, 1.6)), 0.01),
    "imu_slow": (lambda rows: rows[::5], 0.02),
}


@pytest.mark.parametrize("code", IMU_FAULTS)
def test_a_fault_of_the_imu(walk, scans, code):
    change, most_m = IMU_FAULTS[code]
    odometry, _ = track(with_imu(walk, change), scans)
    assert codes(odometry) == {code} and error_m(walk, odometry) < most_m


@pytest.mark.parametrize("seconds", [-1.0, 1e6])
def test_stray_imu_stamps(walk, messages, seconds):
    runner = pipe(shifted([each], IMU, seconds * during(each, 6, 6.02))[0] for each in messages)
    assert codes(runner) == {"imu_backward"} and error_m(walk, runner) < 0.003


def test_imu_stamps_in_bunches(walk, messages):
    def bunched(ns):
        return ns - ns % (3 * 10**7) + 2 * 10**7 + ns % (3 * 10**7) // 1000

    runner = pipe(
        restamped(each, lambda ns: EPOCH_NS + bunched(ns - EPOCH_NS)) if each.type == IMU else each for each in messages
    )
    assert codes(runner) == {"imu_bunched"} and error_m(walk, runner) < 0.01


def test_stray_point_times_are_dropped(walk, scans):
    spoilt = [
        replace(scan, offsets_s=put(scan.offsets_s.copy(), np.s_[:999], 4.29)) if 5 < scan.start_s < 6 else scan
        for scan in scans
    ]
    odometry, _ = track(walk, spoilt)
    assert codes(odometry) == {"stray_point_times"} and error_m(walk, odometry) < 0.003


def test_without_tf_an_ousters_extrinsic_is_assumed_and_anothers_refused(walk, messages, scans):
    runner = pipe(each for each in messages if each.type != TF)
    assert codes(runner) == {"extrinsic_assumed"} and error_m(walk, runner) < 0.003
    with pytest.raises(InputError, match="lidar_extrinsic"):
        pipe(list(messages_of(Simulation(SHORT_WALK.with_lidar(frame="hesai"), seconds=4), scans[:30]))[1:])
