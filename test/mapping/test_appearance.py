import numpy as np
import pytest
from surfels import box

from slict2_ros.common.geometry import inverse, pose_from
from slict2_ros.core.maps.interface import joined, transform_surfels
from slict2_ros.mapping.appearance import likely_yaws, likeness, signature_of
from slict2_ros.mapping.returns import retraced_share


def test_a_place_looks_the_same_from_anywhere_and_shows_its_heading():
    def yard(layout, seed):
        places, rng = np.random.default_rng(layout), np.random.default_rng(seed)
        huts = [
            box(rng, places.uniform(-15, 15, 3) * (1, 1, 0), (*places.uniform(1, 5, 2), 2), facing=1) for _ in range(14)
        ]
        turns = [pose_from((0, 0, 0), (0, 0, places.normal(), 1)) for _ in huts]
        return rng.permutation(joined(map(transform_surfels, turns, huts)))

    T_old_new = pose_from((7, -4, 1), (0, 0, np.sin(2.0), np.cos(2.0)))
    new = signature_of(transform_surfels(inverse(T_old_new), yard(0, 99)))
    by_yaw = np.array([likeness(new, signature_of(yard(layout, layout))) for layout in range(6)])
    assert by_yaw[0].max() > 2 * by_yaw[1:].max()
    assert np.abs(likely_yaws(by_yaw[0]) - 4.0).min() < 0.03 and len(likely_yaws(by_yaw[0])) < 20


@pytest.mark.parametrize(
    ("corners", "expected"),
    [
        ([(0, 0, 0), (900, 0, 0)], False),
        ([(0, 0, 0), (2, 0, 0), (0, 0, 0), (2, 0, 0)], False),
        ([(0, 0, 0), (20, 0, 0), (20, 20, 0), (0, 20, 0), (0, 0, 4)], False),
        ([(0, 0, 0), (20, 0, 0), (20, 20, 0), (0, 20, 0), (0, 1, 0)], True),
        ([(0, 0, 0), (900, 0, 0), (900, 900, 0), (15, 0, 3)], True),
        ([(0, 0, 0), (0, 0, 0)], False),
    ],
    ids=["straight", "pacing", "a storey higher", "round", "round with drift", "at rest"],
)
def test_whether_a_path_comes_back(corners, expected):
    assert (retraced_share(np.concatenate(np.linspace(corners[:-1], corners[1:], 500, axis=1))) > 0) == expected
