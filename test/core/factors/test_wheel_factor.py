import numpy as np
from splines import KNOT_S, TIME_S, assert_close, central_differences, moved, orders, random_spline

from slict2_ros.common.geometry import from_seven
from slict2_ros.core.factors.wheels import WheelFactors, base_velocities, build_wheel_blocks, wheel_rows

T_IMU_BASE = from_seven((-0.4, 0.1, -0.6, 0.1, -0.2, 0.3, 0.9))
MEASUREMENT = np.array([TIME_S, 1.5, 0.1, -0.2, 0.02, 0.05, 0.03])


def rows_at(curve, control, time_s=TIME_S):
    rows = np.full((6, 6 * curve.order + 1), np.nan)
    wheel_rows(control, curve.blending, KNOT_S, time_s, T_IMU_BASE, MEASUREMENT, rows)
    return rows


@orders
def test_the_jacobian_matches_central_differences(order):
    curve = random_spline(order)
    numeric = central_differences(lambda step: rows_at(curve, moved(curve.control, step))[:, -1], 6 * order)
    assert_close(rows_at(curve, curve.control)[:, :-1], numeric)


def test_the_velocity_is_that_of_the_bases_own_place_along_its_own_axes():
    curve = random_spline(4)
    before, now, after = (curve.pose(TIME_S + step_s) @ T_IMU_BASE for step_s in (-1e-6, 0, 1e-6))
    expected = (after - before)[:3, 3] / 2e-6 @ now[:3, :3]
    assert_close(base_velocities(curve, T_IMU_BASE, np.array([TIME_S]))[0], expected)
    assert_close(rows_at(curve, curve.control)[:3, -1], expected - MEASUREMENT[1:4])


def test_a_block_is_the_weighted_product_of_its_rows_in_its_own_segment():
    curve, later = random_spline(4, points=7), MEASUREMENT + 2 * KNOT_S * np.eye(7)[0]
    blocks = build_wheel_blocks(curve, WheelFactors(np.array([MEASUREMENT, later]), T_IMU_BASE))
    weighted = rows_at(curve, curve.control, later[0])[:3] / MEASUREMENT[4:, None]
    assert blocks.segments.tolist() == [0, 2]
    assert_close(blocks.products[1, :-1], (weighted.T @ weighted)[:-1])
