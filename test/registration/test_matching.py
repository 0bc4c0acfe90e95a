import numpy as np
import pytest
from surfels import box

from slict2_ros.common.geometry import inverse, pose_from
from slict2_ros.common.work import at_once
from slict2_ros.core.maps.interface import SURFEL, joined, transform_surfels
from slict2_ros.registration.matching import other_faces, registered
from slict2_ros.registration.reference_map import ReferenceMap

T_OLD_NEW = pose_from((1.0, -0.5, 0.1), (0.002, -0.003, 0.3, 0.95))


def room(rng):
    return box(rng, (0, 0, 0), (12, 8, 3))


def tunnel(rng):
    return box(rng, (0, 0, 0), (40, 5, 3), axes=(1, 2))


def tower(rng):
    """Round, so that nothing holds the heading."""
    wall, angles = np.zeros(2000, SURFEL), rng.uniform(0, 2 * np.pi, 2000)
    wall["normal"][:, :2], wall["sigma"] = -np.column_stack((np.cos(angles), np.sin(angles))), 0.015
    wall["position"] = -6 * wall["normal"] + np.outer(rng.uniform(-1.5, 1.5, 2000), (0, 0, 1))
    return joined([wall, box(rng, (0, 0, 0), (8, 8, 3), axes=(2,))])


def match_of(old, new, off_m=0.25):
    rng = np.random.default_rng(0)
    reference, own = (
        ReferenceMap(old(rng), has_sides=True),
        rng.permutation(transform_surfels(inverse(T_OLD_NEW), new(rng))),
    )
    return at_once(registered(reference, own, pose_from((off_m, -off_m, 0), (0, 0, 0.005, 1)) @ T_OLD_NEW, 0.3))


def test_a_room_is_registered_within_its_covariance():
    match = match_of(room, room)
    error_m = np.abs(match.T_old_new - T_OLD_NEW)[:3, 3]
    assert (error_m < 3 * np.sqrt(match.covariance.diagonal()[:3])).all() and match.covariance.trace() < 0.01**2


@pytest.mark.parametrize("place", [tunnel, tower])
def test_a_perfect_overlap_is_not_firm_if_it_could_slide_or_turn(place):
    assert not match_of(place, place).is_firm


def test_a_match_in_a_tunnel_says_nothing_of_its_length():
    sigmas_m = np.sqrt(match_of(tunnel, tunnel).covariance.diagonal()[:3])
    assert sigmas_m[0] > 1 and sigmas_m[1:].max() < 0.1


def test_long_walls_do_not_outvote_the_few_that_hold_the_length():
    def with_cupboards_at(places):
        return lambda rng: joined([tunnel(rng), *(box(rng, (x, 1.5, 0), (1, 2, 3), (0,), 1) for x in places)])

    old = with_cupboards_at([-15, -9, -3, 3, 9, 15])
    assert match_of(old, old, 0.1).is_firm
    assert match_of(old, with_cupboards_at([-15, -9.2, -2.7, 3.3, 8.7, 15]), 0.1) is None


def test_the_two_sides_of_a_wall_are_not_one_surface():
    assert match_of(room, lambda rng: box(rng, (0, 0, 0), (12.02, 8.02, 3.02), facing=1), 0.0) is None


@pytest.mark.parametrize(
    ("ahead_m", "turn", "has_sides", "expected"),
    [(-0.15, -1, True, True), (0.15, -1, True, False), (-0.15, 1, True, False), (-0.15, -1, False, False)],
    ids=["its back", "a board before it", "a wall behind it", "no sides"],
)
def test_only_what_faces_away_from_just_behind_a_wall_is_its_other_face(ahead_m, turn, has_sides, expected):
    walls = box(np.random.default_rng(0), (0, 0, 0), (12, 8, 3), axes=(0,))
    new = walls.copy()
    new["position"] += ahead_m * walls["normal"]
    new["normal"] *= turn
    found = other_faces(ReferenceMap(walls, has_sides), transform_surfels(inverse(T_OLD_NEW), new), T_OLD_NEW)
    assert len(found) > 100 and (found == expected).all()
