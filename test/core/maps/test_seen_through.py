import numpy as np

from slict2_ros.common.geometry import from_seven
from slict2_ros.core.maps.seen_through import seen_through, view_of

T_SAVED_OWN = from_seven((100, -50, 3, 0, 0, 0.6, 0.8))


def test_a_place_in_the_open_is_seen_through_and_one_on_or_behind_a_wall_is_not():
    rng, views = np.random.default_rng(0), []
    for _ in range(12):
        rays = rng.normal(size=(9000, 3))
        rays /= np.abs(rays / (4, 3, 1.5)).max(axis=1, keepdims=True)
        views.append(view_of(np.hstack((rays, rays)), T_SAVED_OWN))
    own = np.array(
        [(2, 0, 0), (-2, 0.01, 0), (0, 0, 1.0), (4, 1, 0), (3, 0, -1.5), (5, 0, 0), (300, 0, 0), (np.nan, 0, 0)]
    )
    normals = (
        np.array([(-1, 0, 0), (1, 0, 0), (0, 0, -1), (-1, 0, 0), (0, 0, 1), *[(-1, 0, 0)] * 3]) @ T_SAVED_OWN[:3, :3].T
    )
    positions = own @ T_SAVED_OWN[:3, :3].T + T_SAVED_OWN[:3, 3]
    gone = seen_through([np.concatenate(views)], positions, normals, np.full(len(own), 0.01))
    assert gone.tolist() == [True] * 3 + [False] * 5
    assert seen_through([np.concatenate(views)], positions, normals, np.zeros(len(own)))[:4].tolist() == [True] * 3 + [
        False
    ]
