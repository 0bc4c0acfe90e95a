import numpy as np

from slict2_ros.core.factors.degeneracy import discount_weak_directions


def test_noisy_normals_do_not_constrain_the_position_along_a_corridor():
    rng = np.random.default_rng(0)
    normals = np.eye(3)[rng.integers(1, 3, 3000)] + rng.normal(0, 0.05, (3000, 3))
    deskewed, planes = (
        rng.normal(0, 5, (3000, 6)),
        np.column_stack((normals, np.zeros(3000), np.tile((4e-4, 0, 0.05**2), (3000, 1)))),
    )
    residuals = (normals * deskewed[:, :3]).sum(axis=1)
    (axis,) = discount_weak_directions(deskewed, planes).degenerate_directions()
    assert abs(axis[0]) > 0.999 and np.abs(planes[:, :3] @ axis).max() < 1e-9
    np.testing.assert_allclose((planes[:, :3] * deskewed[:, :3]).sum(axis=1) + planes[:, 3], residuals, atol=1e-9)


def exact_planes(rays, normals):
    """Deskewed points and their planes, whose normals are good to 0.005 rad."""
    normals = normals / np.linalg.norm(normals, axis=1, keepdims=True)
    rest = np.tile((4e-4, 0, 0.005**2), (len(rays), 1))
    return np.hstack((rays, rays)), np.column_stack((normals, -(normals * rays).sum(axis=1), rest))


def test_the_slopes_of_rough_ground_hold_the_position():
    rng = np.random.default_rng(0)
    rays = np.column_stack((rng.uniform(-15, 15, (3000, 2)), np.full(3000, -1.2)))
    deskewed, planes = exact_planes(rays, np.column_stack((rng.normal(0, 0.05, (3000, 2)), np.ones(3000))))
    before = planes.copy()
    assert min(discount_weak_directions(deskewed, planes).support) > 2000
    np.testing.assert_array_equal(planes, before)


def test_the_walls_of_a_bend_do_not_hold_the_position_along_it():
    rng = np.random.default_rng(0)
    angles, side = rng.uniform(-0.15, 0.15, 3000), rng.choice((-1, 1), 3000)
    outward = np.column_stack((np.sin(angles), np.cos(angles), np.zeros(3000)))
    rays = (100 + 3 * side)[:, None] * outward - (0, 100, 0) + np.outer(rng.uniform(-1, 2, 3000), (0, 0, 1))
    normals = -side[:, None] * outward
    rays[2000:, 2], normals[2000:] = -1, (0, 0, 1)
    assert discount_weak_directions(*exact_planes(rays, normals)).support[0] == 0


def test_points_on_and_off_the_planes_that_face_each_axis_are_counted():
    facing = np.repeat((0, 1, 2), (100, 500, 2000))
    off_m = np.zeros(len(facing))
    off_m[:30], off_m[30:40], off_m[100:150] = (
        0.5,
        0.07,
        -0.3,
    )  # At 7 cm a point is neither on its plane nor beyond its gate.
    planes = np.column_stack((np.eye(3)[facing], off_m, np.tile((4e-4, 0, 0), (len(facing), 1))))
    spread = discount_weak_directions(np.zeros((len(facing), 6)), planes)
    assert (spread.support, spread.dissent) == ((60, 450, 2000), (30, 50, 0))


def test_the_slopes_are_left_out_where_enough_walls_face_the_same_way():
    rng = np.random.default_rng(0)
    rays = np.column_stack((rng.uniform(-15, 15, (3000, 2)), np.full(3000, -1.2)))
    normals = np.column_stack((rng.normal(0, 0.05, (3000, 2)), np.ones(3000)))
    normals[:90], normals[90:690] = (1, 0, 0), (0, 1, 0)
    rays[:90, 2] = 1.0
    deskewed, planes = exact_planes(rays, normals)
    spread = discount_weak_directions(deskewed, planes)
    assert spread.support[0] == 90 and np.abs(planes[690:, :3] @ spread.axes[0]).max() < 1e-9


def test_planes_across_a_tunnel_count_only_if_they_stand_out_from_its_walls():
    rng = np.random.default_rng(0)
    rays, across = rng.uniform((-40, -5, -3), (40, 5, 3), (4000, 3)), rng.integers(1, 3, 4000)
    normals = np.eye(3)[across] * rng.choice((-1, 1), (4000, 1))
    rays = np.where(normals != 0, -normals * (0, 5, 3), rays)
    # The first 50 lie on the walls, the floor and the ceiling, and the next 10 on a cabinet.
    rays[:50, 0], rays[50:60], normals[:60] = 30, rng.uniform((20, 4.5, -1), (20, 4.8, 0), (10, 3)), (-1, 0, 0)
    deskewed, planes = exact_planes(rays, normals)
    assert discount_weak_directions(deskewed, planes).support[0] == 10
    assert not planes[:50].any() and planes[50:, 4].all()
