import numpy as np
import pytest
from scipy.interpolate import BSpline
from scipy.spatial.transform import Rotation
from splines import KNOT_S, TIME_S, assert_close, central_differences, moved, orders, random_spline, turn_between

from slict2_ros.core.kernels import so3
from slict2_ros.core.trajectory import imu, spline


@orders
def test_the_position_and_its_rates_are_scipys_b_spline(order):
    curve = random_spline(order, 9)
    twin = BSpline((np.arange(9 + order) - order + 1) * KNOT_S, curve.control[:, :, 3], order - 1)
    for time_s in (0.0, 0.0137, 0.0399):
        _, position, _, velocity, acceleration = curve.at(time_s)
        for derivative, value in enumerate((position, velocity, acceleration)):
            np.testing.assert_allclose(value, twin(time_s, derivative), atol=1e-7)


@orders
def test_the_rate_of_turn_is_the_rotations_derivative(order):
    curve = random_spline(order)
    rotation, _, omega, _, _ = curve.at(TIME_S)
    assert_close(
        np.array(rotation) @ omega, turn_between(curve.at(TIME_S + 1e-7)[0], curve.at(TIME_S - 1e-7)[0]) / 2e-7
    )


@orders
@pytest.mark.parametrize("first", [None, Rotation.from_rotvec((np.pi, 0, 0))])
def test_the_states_jacobian(order, first):
    curve, rows = random_spline(order, first=first), np.zeros((12, 6 * order))
    spline.state_jacobian(curve.control, curve.blending, KNOT_S, TIME_S, rows)
    rotation = np.array(curve.at(TIME_S)[0])

    def state(step):
        turned, position, omega, velocity, _ = spline.evaluate(
            moved(curve.control, step), curve.blending, KNOT_S, TIME_S
        )
        return np.concatenate((position, turn_between(turned, rotation), velocity, rotation @ omega))

    assert_close(rows, central_differences(state, 6 * order))


@pytest.mark.parametrize("time_s", [np.nan, np.inf, -1e30, 1e30])
def test_no_time_reads_outside_the_spline(time_s):
    curve = random_spline(4, 9)
    assert 0 <= spline.locate(curve.control, curve.blending, KNOT_S, time_s)[0] <= 5


def test_propagation_follows_a_circle_both_ways():
    times_s = np.arange(0, 1.01, 0.005)
    samples = np.column_stack((times_s, np.tile((0, 0, 1.0, 0, 2.0, 9.80665, 0, 0), (len(times_s), 1))))
    start = (so3.IDENTITY, so3.ZERO, (2.0, 0.0, 0.0))
    end = imu.integrate(samples, np.zeros(8), start, 0.0, 1.0)
    np.testing.assert_allclose(end[1], (2 * np.sin(1), 2 - 2 * np.cos(1), 0), atol=1e-4)
    np.testing.assert_allclose(imu.integrate(samples, np.zeros(8), end, 1.0, 0.0)[1], 0, atol=1e-6)
