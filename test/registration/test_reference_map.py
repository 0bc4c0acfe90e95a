import numpy as np
import pytest
from splines import assert_close, central_differences

from slict2_ros.common.geometry import from_seven, inverse, transform_points
from slict2_ros.common.work import at_once
from slict2_ros.core.maps.interface import SURFEL, transform_surfels
from slict2_ros.registration.reference_map import ReferenceMap, rigid_system, stepped
from slict2_ros.registration.search import search


def walls(seed, count=14):
    """Surfels on a floor, and on walls at random places and headings."""
    rng = np.random.default_rng(seed)
    x, y = (each.ravel() for each in np.meshgrid(*[np.arange(-12, 12, 0.4)] * 2))
    positions, normals = [np.column_stack((x, y, 0 * x))], [np.tile((0.0, 0.0, 1.0), (len(x), 1))]
    along, up = (each.ravel() for each in np.meshgrid(np.arange(-2, 2, 0.2), np.arange(0.3, 2.5, 0.2)))
    for east, north, yaw in rng.uniform((-10, -10, 0), (10, 10, np.pi), (count, 3)):
        positions.append(np.column_stack((east + along * np.cos(yaw), north + along * np.sin(yaw), up)))
        normals.append(np.tile((-np.sin(yaw), np.cos(yaw), 0.0), (len(up), 1)))
    surfels = np.zeros(sum(map(len, positions)), SURFEL)
    surfels["position"], surfels["normal"], surfels["sigma"] = np.vstack(positions), np.vstack(normals), 0.01
    return surfels


def test_the_rigid_system_is_that_of_the_weighted_residuals():
    surfels, pivot = walls(0), np.array([1.0, 2.0, 0.5])
    points = surfels["position"][::7] + np.random.default_rng(1).normal(0, 0.02, surfels["position"][::7].shape)
    points[:5] += 100  # These are off the map.
    planes = ReferenceMap(surfels, has_sides=True).associate(points, 0.0)

    def residuals(step):
        return (planes[:, :3] * transform_points(stepped(np.eye(4), step, pivot), points)).sum(axis=1) + planes[:, 3]

    jacobian, now, variance = central_differences(residuals, 6), residuals(np.zeros(6)), 0.01**2
    spread = variance + 0.05**2
    weights = (5 * spread / (5 * spread + now**2)) ** 2 / spread
    information, gradient, fit = rigid_system(points, planes, pivot, 0.05)
    assert_close(information, jacobian.T * weights @ jacobian)
    assert_close(gradient, jacobian.T @ (weights * now))
    assert fit[:2] == (len(points) - 5, np.sum(now[5:] ** 2 < 4 * variance))


def test_points_and_planes_that_do_not_pair_up_never_reach_the_kernel():
    with pytest.raises(ValueError, match="do not go with"):
        rigid_system(np.zeros((9, 3)), np.zeros((4, 5)), np.zeros(3), 0.0)


def places_in(surfels, part):
    found = at_once(search(ReferenceMap(surfels, has_sides=True), np.random.default_rng(0).permutation(part), None, 14))
    return [pose for _, pose in found]


def test_a_part_of_a_map_is_found_in_it_and_in_its_twin_and_not_in_another():
    T_map_part, T_twin_map, whole = (
        from_seven((2, -3, 0.7, 0, 0, 0.8, 0.6)),
        from_seven((30, 0, 0, 0, 0, 0, 1)),
        walls(0),
    )
    part = transform_surfels(inverse(T_map_part), whole[np.abs(whole["position"] - T_map_part[:3, 3]).max(axis=1) < 9])
    np.testing.assert_allclose(places_in(whole, part), [T_map_part], atol=0.01)
    found = sorted(
        places_in(np.concatenate((whole, transform_surfels(T_twin_map, whole))), part), key=lambda pose: pose[0, 3]
    )
    np.testing.assert_allclose(found, [T_map_part, T_twin_map @ T_map_part], atol=0.01)
    assert not places_in(walls(1), part)
