"""A base that speeds up and slows down along a straight line, and whose way the lidar knows to 3 mm."""

import numpy as np
import pytest
from splines import central_differences

from slict2_ros.core.inputs import wheel_model
from slict2_ros.core.inputs.wheel_model import ERRORS, UNLEARNT, Stretch
from slict2_ros.core.inputs.wheels import WheelReadings

TIMES_S = np.arange(0, 42, 0.02)


def speed(t):
    return 1.2 + 0.5 * np.sin(t)


def readings_of(speeds):
    return WheelReadings(np.column_stack((TIMES_S, speeds, np.zeros((len(TIMES_S), 3)))), np.eye(4))


def models(speeds, direction=(1.0, 0.0, 0.0)):
    """After each second."""
    ends_s, found = np.arange(1.0, 41.0), [UNLEARNT]
    ways_m = np.outer(1.2 * ends_s - 0.5 * np.cos(ends_s), direction) + np.random.default_rng(0).normal(
        0, 0.003, (40, 3)
    )
    for from_s, way_m, change in zip(ends_s, np.diff(ways_m, axis=0), np.diff(speed(ends_s)), strict=False):
        stretch = Stretch(from_s, from_s + 1, way_m, 0.0, np.multiply(change, direction))
        found.append(found[-1].after(stretch, readings_of(speeds)))
    return found


def test_the_jacobian_matches_central_differences():
    """Of the base's velocity, as `corrected` and `axle` give it, for a reading that changes with time."""
    reading, acceleration, turn_rad_s = np.array([1.3, -0.4, 0.0]), np.array([0.5, 0.2, -0.1]), 0.7

    def velocity(errors):
        model = UNLEARNT._replace(errors=errors)
        at_axle = model.corrected((reading + model.delay_s * acceleration)[None])[0]
        return at_axle - np.cross((0, 0, turn_rad_s), model.axle(np.eye(4))[:3, 3])

    analytic = wheel_model._jacobian(reading, turn_rad_s, acceleration)
    np.testing.assert_allclose(analytic, central_differences(velocity, ERRORS), atol=1e-8)


def test_scale_delay_and_mounting_are_learnt():
    direction = np.array([np.sqrt(1 - 0.02**2 - 0.01**2), 0.02, -0.01])
    model = models(1.07 * speed(TIMES_S - 0.12), direction)[-1]
    assert model.scale == pytest.approx(1.07, abs=0.001) and model.delay_s == pytest.approx(0.12, abs=0.006)
    np.testing.assert_allclose(model.corrected(np.array([[1.07, 0.0, 0.0]]))[0], direction, atol=0.002)
    assert model.is_proven and not UNLEARNT.is_proven


def test_a_slip_teaches_nothing_even_where_it_only_just_reaches_into_a_stretch():
    clean, slipping = (models(speed(TIMES_S) + extra * ((TIMES_S > 9.97) & (TIMES_S < 12.03))) for extra in (0.0, 1.0))
    assert slipping[14].scale == pytest.approx(clean[14].scale, abs=0.001)
    assert not any(each.is_faulty for each in slipping)


@pytest.mark.parametrize("factor", [-1.0, 0.0, 3.6])
def test_a_lasting_fault_is_found_with_its_ratio_and_is_forgiven_once_it_has_gone(factor):
    found = models(speed(TIMES_S) * np.where(TIMES_S < 20, factor, 1.0))
    assert not found[4].is_faulty and found[5].is_faulty and found[15].ratio == pytest.approx(factor, abs=0.05)
    assert not found[-1].is_faulty and found[-1].scale == pytest.approx(1.0, abs=0.002)


def test_a_stretch_that_the_readings_do_not_cover_changes_nothing():
    rows = readings_of(speed(TIMES_S)).rows
    stretch = Stretch(10.0, 11.0, np.array([1.0, 0, 0]), 0.0, np.zeros(3))
    for kept in (TIMES_S < 10.9, TIMES_S > 10.1, np.abs(TIMES_S - 10.5) > 0.2):
        assert UNLEARNT.after(stretch, WheelReadings(rows[kept], np.eye(4))) is UNLEARNT
