"""Each kind of fault is repaired, and said."""

import copy
from dataclasses import replace

import numpy as np
import pytest
from helpers import codes, during, error_m, pipe, restamped, track, truth_at
from scipy.spatial.transform import Rotation

from slict2_ros import InputError
from slict2_ros.common.geometry import from_seven
from slict2_ros.runner.report import describe_lidars
from slict2_ros.sensors.messages import IMU, POINT_CLOUD, TF
from slict2_ros.simulation.recorder import messages_of
from slict2_ros.simulation.scenarios import EPOCH_NS, SHORT_WALK, Simulation


def with_imu(walk, change):
    spoilt = copy.copy(walk)
    spoilt.imu = change(walk.imu.copy())
    return spoilt


def put(rows, where, value):
    rows[where] = value
    return rows


def shifted(messages, kind, seconds):
    return [restamped(each, lambda ns: ns + round(seconds * 1e9)) if each.type == kind else each for each in messages]


IMU_FAULTS = {
    "accel_in_g": (lambda rows: rows / (1, 1, 1, 1, 9.81, 9.81, 9.81), 0.003),
    "gyro_unit": (lambda rows: rows * (1, 57.296, 57.296, 57.296, 1, 1, 1), 0.003),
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
    pipeline = pipe(shifted([each], IMU, seconds * during(each, 6, 6.02))[0] for each in messages)
    assert codes(pipeline) == {"imu_backward"} and error_m(walk, pipeline.odometry) < 0.003


def test_imu_stamps_in_bunches(walk, messages):
    def bunched(ns):
        return ns - ns % (3 * 10**7) + 2 * 10**7 + ns % (3 * 10**7) // 1000

    pipeline = pipe(
        restamped(each, lambda ns: EPOCH_NS + bunched(ns - EPOCH_NS)) if each.type == IMU else each for each in messages
    )
    assert codes(pipeline) == {"imu_bunched"} and error_m(walk, pipeline.odometry) < 0.01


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
    pipeline = pipe(shifted(messages, POINT_CLOUD, late_s))
    assert describe_lidars(pipeline)[0]["time_offset_s"] == pytest.approx(-late_s, abs=0.001)
    assert codes(pipeline) == said and error_m(walk, pipeline.odometry) < 0.005


def test_the_time_offset_holds_still_at_rest():
    resting = Simulation(replace(SHORT_WALK, style=replace(SHORT_WALK.style, rest_s=60)), seconds=6)
    assert abs(describe_lidars(pipe(messages_of(resting)))[0]["time_offset_s"]) < 2e-4


@pytest.mark.parametrize("turn", [(0, 0, 90), (0, 0, 180), (180, 0, 0), (0, -90, 0)])
def test_an_extrinsic_that_is_wrong_by_a_turn(walk, messages, turn):
    turned = Rotation.from_rotvec(np.radians(turn)) * Rotation.from_matrix(walk.extrinsics[0, :3, :3])
    lidar = walk.scenario.with_lidar(extrinsic=(*walk.extrinsics[0, :3, 3], *turned.as_quat()))
    wrong_tf = next(messages_of(Simulation(lidar, seconds=1), []))
    pipeline = pipe([wrong_tf, *messages[1:]])
    assert "extrinsic_turned" in codes(pipeline) and error_m(walk, pipeline.odometry) < 0.005
    np.testing.assert_allclose(from_seven(describe_lidars(pipeline)[0]["extrinsic"]), walk.extrinsics[0], atol=0.01)


def test_what_the_user_set_is_questioned_but_kept(walk, messages, scans):
    pipeline = pipe(shifted(messages, POINT_CLOUD, 0.06), lidar_time_offset_s=0.0)
    assert "setting_questioned" in codes(pipeline)
    assert describe_lidars(pipeline)[0]["time_offset_s"] == pytest.approx(0, abs=1e-4)
    odometry, _ = track(with_imu(walk, IMU_FAULTS["accel_in_g"][0]), scans[:9], accel_unit="m/s^2")
    assert "accel_scale" in codes(odometry)


def test_saying_it_in_the_config_silences_the_finding(walk, scans, messages):
    assert not codes(pipe(shifted(messages, POINT_CLOUD, 0.1), lidar_stamp="end"))
    assert not codes(track(with_imu(walk, IMU_FAULTS["accel_in_g"][0]), scans, accel_unit="g")[0])


@pytest.mark.parametrize(
    ("layout", "instant", "code"),
    [
        ("ouster_xyz", False, "no_point_times"),
        ("gazebo", True, "instant_cloud"),
        ("robosense_xyzi", True, "instant_cloud"),
    ],
)
def test_without_point_times_a_sweep_is_told_from_an_instant(layout, instant, code):
    simulation = Simulation(SHORT_WALK.with_lidar(layout=layout, instant=instant), seconds=9)
    pipeline = pipe(messages_of(simulation))
    assert code in codes(pipeline) and error_m(simulation, pipeline.odometry) < 0.005
    assert (describe_lidars(pipeline)[0]["point_times"] == "one instant") == instant


def test_stray_point_times_are_dropped(walk, scans):
    spoilt = [
        replace(scan, offsets_s=put(scan.offsets_s.copy(), np.s_[:999], 4.29)) if 5 < scan.start_s < 6 else scan
        for scan in scans
    ]
    odometry, _ = track(walk, spoilt)
    assert codes(odometry) == {"stray_point_times"} and error_m(walk, odometry) < 0.003


def test_a_covered_lidar_is_bridged_by_the_imu(walk, scans):
    odometry, estimates = track(
        walk, [replace(scan, points=0 * scan.points) if 5 < scan.start_s < 7 else scan for scan in scans]
    )
    assert codes(odometry) == {"few_points"} and error_m(walk, odometry) < 0.03
    assert [estimates[k].state for k in (40, 60, 90)] == ["tracking", "imu_only", "tracking"]
    assert estimates[68].pose_covariance[0, 0] > 4 * estimates[48].pose_covariance[0, 0]


def test_after_a_blackout_of_both_sensors_the_map_is_found_again():
    simulation = Simulation(SHORT_WALK, seconds=14)
    pipeline = pipe(each for each in messages_of(simulation) if not during(each, 9, 10.5))
    assert pipeline.tracker.segments == 1 and error_m(simulation, pipeline.odometry) < 0.05
    assert pipeline.odometry.trajectory()[0][-1] > EPOCH_NS + 13.5e9


def test_in_another_place_a_new_segment_starts_and_no_runaway_pose_is_given(walk, scans):
    elsewhere = Simulation(SHORT_WALK, seed=7, seconds=12)
    spliced = with_imu(walk, lambda rows: np.concatenate((rows[:700], elsewhere.imu[700:])))
    odometry, estimates = track(spliced, scans[:69] + list(elsewhere.scans())[69:])
    assert {"tracking_lost", "new_segment"} <= codes(odometry) and estimates[-1].state == "tracking"
    moved = np.linalg.inv(estimates[-20].pose) @ estimates[-1].pose
    before, after = truth_at(elsewhere, [estimates[-20].stamp_ns, estimates[-1].stamp_ns])
    np.testing.assert_allclose(moved, np.linalg.inv(before) @ after, atol=0.05)


def test_when_time_jumps_back_the_run_starts_afresh(walk, messages):
    pipeline = pipe(messages + messages)
    assert codes(pipeline) == {"time_jumped_back"} and error_m(walk, pipeline.odometry) < 0.003
    assert len(pipeline.odometry.trajectory()[0]) == 99


def test_without_tf_an_ousters_extrinsic_is_assumed_and_anothers_refused(walk, messages, scans):
    pipeline = pipe(each for each in messages if each.type != TF)
    assert codes(pipeline) == {"extrinsic_assumed"} and error_m(walk, pipeline.odometry) < 0.003
    with pytest.raises(InputError, match="lidar_extrinsic"):
        pipe(list(messages_of(Simulation(SHORT_WALK.with_lidar(frame="hesai"), seconds=4), scans[:30]))[1:])
