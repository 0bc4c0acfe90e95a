import numpy as np

from slict2_ros.core.maps.seen_through import seen_through, view_of

ORIGIN = np.array((100, -50, 3))


def test_a_place_in_the_open_is_gone_one_on_a_wall_is_not_and_one_behind_it_is_not_judged():
    rays = np.random.default_rng(0).normal(size=(12, 9000, 3))
    rays /= np.abs(rays / (4, 3, 1.5)).max(axis=2, keepdims=True)
    views = np.concatenate([view_of(np.hstack((each + ORIGIN, each))) for each in rays])
    own = np.array(
        [(2, 0, 0), (-2, 0.01, 0), (0, 0, 1.0), (4, 1, 0), (0, 1, -1.5), (5, 0, 0), (300, 0, 0), (np.nan, 0, 0)]
    )
    normals = np.array([(-1, 0, 0), (1, 0, 0), (0, 0, -1), (-1, 0, 0), (0, 0, 1), *[(-1, 0, 0)] * 3])
    for sigma_m in (0.01, 0.0):
        is_gone, is_judged = seen_through(views, own + ORIGIN, normals, np.full(len(own), sigma_m))
        assert is_gone.tolist() == [True] * 3 + [False] * 5 and is_judged.tolist() == [True] * 5 + [False] * 3
    assert not np.any(seen_through(views[:0], own, normals, np.zeros(len(own))))
