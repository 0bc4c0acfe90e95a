"""What an IMU does every day is ridden out and named, and never taken for a wrong unit or scale."""

from dataclasses import replace

import numpy as np
import pytest
from faults import Tour, touring
from helpers import codes, error_m, good, pipeline_of, track, with_imu

from slict2_ros.sensors.imu_readings import ImuUnits
from slict2_ros.simulation.devices import spinning
from slict2_ros.simulation.scenarios import RIGS, SHORT_WALK, Simulation
from slict2_ros.tracking.calibration import Calibration
from slict2_ros.tracking.repairs.proof import contradicts


def crashing(velocity, soft_s):
    """Gently up to this velocity at 4 s, and dead still at 6 s."""

    def knee(t, width_s):
        return width_s * np.logaddexp(0, t / width_s)

    return lambda t: np.outer(knee(t - 4, 0.2) - knee(t - 6, soft_s), velocity)


@pytest.mark.parametrize(
    ("velocity", "soft_s", "range_m_s2", "code"),
    [
        ((1, 0, 0), 0.003, 19.6, "accel_saturated"),
        ((0, 0, -0.4), 0.002, 19.6, "accel_saturated"),
        ((1, 0, 0), 0.002, 160, "imu_shock"),
    ],
)
def test_a_bump_or_a_hard_landing(velocity, soft_s, range_m_s2, code):
    tour = Tour(
        [(0, 0, 0, 1.4, 0), (1.5, 0, 0, 1.4, 0), (3, 1, 0, 1.4, 0.3), (8, 1, 0, 1.4, 0.3), (10, 0, 0, 1.4, 0)],
        extra=crashing(velocity, soft_s),
    )
    lidar = replace(RIGS["tunnel"].lidars[0], pattern=spinning(16, 512, 22.5), stamp_at_end=False)

    def room(world):
        world.box((1, 0, 1.5), (14, 9, 3))
        world.box((4, 3, 1), (1, 1.5, 2), 0.5)

    simulation = with_imu(
        touring(room, lidar, tour), lambda rows: np.hstack((rows[:, :4], rows[:, 4:].clip(-range_m_s2, range_m_s2)))
    )
    odometry, estimates = track(simulation, simulation.scans())
    assert codes(odometry) == {code} and error_m(simulation, odometry) < 0.01 and good(estimates) == estimates


def test_biases_that_move_as_the_imu_warms_are_followed():
    def warming(rows):
        rows[:, 1:] -= np.outer(np.expm1(-rows[:, 0] / 40), (0.04, -0.06, 0.04, 0.6, -0.5, 0.8))
        return rows

    simulation = Simulation(replace(SHORT_WALK, seconds=45))
    odometry, estimates = track(with_imu(simulation, warming), simulation.scans())
    assert codes(odometry) == {"bias_drifts"} and error_m(simulation, odometry) < 0.01 and good(estimates) == estimates


@pytest.mark.parametrize("factor", [0.3048, 0.65, 1.6])
def test_a_patch_that_looks_like_another_scale_changes_none_that_the_past_has_proved(long_walk, factor):
    """For five seconds the accelerometer feels the motion as if the cloud were in another unit."""

    def soft(rows):
        gravity = 9.80665 * simulation.truth(rows[:, 0])[:, 2, :3]
        is_rough = (rows[:, :1] > 18) & (rows[:, :1] < 23)
        rows[:, 4:] += is_rough * (factor - 1) * (rows[:, 4:] - gravity)
        return rows

    simulation, scans = long_walk
    odometry, _ = track(with_imu(simulation, soft), scans[:280])
    calibration = pipeline_of(odometry).summary().calibration
    assert calibration.cloud_scales == ((1, 1, 1),) and calibration.units == ImuUnits()


def test_only_an_axis_that_was_put_to_the_test_is_proved():
    old = Calibration.of(np.eye(4)[None], (False,), (False,))
    turned_about_z = np.array([False, False, True, False, False, False])
    flipped = [replace(old, units=ImuUnits(gyro_scale=scale)) for scale in ((-1, 1, 1), (1, 1, -1))]
    assert [contradicts(turned_about_z, old, new) for new in flipped] == [False, True]
    in_feet = old.with_cloud_scale(0, (0.3048,) * 3)
    assert not contradicts(turned_about_z, old, in_feet) and contradicts(np.roll(turned_about_z, 1), old, in_feet)
