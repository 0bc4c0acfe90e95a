import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from splines import assert_close, central_differences, turn_between

from slict2_ros.core.kernels import so3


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
