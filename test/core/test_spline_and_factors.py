"""Every analytic Jacobian against central differences, and each kernel against a plain numpy twin."""

import numpy as np
import pytest
from scipy.interpolate import BSpline
from scipy.spatial.transform import Rotation

from slict2_ros.common.geometry import from_seven
from slict2_ros.core.factors.excitation import StandIns
from slict2_ros.core.factors.inertial import imu_rows, smoothness_rows
from slict2_ros.core.factors.lidar import build_lidar_blocks, deskew, pose_rows
from slict2_ros.core.inputs.cloud import Cloud
from slict2_ros.core.kernels import so3
from slict2_ros.core.solver.normal_equations import NormalEquations
from slict2_ros.core.trajectory import imu, spline

KNOT_S, TIME_S = 0.01, 0.0037
EXTRINSIC = from_seven((0.1, -0.2, 0.3, 0.2, 0.4, -0.1, 0.8))
orders = pytest.mark.parametrize("order", [4, 5, 6])


def random_spline(order, points=None, turn=0.1, first=None):
    rng, curve = np.random.default_rng(order), spline.Spline(order, KNOT_S, 0.0)
    curve.control = np.empty((points or order, 3, 4))
    rotation = Rotation.from_rotvec((1.0, -2.0, 0.5)) if first is None else first
    position = np.array([3.0, -2.0, 1.0])
    for point in curve.control:
        point[:, :3], point[:, 3] = rotation.as_matrix(), position
        rotation, position = (
            rotation * Rotation.from_rotvec(turn * rng.normal(1, 0.3, 3)),
            position + turn * rng.normal(1, 0.1, 3),
        )
    return curve


def moved(control, step):
    control = control.copy()
    spline.retract(control, np.ascontiguousarray(step[: 6 * len(control)]))
    return control


def central_differences(function, size, h=1e-6):
    return np.column_stack([(function(h * unit) - function(-h * unit)) / (2 * h) for unit in np.eye(size)])


def assert_close(analytic, numeric):
    np.testing.assert_allclose(analytic, numeric, atol=1e-6 * np.abs(numeric).max())


def turn_between(after, before):
    return Rotation.from_matrix(np.array(after) @ np.array(before).T).as_rotvec()


@pytest.mark.parametrize("angle", [0.0, 1e-9, 1e-3, 0.3, 2.0, 3.1])
def test_exp_log_and_the_right_jacobian_hold_at_every_angle(angle):
    vector = angle * np.array([0.6, -0.48, 0.64])
    rotation, jacobian = np.array(so3.exp(tuple(vector))), np.array(so3.right_jacobian(tuple(vector)))
    np.testing.assert_allclose(rotation, Rotation.from_rotvec(vector).as_matrix(), atol=1e-12)
    np.testing.assert_allclose(so3.log(so3.exp(tuple(vector))), vector, atol=1e-9)
    assert_close(
        jacobian, central_differences(lambda d: rotation.T @ turn_between(so3.exp(tuple(vector + d)), rotation), 3)
    )
    np.testing.assert_allclose(jacobian @ so3.right_jacobian_inverse(tuple(vector)), np.eye(3), atol=1e-9)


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


@orders
def test_the_gyro_accelerometer_bias_and_gravity_jacobians(order):
    curve, rng = random_spline(order), np.random.default_rng(0)
    border, sample, rows = rng.normal(0, 0.2, 8), rng.normal(0, 2, imu.COLUMNS), np.empty((6, 6 * order + 9))
    imu_rows(curve.control, curve.blending, KNOT_S, TIME_S, border, sample, rows)
    to_world = np.kron(np.eye(2), curve.at(TIME_S)[0])

    def papers_residuals(step):
        rotation, _, omega, _, acceleration = map(
            np.array, spline.evaluate(moved(curve.control, step), curve.blending, KNOT_S, TIME_S)
        )
        gyro_bias, accel_bias, tilt = np.split(border + step[-8:], [3, 6])
        gravity = np.array([*tilt, np.sqrt(9.80665**2 - tilt @ tilt)])
        return to_world @ np.concatenate(
            (omega + gyro_bias - sample[1:4], rotation.T @ (acceleration + gravity) + accel_bias - sample[4:7])
        )

    assert_close(rows[:, -1], papers_residuals(np.zeros(6 * order + 8)))
    numeric = central_differences(papers_residuals, 6 * order + 8)
    assert_close(rows[:3, :-1], numeric[:3])
    assert_close(rows[3:, :-1], numeric[3:])


@orders
def test_the_smoothness_jacobian(order):
    def rows_at(step):
        rows = np.empty((6, 6 * order + 1))
        smoothness_rows(moved(random_spline(order).control, step), order - 1, order, rows)
        return rows

    assert_close(
        rows_at(np.zeros(6 * order))[:, :-1], central_differences(lambda step: rows_at(step)[:, -1], 6 * order)
    )


def exact_point(curve, control, states, time_s, point):
    rotation, position = map(np.array, spline.evaluate(control, curve.blending, KNOT_S, time_s + states[0])[:2])
    return (
        rotation @ (Rotation.from_rotvec(states[1:4]).apply(EXTRINSIC[:3, :3] @ point) + EXTRINSIC[:3, 3] + states[4:])
        + position
    )


@orders
def test_the_lidar_jacobian_with_time_offset_and_extrinsic(order):
    curve, point, states = (
        random_spline(order),
        np.array([5.0, -3.0, 2.0]),
        np.array([0.001, 0.02, -0.03, 0.04, 0.01, 0.02, -0.01]),
    )
    rows = np.empty((12, 6 * order + 8))
    pivot = pose_rows(curve.control, curve.blending, KNOT_S, TIME_S + states[0], EXTRINSIC, states, rows)
    lever = exact_point(curve, curve.control, states, TIME_S, point) - pivot
    numeric = central_differences(
        lambda step: exact_point(curve, moved(curve.control, step), states + step[-7:], TIME_S, point),
        6 * order + 7,
        1e-7,
    )
    assert_close((rows[3:6] - np.array(so3.hat(tuple(lever))) @ rows[:3])[:, :-1], numeric)


def sliced_cloud(spread):
    """120 points in six slices, at their middles or spread over them."""
    points, middles_s = (
        np.random.default_rng(1).normal(0, 5, (120, 3)).astype(np.float32),
        (np.arange(120) // 20 + 0.5) * 0.005,
    )
    late_s = spread * (np.arange(120) % 20 - 9.5) * 0.005 / 20
    return (
        Cloud(0, 0.0, 0.03, np.column_stack((points, late_s)).astype(np.float32), np.arange(0, 121, 20)),
        middles_s + late_s,
        points,
    )


def test_deskewing_by_slices_is_within_two_millimetres_of_exact():
    curve, states, (cloud, times_s, points) = random_spline(4, 6, turn=0.005), np.zeros(7), sliced_cloud(1.0)
    exact = [exact_point(curve, curve.control, states, *each) for each in zip(times_s, points, strict=True)]
    np.testing.assert_allclose(deskew(curve, cloud, EXTRINSIC, states)[:, :3], exact, atol=2e-3)


def test_summing_by_slices_gives_what_a_factor_for_each_point_gives():
    curve, states, (cloud, times_s, points) = random_spline(4, 6, turn=0.005), np.zeros(7), sliced_cloud(0.0)
    placed = deskew(curve, cloud, EXTRINSIC, states)
    normals = Rotation.random(120, 2).as_matrix()[:, 0]
    residuals, variance = normals @ (0.01, 0.02, -0.015), 0.02**2
    planes = np.column_stack((normals, residuals - (normals * placed[:, :3]).sum(1), np.full(120, variance)))
    system = NormalEquations.zeros(6, 4, 7)
    system.add(
        build_lidar_blocks(curve, cloud, EXTRINSIC, states, 0, (placed, planes, np.zeros((3, 4))), StandIns())[0]
    )

    def exact(step):
        control = moved(curve.control, step)
        return np.array(
            [
                normal @ exact_point(curve, control, states, *each)
                for normal, *each in zip(normals, times_s, points, strict=True)
            ]
        )

    jacobian, weights = (
        central_differences(exact, 36),
        1.5 * (5 * variance / (5 * variance + residuals**2)) ** 2 / variance,
    )
    hessian, gradient = jacobian.T * weights @ jacobian, jacobian.T @ (weights * residuals)
    for k in range(24):
        np.testing.assert_allclose(system.band[: 36 - k, k], hessian.diagonal(k), atol=1e-5 * hessian.max())
    np.testing.assert_allclose(system.edge[-1], gradient, atol=1e-5 * np.abs(gradient).max())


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
