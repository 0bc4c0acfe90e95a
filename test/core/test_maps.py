import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from slict2_ros.common.geometry import from_seven
from slict2_ros.core.factors.degeneracy import discount_weak_directions, weak_directions
from slict2_ros.core.inputs.cloud import thin
from slict2_ros.core.inputs.settings import Settings
from slict2_ros.core.kernels.threads import ThreadGovernor
from slict2_ros.core.maps import plane_fit, voxel_table
from slict2_ros.core.maps.keyframes import Keyframes
from slict2_ros.core.maps.planes import VARIANCE, principal_axes
from slict2_ros.core.maps.point_map import PointMap
from slict2_ros.core.maps.surfel_map import SurfelMap

both_maps = pytest.mark.parametrize("kind", [SurfelMap, PointMap])
NO_SLACK, ROOM = np.zeros((3, 4)), np.array([4.1, 3.1, 1.5])


def room(seed, centre=(0, 0, 0), count=4000):
    """Placed points on the inside of a box, and their true normals."""
    rng = np.random.default_rng(seed)
    rays = rng.normal(size=(count, 3))
    rays /= np.abs(rays / ROOM).max(axis=1, keepdims=True)
    normals = -np.sign(rays) * np.isclose(np.abs(rays), ROOM)
    return np.hstack((rays + centre + rng.normal(0, 0.01, rays.shape), rays)), normals


def test_a_surfel_is_the_principal_plane_of_its_points():
    rng = np.random.default_rng(0)
    points = rng.normal(0, (0.5, 0.3, 0.02), (500, 3)) @ from_seven((0, 0, 0, 1, 2, 3, 9))[:3, :3] + (1, 2, 0)
    sums, plane = np.zeros(plane_fit.SUMS_COLUMNS), np.zeros(plane_fit.PLANE_COLUMNS, np.float32)
    for point in points:
        plane_fit.add_point(sums, tuple(point), (0.0, 0.0, -5.0))
    plane_fit.fit(sums, plane)
    variances, axes = np.linalg.eigh(np.cov(points.T))
    np.testing.assert_allclose(plane[:3], points.mean(axis=0), atol=1e-6)
    np.testing.assert_allclose(plane[3:6], axes[:, 0] * np.sign(axes[2, 0]), atol=1e-5)
    assert plane[plane_fit.THICKNESS] == pytest.approx(variances[0], rel=0.1)
    np.testing.assert_allclose(principal_axes(tuple(map(tuple, np.cov(points.T))))[0], variances, rtol=1e-4)


@both_maps
@pytest.mark.parametrize("centre", [(0, 0, 0), (-9000, 20000, 300)])
def test_points_get_the_planes_of_their_walls(kind, centre):
    world = kind(Settings(map_memory_mb=50))
    for seed in range(8):
        world.insert(room(seed, centre)[0])
    placed, normals = room(9, centre)
    planes = world.associate(placed, NO_SLACK)
    found = planes[:, VARIANCE] > 0
    assert found.mean() > 0.9
    assert np.median((planes[:, :3] * normals).sum(axis=1)[found]) > 0.995
    assert np.median(np.abs((planes[:, :3] * placed[:, :3]).sum(axis=1) + planes[:, 3])[found]) < 0.015


@both_maps
def test_points_that_are_not_finite_or_out_of_reach_are_ignored(kind):
    world, placed = kind(Settings(map_memory_mb=50)), room(0)[0]
    placed[:4, 0] = np.nan, np.inf, 1e300, -1e12
    world.insert(placed)
    assert not world.associate(placed, NO_SLACK)[:4, VARIANCE].any()
    assert np.abs(np.concatenate(list(world.surfels()))["position"]).max() < 5


@both_maps
def test_a_full_map_hands_over_its_oldest_parts_and_loses_none(kind):
    world, evicted = kind(Settings(map_memory_mb=8)), []
    for place in range(60):
        evicted += [world.insert(room(seed, (20 * place, 0, 0))[0]) for seed in range(3)]
    kept, evicted = np.concatenate(list(world.surfels())), np.concatenate(evicted)
    assert evicted["position"][:, 0].mean() < kept["position"][:, 0].mean() - 300
    counts = np.bincount(np.rint(np.concatenate((kept, evicted))["position"][:, 0] / 20).astype(int))
    assert len(counts) == 60 and counts.min() > 0.7 * counts.max()
    assert (world.associate(room(5, (20 * 59, 0, 0))[0], NO_SLACK)[:, VARIANCE] > 0).mean() > 0.8


def test_a_passer_by_does_not_bend_the_wall_behind():
    world = SurfelMap(Settings(map_memory_mb=50))
    for seed in range(12):
        placed = room(seed)[0]
        placed[(placed[:, 0] > 4) & (np.abs(placed[:, 1]) < 0.3) & (seed > 5), 0] -= 0.25
        world.insert(placed)
    probe = np.array([[4.1, 0.1, 0.2, 4.1, 0.1, 0.2]])
    plane = world.associate(probe, NO_SLACK)[0]
    assert plane[VARIANCE] > 0 and abs(plane[:3] @ probe[0, :3] + plane[3]) < 0.005


@given(st.lists(st.tuples(st.booleans(), st.integers(1, 25)), max_size=80))
def test_the_hash_table_is_a_set(operations):
    table, twin = np.zeros((32, 2), np.int64), set()
    for adding, key in operations:
        if adding:
            table[voxel_table.find(table, key), 0] = key
            twin.add(key)
        elif key in twin:
            voxel_table.remove(table, voxel_table.find(table, key))
            twin.remove(key)
    assert {key for key in range(1, 26) if table[voxel_table.find(table, key), 0] == key} == twin


def test_thinning_keeps_valid_points_with_their_own_times_and_favours_far_ones():
    rng = np.random.default_rng(0)
    points, offsets_s = rng.normal(0, 10, (50_000, 3)), rng.uniform(0, 0.1, 50_000)
    points[:, 2] = 100 * offsets_s
    points[::5], points[1::5] = np.nan, 0
    cloud = thin(0, 7.0, points, offsets_s, (0.0, 0.1), Settings(points_per_scan=3000))
    slices = np.repeat(np.arange(len(cloud.bounds) - 1), np.diff(cloud.bounds))
    assert len(cloud.points) == pytest.approx(3000, rel=0.1)
    np.testing.assert_allclose((slices + 0.5) * cloud.slice_s + cloud.points[:, 3], cloud.points[:, 2] / 100, atol=1e-6)
    assert np.linalg.norm(cloud.points[:, :3], axis=1).mean() > 1.1 * np.linalg.norm(points[2::5], axis=1).mean()


def test_noisy_normals_do_not_pass_for_a_grip_along_a_corridor():
    rng = np.random.default_rng(0)
    normals = np.eye(3)[rng.integers(1, 3, 3000)] + rng.normal(0, 0.05, (3000, 3))
    placed, planes = rng.normal(0, 5, (3000, 6)), np.column_stack((normals, np.zeros(3000), np.full(3000, 4e-4)))
    residuals = (normals * placed[:, :3]).sum(axis=1)
    (axis,) = weak_directions(discount_weak_directions(placed, planes))
    assert abs(axis[0]) > 0.999 and np.abs(planes[:, :3] @ axis).max() < 1e-9
    np.testing.assert_allclose((planes[:, :3] * placed[:, :3]).sum(axis=1) + planes[:, 3], residuals, atol=1e-9)


def test_a_keyframe_is_far_from_or_turned_from_every_other():
    keyframes = Keyframes(1.0, 10.0)
    keyframes.add(np.eye(4))
    keyframes.add(from_seven((5, 0, 0, 0, 0, 0, 1)))
    assert not keyframes.is_new(from_seven((0.5, 0, 0, 0, 0, 0.05, 1)))
    assert keyframes.is_new(from_seven((2.5, 0, 0, 0, 0, 0, 1)))
    assert keyframes.is_new(from_seven((0, 0, 0, 0, 0, 0.2, 1)))


@pytest.mark.parametrize(("together_s", "mostly_alone"), [(0.001, False), (0.01, True)])
def test_threads_are_given_up_while_they_are_slower(together_s, mostly_alone):
    governor, alone = ThreadGovernor(2), 0
    for _ in range(1000):
        alone += governor.threads == 1
        governor.observe(0.002 if governor.threads == 1 else together_s)
    assert alone > 900 if mostly_alone else alone < 100
