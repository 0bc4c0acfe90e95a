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
