"""A pose that is called tracking is right, or has a covariance that says how wrong it may be."""

from dataclasses import replace

import numpy as np
from helpers import codes, good, overconfident, track, with_imu

from slict2_ros.simulation.devices import spinning
from slict2_ros.simulation.motions import Motion, Style, Visit
from slict2_ros.simulation.scenarios import RIGS, Simulation


def bare_road(world):
    """The ground and two barriers, which look the same at any speed."""
    middle, length = world.route[:, 0].mean(), np.ptp(world.route[:, 0]) + 300
    world.box((middle, 0, -0.1), (length, 60, 0.2))
    for y in (-5, 5):
        world.box((middle, y, 1), (length, 0.3, 2))


class Straight(Motion):
    def route(self, s, aside_m=0.0):
        return np.column_stack((s, 0 * s, 0 * s + 1.2))


def test_a_start_at_a_speed_that_nothing_shows_is_not_called_tracking():
    style = Style(25.0, 1.2, shake=((0.004, 1, 3),), route="line", rest_s=-6)
    road = replace(RIGS["tunnel"], seconds=10, world=bare_road, style=style).with_lidar(pattern=spinning(16, 900, 15))
    simulation = Simulation(road, seconds=6, motion=Straight(style, 10, 1, Visit()))
    odometry, estimates = track(simulation, simulation.scans())
    assert not good(estimates[3:]) and "motion_unheld" in codes(odometry)
    variances, axes = np.linalg.eigh(estimates[-1].motion_covariance(estimates[-11])[:3, :3])
    assert variances[-1] > 5**2 and abs(axes[0, -1]) > 0.95
    assert estimates[-1].twist_covariance[0, 0] > 5**2


def test_in_a_lift_the_imu_is_said_to_disagree(walk, scans):
    """The scans show a room that stands still, while the IMU feels it rise."""

    def lifted(rows):
        up_imu = walk.truth(rows[:, 0])[:, 2, :3]
        rows[:, 4:] += 1.2 * up_imu * (rows[:, :1] > 5)
        return rows

    odometry, estimates = track(with_imu(walk, lifted), scans)
    assert codes(odometry) == {"sensors_compared", "mostly_wrong"}
    assert not overconfident(walk, estimates)
    assert good(estimates[:49]) == estimates[:49] and not good(estimates[60:])


def test_after_a_ride_in_a_lift_tracking_resumes(long_walk):
    def lifted(rows):
        pulse = np.sin(np.pi * np.clip((rows[:, :1] - (8, 13)) / 3, 0, 1)) ** 2 @ (1.2, -1.2)
        rows[:, 4:] += pulse[:, None] * simulation.truth(rows[:, 0])[:, 2, :3]
        return rows

    simulation, scans = long_walk
    odometry, estimates = track(with_imu(simulation, lifted), scans[:250])
    assert (
        codes(odometry) == {"imu_disagrees"}
        and not good(estimates[95:110])
        and good(estimates[210:]) == estimates[210:]
    )


def test_a_healthy_run_is_never_doubted(long_walk):
    simulation, scans = long_walk
    odometry, estimates = track(simulation, scans)
    assert good(estimates) == estimates and not odometry.findings
    assert max(np.trace(each.twist_covariance[:3, :3]) for each in estimates[10:]) < 0.1**2
