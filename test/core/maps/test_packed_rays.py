import numpy as np
import pytest

from slict2_ros.common.geometry import pose_from, transform_points
from slict2_ros.core.maps.packed_rays import packed, unpacked


@pytest.mark.parametrize("range_m", [0.2, 10.0, 300.0])
def test_points_come_back_within_a_step_in_the_frame_that_is_wanted(range_m):
    rays = np.random.default_rng(0).uniform(-range_m, range_m, (500, 3))
    deskewed = np.hstack((rays + np.array((40.0, -7.0, 2.0)), rays))
    T_b_c, T_a_b = pose_from((1e5, 2, 3), (0.1, 0.2, 0.3, 1)), pose_from((-5, 0, 1), (0.5, 0, -0.2, 1))
    origin, step_m, steps = packed(deskewed, T_b_c)
    back, T_a_c = unpacked(origin, step_m, steps, T_a_b), T_a_b @ T_b_c
    assert step_m < max(range_m, 1) / 15_000
    np.testing.assert_allclose(back[:, :3], transform_points(T_a_c, deskewed[:, :3]), rtol=0, atol=step_m)
    np.testing.assert_allclose(back[:, 3:], rays @ T_a_c[:3, :3].T, rtol=0, atol=step_m)


def test_wrong_shapes_never_reach_a_kernel():
    for deskewed in (np.empty((0, 6)), np.ones((4, 3))):
        with pytest.raises(ValueError, match="cannot pack"):
            packed(deskewed, np.eye(4))
    with pytest.raises(ValueError, match="cannot unpack"):
        unpacked(np.zeros(3), 0.01, np.ones((4, 2)), np.eye(4))
