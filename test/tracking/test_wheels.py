"""A trolley in a corridor that is bare for most of its way, and one whose lidar is covered in an office."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from helpers import codes, during, error_m, good, largest_jump_m, motion_errors_m, pipe, stamps_and_poses

from slict2_ros import InputError, Odometry
from slict2_ros.common.geometry import inverse
from slict2_ros.pipeline.pipeline import Tracked
from slict2_ros.sensors.messages import TF, WHEELS
from slict2_ros.simulation import worlds
from slict2_ros.simulation.aids import Wheels
from slict2_ros.simulation.devices import spinning
from slict2_ros.simulation.motions import Visit
from slict2_ros.simulation.recorder import feed, messages_of, stamps_of
from slict2_ros.simulation.scenarios import TROLLEY, Simulation

CORRIDOR = replace(TROLLEY, seconds=60).with_lidar(pattern=spinning(16, 400, 15, stagger=0), max_range_m=15)
OFFICE = replace(CORRIDOR, seconds=45, world=worlds.office, style=replace(TROLLEY.style, speed=1.2, route="loop"))
RUNS = {
    "corridor": (CORRIDOR, Visit(), 42),
    "bare start": (CORRIDOR, Visit(start=0.5), 14),
    "office": (OFFICE, Visit(), 25),
}


@cache
def scans_of(name):
    scenario, visit, seconds = RUNS[name]
    return list(Simulation(scenario, visit=visit, seconds=seconds).scans())


def drive(name, wheels=None, changed=lambda message: message, scans=None, **parameters):
    """The simulation, the runner and the estimates. `changed` may give None, to drop a message."""
    scenario, visit, seconds = RUNS[name]
    simulation, events = Simulation(replace(scenario, wheels=wheels or Wheels()), visit=visit, seconds=seconds), []
    messages = filter(None, map(changed, messages_of(simulation, scans or scans_of(name))))
    runner = pipe(sorted(messages, key=lambda each: each.arrival_ns), events, wheel_topic=Wheels.topic, **parameters)
    return simulation, runner, [each.estimate for each in events if isinstance(each, Tracked)]


def no_wheels(message):
    return None if message.type in WHEELS else message


def assert_held(simulation, estimates, jump_m):
    """Tracking throughout, with no jump, and inside a covariance that is not absurdly large either."""
    stamps_ns, poses = stamps_and_poses(estimates := estimates[10:])
    assert good(estimates) == estimates and largest_jump_m(simulation, stamps_ns, poses) < jump_m
    for apart in (10, len(estimates) - 1):
        sigmas_m = [
            now.motion_covariance(then)[:3, :3].trace() ** 0.5
            for then, now in zip(estimates, estimates[apart:], strict=False)
        ]
        assert (motion_errors_m(simulation, stamps_ns, poses, apart) < 3.5 * np.array(sigmas_m)).all() and max(
            sigmas_m
        ) < 1


@pytest.mark.parametrize("late_ms", [0, 300])
def test_the_wheels_hold_a_bare_corridor_however_late_they_come(late_ms):
    def delayed(message):
        return message._replace(arrival_ns=message.arrival_ns + late_ms * 10**6 * (message.type in WHEELS))

    simulation, runner, estimates = drive("corridor", changed=delayed)
    assert_held(simulation, estimates, 0.02)
    report = runner.snapshot().report
    assert error_m(simulation, runner) < 0.05 and report["verdict"] == "good" and not report["degeneracy"]
    assert report["wheels"]["scale"] == pytest.approx(1.025, abs=0.002) and report["wheels"]["held_scans"] > 200
    assert report["wheels"]["delay_s"] == pytest.approx(0.085, abs=0.02)  # 4.5 cycles, less the gyro's own delay
    assert (
        estimates[-1].is_held_by_wheels
        and len(estimates[-1].degenerate_directions)
        and not estimates[50].is_held_by_wheels
    )


def test_without_them_that_corridor_is_far_out():
    simulation, runner, _ = drive("corridor", changed=no_wheels)
    assert error_m(simulation, runner) > 0.2


def test_wheels_that_spin_do_no_harm_whether_the_lidar_or_only_the_imu_can_tell():
    simulation, runner, estimates = drive("corridor", Wheels(slips=((8, 10, 1.0), (30, 33, 0.6))))
    assert_held(simulation, estimates, 0.03)
    assert error_m(simulation, runner) < 0.08 and codes(runner) == {"wheels_slip"}


def test_a_robot_that_is_carried_through_the_corridor_is_soon_in_doubt():
    simulation = Simulation(CORRIDOR, seconds=42)
    stopped = tuple(
        (t - 0.001, t + 0.001, -1.025 * simulation.motion.axle_speed(np.array([t]))[0])
        for t in simulation.wheel_speeds[1400:, 0]
    )
    simulation, runner, estimates = drive("corridor", Wheels(slips=stopped))
    assert estimates[-1].state == "imu_only" and "wheels_slip" in codes(runner)
    assert np.linalg.norm(estimates[-1].twist[:3]) > 0.8  # It has not been made to stop.


def test_a_start_at_rest_in_a_bare_corridor_is_held_and_the_unknown_scale_is_in_the_covariance():
    simulation, runner, estimates = drive("bare start")
    assert_held(simulation, estimates, 0.03)
    assert "scale" not in runner.snapshot().report["wheels"]


def test_a_start_in_a_bare_corridor_is_not_drawn_backwards_by_the_wrong_sign():
    _, runner, estimates = drive("bare start", Wheels(scale=-1.0))
    assert estimates[70].twist[0] > 1.0 and "wheels_slip" in codes(runner)


def test_a_lidar_that_is_covered_is_bridged_and_neither_path_jumps_when_it_sees_again():
    scans = [replace(each, points=0 * each.points) if 14 < each.start_s < 22 else each for each in scans_of("office")]
    simulation, runner, estimates = drive("office", scans=scans)
    assert_held(simulation, estimates, 0.025)
    result = runner.pipeline.result()
    assert error_m(simulation, runner) < 0.04 and largest_jump_m(simulation, result.stamps_ns, result.poses) < 0.025


def test_a_lidar_that_is_uncovered_behind_walls_that_it_knows_goes_on_tracking():
    simulation = Simulation(replace(OFFICE, lidars=TROLLEY.lidars), seed=3, seconds=34)
    scans = (replace(each, points=0 * each.points) if 20 < each.start_s < 32 else each for each in simulation.scans())
    pipe(messages_of(simulation, scans), events := [], wheel_topic=Wheels.topic)
    estimates = [each.estimate for each in events if isinstance(each, Tracked)]
    assert any(
        len(each.points) > 1000 and len(each.degenerate_directions) == 0 and each.is_held_by_wheels
        for each in estimates
    )
    assert (
        good(estimates[10:]) == estimates[10:] and largest_jump_m(simulation, *stamps_and_poses(estimates[10:])) < 0.025
    )


@pytest.mark.parametrize(
    ("wheels", "changed", "code"),
    [
        (Wheels(scale=-1.0), lambda message: message, "wheels_disagree"),
        (
            Wheels(),
            lambda message: (
                message._replace(data=message.data.replace(b"base_link", b"base_lonk"))
                if message.type == TF
                else message
            ),
            "wheels_unlinked",
        ),
        (Wheels(), lambda message: message if during(message, 0, 8) else no_wheels(message), "sensor_stopped"),
    ],
)
def test_a_lasting_fault_is_named_and_changes_no_pose(wheels, changed, code):
    scans = scans_of("office")[:130]
    (_, runner, estimates), (_, _, without) = (drive("office", wheels, each, scans) for each in (changed, no_wheels))
    assert any("wheel" in each.message for each in runner.findings if each.code == code)
    assert np.array_equal(stamps_and_poses(estimates)[1], stamps_and_poses(without)[1])


def test_python_takes_them_too():
    simulation = Simulation(CORRIDOR, seconds=42)
    odometry = Odometry(simulation.extrinsics, {"wheel_extrinsic": inverse(simulation.T_base_imu)})
    for time_s, speed in simulation.wheel_speeds[::-1]:  # in any order
        odometry.add_wheel(stamps_of(time_s), speed)
    estimates = [each for fresh in feed(odometry, simulation.imu, scans_of("corridor")) for each in fresh]
    assert_held(simulation, estimates, 0.02)
    assert error_m(simulation, odometry) < 0.05
    with pytest.raises(InputError, match="one number or three"):
        odometry.add_wheel(0, (1.0, 0.0))
    with pytest.raises(InputError, match="wheel_extrinsic"):
        Odometry(simulation.extrinsics).add_wheel(0, 1.0)
