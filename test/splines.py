"""What the tests of the spline and of the factors share."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from slict2_ros.core.trajectory import spline

KNOT_S, TIME_S = 0.01, 0.0037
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
