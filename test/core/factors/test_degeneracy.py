import numpy as np

from slict2_ros.core.factors.degeneracy import discount_weak_directions


def test_noisy_normals_do_not_constrain_the_position_along_a_corridor():
    rng = np.random.default_rng(0)
    normals = np.eye(3)[rng.integers(1, 3, 3000)] + rng.normal(0, 0.05, (3000, 3))
    deskewed, planes = rng.normal(0, 5, (3000, 6)), np.column_stack((normals, np.zeros(3000), np.full(3000, 4e-4)))
    residuals = (normals * deskewed[:, :3]).sum(axis=1)
    (axis,) = discount_weak_directions(deskewed, planes).degenerate_directions()
    assert abs(axis[0]) > 0.999 and np.abs(planes[:, :3] @ axis).max() < 1e-9
    np.testing.assert_allclose((planes[:, :3] * deskewed[:, :3]).sum(axis=1) + planes[:, 3], residuals, atol=1e-9)


def test_points_on_and_off_the_planes_that_face_each_axis_are_counted():
    facing = np.repeat((0, 1, 2), (100, 500, 2000))
    off_m = np.zeros(len(facing))
    off_m[:30], off_m[30:40], off_m[100:150] = (
        0.5,
        0.07,
        -0.3,
    )  # At 7 cm a point is neither on its plane nor beyond its gate.
    planes = np.column_stack((np.eye(3)[facing], off_m, np.full(len(facing), 4e-4)))
    spread = discount_weak_directions(np.zeros((len(facing), 6)), planes)
    assert (spread.support, spread.dissent) == ((60, 450, 2000), (30, 50, 0))
