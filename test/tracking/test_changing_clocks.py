import re
from dataclasses import replace

import numpy as np
import pytest
from faults import message_of
from helpers import aligned_errors_m, codes, during, error_m, pipe, restamped, rms, shifted, spoilt, track, with_imu

from slict2_ros.sensors.messages import IMU, POINT_CLOUD, TF
from slict2_ros.simulation.devices import spinning
from slict2_ros.simulation.scenarios import EPOCH_NS, RIGS, Simulation

SET_AT_NS = EPOCH_NS + 6 * 10**9


@pytest.mark.parametrize("rate", [0.004, -0.003])
def test_a_drift_is_followed_and_told_once(walk, scans, rate):
    odometry, _ = track(walk, [replace(scan, start_s=scan.start_s * (1 + rate)) for scan in scans])
    assert codes(odometry) == {"clock_drifts"} and error_m(walk, odometry) < 0.005
    told_ms = float(re.search(r"by (\S+) ms", message_of(odometry, "clock_drifts"))[1])
    assert told_ms == pytest.approx(1e3 * rate, rel=0.25)


@pytest.mark.parametrize("late_s", [0.011, -0.011, -0.04])
def test_a_step_either_way_is_followed_even_if_the_fit_stays_fair(walk, scans, late_s):
    odometry, _ = track(walk, spoilt(scans, 7.0, late_s))
    assert codes(odometry) == {"clock_stepped"} and error_m(walk, odometry) < 0.007


@pytest.fixture(scope="module")
def drive():
    """It turns smoothly, so its time offset is slow to show, and the refinements go on for long."""
    rig = replace(RIGS["atv"], seconds=10, style=replace(RIGS["atv"].style, speed=2.5), walkers=0)
    simulation = Simulation(rig.with_lidar(pattern=spinning(16, 900, 15)), 2)
    return simulation, list(simulation.scans())


def test_a_drift_that_keeps_the_repairs_busy_is_not_told_as_a_fixed_offset(drive):
    simulation, scans = drive
    odometry, _ = track(simulation, [replace(scan, start_s=scan.start_s * 0.997) for scan in scans])
    assert codes(odometry) == {"clock_drifts"} and error_m(simulation, odometry) < 0.006


def test_a_step_that_costs_the_fit_for_a_while_is_not_told_as_a_drift(drive):
    simulation, scans = drive
    stepped = with_imu(simulation, lambda rows: rows + np.outer(rows[:, 0] > 6.5, (0.04, 0, 0, 0, 0, 0, 0)))
    assert codes(track(stepped, scans)[0]) - {"tracking_lost", "tracking_regained"} == {"clock_stepped"}


def test_stamps_that_jitter_are_no_change_of_the_clock(walk, scans):
    rng = np.random.default_rng(0)
    odometry, _ = track(walk, [replace(scan, start_s=scan.start_s + rng.normal(0, 0.002)) for scan in scans])
    assert not codes(odometry) and error_m(walk, odometry) < 0.006


@pytest.mark.parametrize(("seconds", "kinds"), [(0.6, (IMU, POINT_CLOUD)), (30, (IMU, POINT_CLOUD)), (2e8, (IMU,))])
def test_when_the_hosts_date_is_set_the_run_goes_on_in_the_same_map(walk, messages, seconds, kinds):
    """A lidar may be on a clock of its own, which does not jump."""
    jump_ns = round(seconds * 1e9)

    def clock(ns):
        return ns + jump_ns * (ns >= SET_AT_NS)

    runner = pipe(
        (restamped(each, clock) if each.type in kinds else each)._replace(arrival_ns=clock(each.arrival_ns))
        for each in messages
    )
    result = runner.pipeline.result()
    stamps_ns = result.stamps_ns - jump_ns * (result.stamps_ns >= SET_AT_NS + jump_ns)
    assert "time_jumped_ahead" in codes(runner) and not codes(runner) & {"imu_gap", "lidar_gap", "new_segment"}
    assert len(stamps_ns) > 95 and rms(aligned_errors_m(walk, stamps_ns, result.poses)) < 0.02


@pytest.mark.parametrize(("at_s", "ahead_s"), [(0.1, 100), (2.1, 0.6), (2.1, 100), (2.1, 1e7), (3.9, 100)])
def test_one_cloud_from_the_future_is_dropped_and_told(messages, at_s, ahead_s):
    early = [each for each in messages if each.type == TF or during(each, 0, 4.0)]
    runner = pipe(shifted([each], POINT_CLOUD, ahead_s * during(each, at_s, at_s + 0.1))[0] for each in early)
    assert codes(runner) == {"scan_ahead"} and runner.pipeline.scans == 38
