"""Every analytic Jacobian against central differences, and each kernel against a plain numpy twin."""

import numpy as np
from scipy.spatial.transform import Rotation
from splines import KNOT_S, TIME_S, assert_close, central_differences, moved, orders, random_spline

from slict2_ros.common.geometry import from_seven
from slict2_ros.core.factors.excitation import SmoothedMotion
from slict2_ros.core.factors.inertial import imu_rows, smoothness_rows
from slict2_ros.core.factors.lidar import build_lidar_blocks, deskew, pose_rows
from slict2_ros.core.inputs.cloud import Cloud
from slict2_ros.core.kernels import so3
from slict2_ros.core.solver.normal_equations import NormalEquations
from slict2_ros.core.trajectory import imu, spline
from slict2_ros.core.trajectory.uncertainty import PoseUncertainty, fill_by_extrinsic

EXTRINSIC = from_seven((0.1, -0.2, 0.3, 0.2, 0.4, -0.1, 0.8))


@orders
def test_the_gyro_accelerometer_bias_and_gravity_jacobians(order):
    curve, rng = random_spline(order), np.random.default_rng(0)
    global_states, sample, rows = rng.normal(0, 0.2, 8), rng.normal(0, 2, imu.COLUMNS), np.empty((6, 6 * order + 9))
    imu_rows(curve.control, curve.blending, KNOT_S, TIME_S, global_states, sample, rows)
    to_world = np.kron(np.eye(2), curve.at(TIME_S)[0])

    def papers_residuals(step):
        rotation, _, omega, _, acceleration = map(
            np.array, spline.evaluate(moved(curve.control, step), curve.blending, KNOT_S, TIME_S)
        )
        gyro_bias, accel_bias, tilt = np.split(global_states + step[-8:], [3, 6])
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
    deskewed = deskew(curve, cloud, EXTRINSIC, states)
    normals = Rotation.random(120, 2).as_matrix()[:, 0]
    residuals, variance = normals @ (0.01, 0.02, -0.015), 0.02**2
    planes = np.column_stack(
        (normals, residuals - (normals * deskewed[:, :3]).sum(1), np.full(120, variance), np.zeros((120, 2)))
    )
    system = NormalEquations.zeros(6, 4, 7)
    system.add(
        build_lidar_blocks(
            curve, cloud, EXTRINSIC, states, 0, (deskewed, planes), PoseUncertainty.of_position(0.0), SmoothedMotion()
        )[0]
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


def test_the_change_of_pose_that_stands_in_for_a_change_of_extrinsic():
    curve, point, rows = random_spline(4), np.array([5.0, -3.0, 2.0]), np.zeros((6, 6))
    rotation, position = curve.at(TIME_S)[:2]
    fill_by_extrinsic(rotation, EXTRINSIC, rows, 0)
    lever = exact_point(curve, curve.control, np.zeros(7), TIME_S, point) - position
    numeric = central_differences(lambda step: exact_point(curve, curve.control, np.r_[0, step], TIME_S, point), 6)
    assert_close(rows[:3] - np.array(so3.hat(tuple(lever))) @ rows[3:], numeric)
