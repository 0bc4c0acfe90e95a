"""Points that are no returns, stamps that jitter, and clouds without times on a throttled topic."""

from dataclasses import replace

import numpy as np
import pytest
from faults import deskewed
from helpers import codes, error_m, pipe, track, with_imu

from slict2_ros.sensors.jitter import EvenStamps
from slict2_ros.sensors.misses import range_of_misses
from slict2_ros.simulation.devices import directions, rosette
from slict2_ros.simulation.recorder import messages_of
from slict2_ros.simulation.scenarios import SHORT_WALK, Simulation


@pytest.mark.parametrize(("range_m", "told"), [(7.0, {"misses_at_range"}), (1000.0, set())])
def test_misses_at_the_greatest_range_are_dropped(walk, scans, range_m, told):
    rays = np.float32(walk.scenario.lidars[0].pattern(0.0)[0])

    def filled(points):
        ranges_m = np.linalg.norm(points, axis=1, keepdims=True)
        return np.where((ranges_m > 0) & (ranges_m < 7), points, rays * range_m)

    odometry, _ = track(walk, [replace(scan, points=filled(scan.points)) for scan in scans])
    assert codes(odometry) == told and error_m(walk, odometry) < 0.005


@pytest.mark.parametrize("value", [3e38, -1e30, 65535.0, 9999.0])
def test_a_tenth_of_the_points_may_hold_any_number_for_no_return(walk, scans, value):
    def marked(points):
        return np.where((np.arange(len(points)) % 11 == 0)[:, None] & (True, False, False), np.float32(value), points)

    odometry, _ = track(walk, [replace(scan, points=marked(scan.points)) for scan in scans[:50]])
    assert not codes(odometry) and error_m(walk, odometry) < 0.005


def test_real_surfaces_at_one_range_are_no_misses():
    rng = np.random.default_rng(0)
    on_a_floor = 20 * directions(np.linspace(0, 6.28, 2000), np.full(2000, -0.1))
    rays = rosette(0.0)[0]
    on_a_wall = rays * np.round((10 / rays[:, 0] + rng.normal(0, 0.01, len(rays))) / 0.004)[:, None] * 0.004
    assert range_of_misses(on_a_floor) == range_of_misses(on_a_wall) == np.inf


def test_scans_whose_stamps_jitter_by_30_ms_are_spaced_evenly(walk, scans):
    late_s = np.random.default_rng(0).normal(0, 0.03, len(scans))
    odometry, _ = track(
        walk, [replace(scan, start_s=scan.start_s + late) for scan, late in zip(scans, late_s, strict=True)]
    )
    assert "stamps_jitter" in codes(odometry) <= {"stamps_jitter", "time_offset"} and error_m(walk, odometry) < 0.01


def evened(stamps_s):
    stamps = EvenStamps()
    return np.array([stamps.stamp_s(each, 0.0998) for each in stamps_s.tolist()])


@pytest.mark.parametrize("period_s", [0.1, 0.1004])
def test_evened_stamps_keep_time_through_lost_scans(period_s):
    true_s = np.delete(np.arange(3000) * period_s, [500, 1200, 1201])
    errors_s = evened(true_s + np.random.default_rng(1).normal(0, 0.01, len(true_s))) - true_s
    assert np.abs(np.diff(errors_s[50:])).max() < 0.0006 and np.ptp(errors_s[200:]) < 0.01


def test_stamps_that_are_even_or_step_once_are_left_as_they_are():
    stamps_s = np.arange(100) * 0.1 + np.random.default_rng(0).normal(0, 0.001, 100) - 0.04 * (np.arange(100) > 50)
    assert np.array_equal(evened(stamps_s), stamps_s)


@pytest.fixture(scope="module")
def untimed():
    simulation = Simulation(replace(SHORT_WALK, seconds=20).with_lidar(layout="robosense_xyzi"), seconds=16)
    return simulation, list(simulation.scans())


@pytest.mark.parametrize("every", [2, 5])
def test_a_throttled_topics_sweep_is_shorter_than_its_period(untimed, every):
    simulation, scans = untimed
    runner = pipe(messages_of(simulation, scans[::every]))
    assert codes(runner) == {"no_point_times"} and error_m(simulation, runner) < 0.01


def test_throttled_clouds_that_are_deskewed_are_told_as_that_alone(untimed):
    simulation, scans = untimed
    runner = pipe(messages_of(simulation, deskewed(simulation, scans[::5], 0.0)))
    assert codes(runner) == {"instant_cloud"} and error_m(simulation, runner) < 0.01


def test_a_gap_after_the_first_imu_sample_is_no_stamp_out_of_order(walk, scans):
    odometry, _ = track(with_imu(walk, lambda rows: np.vstack((rows[:1] - np.eye(7)[0] * 1.9, rows))), scans[:20])
    assert not codes(odometry)
