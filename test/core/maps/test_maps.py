import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from slict2_ros.common.geometry import from_seven
from slict2_ros.core.inputs.settings import Settings
from slict2_ros.core.kernels.jit import kernel
from slict2_ros.core.maps import plane_fit, voxel_table
from slict2_ros.core.maps.keyframes import Keyframes
from slict2_ros.core.maps.planes import CROWDING, VARIANCE, principal_axes
from slict2_ros.core.maps.point_map import PointMap
from slict2_ros.core.maps.surfel_map import SurfelMap
from slict2_ros.core.trajectory.uncertainty import PoseUncertainty

both_maps = pytest.mark.parametrize("kind", [SurfelMap, PointMap])
EXACT, ROOM = PoseUncertainty.of_position(0.0), np.array([4.1, 3.1, 1.5])


def room(seed, centre=(0, 0, 0), count=4000):
    """Deskewed points on the inside of a box, and their true normals."""
    rng = np.random.default_rng(seed)
    rays = rng.normal(size=(count, 3))
    rays /= np.abs(rays / ROOM).max(axis=1, keepdims=True)
    normals = -np.sign(rays) * np.isclose(np.abs(rays), ROOM)
    return np.hstack((rays + centre + rng.normal(0, 0.01, rays.shape), rays)), normals


@kernel
def add_and_fit(points, sums, plane):
    for point in points:
        plane_fit.add_point(sums, plane_fit.terms_of((point[0], point[1], point[2]), (0.0, 0.0, -5.0)), 1.0)
    plane_fit.fit(sums, plane, (0, 0, 0, 0))


def test_a_surfel_is_the_principal_plane_of_its_points():
    rng = np.random.default_rng(0)
    points = rng.normal(0, (0.5, 0.3, 0.02), (500, 3)) @ from_seven((0, 0, 0, 1, 2, 3, 9))[:3, :3] + (1, 2, 0)
    sums, plane = np.zeros(plane_fit.SUMS_COLUMNS), np.zeros(plane_fit.PLANE_COLUMNS, np.float32)
    add_and_fit(points, sums, plane)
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
    deskewed, normals = room(9, centre)
    planes = world.associate(deskewed, EXACT)
    found = planes[:, VARIANCE] > 0
    assert found.mean() > 0.9
    assert np.median((planes[:, :3] * normals).sum(axis=1)[found]) > 0.995
    assert np.median(np.abs((planes[:, :3] * deskewed[:, :3]).sum(axis=1) + planes[:, 3])[found]) < 0.015


@both_maps
def test_points_that_are_not_finite_or_out_of_reach_are_ignored(kind):
    world, deskewed = kind(Settings(map_memory_mb=50)), room(0)[0]
    deskewed[:4, 0] = np.nan, np.inf, 1e300, -1e12
    world.insert(deskewed)
    assert not world.associate(deskewed, EXACT)[:4, VARIANCE].any()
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
    assert (world.associate(room(5, (20 * 59, 0, 0))[0], EXACT)[:, VARIANCE] > 0).mean() > 0.8


def test_a_map_that_takes_over_anothers_memory_starts_blank_and_a_living_one_keeps_its_own():
    def surfels_of(world, seed):
        world.insert(room(seed)[0])
        return np.concatenate(list(world.surfels()))

    settings = Settings(map_memory_mb=51)
    living, passing = SurfelMap(settings), SurfelMap(settings)
    expected = surfels_of(living, 0)
    surfels_of(passing, 1)
    memory = passing._planes
    del passing
    heir = SurfelMap(settings)
    assert heir._planes is memory and not heir.associate(room(1)[0], EXACT)[:, VARIANCE].any()
    np.testing.assert_array_equal(surfels_of(heir, 0), expected)
    np.testing.assert_array_equal(np.concatenate(list(living.surfels())), expected)


def test_a_passer_by_does_not_bend_the_wall_behind():
    world = SurfelMap(Settings(map_memory_mb=50))
    for seed in range(12):
        deskewed = room(seed)[0]
        deskewed[(deskewed[:, 0] > 4) & (np.abs(deskewed[:, 1]) < 0.3) & (seed > 5), 0] -= 0.25
        world.insert(deskewed)
    probe = np.array([[4.1, 0.1, 0.2, 4.1, 0.1, 0.2]])
    plane = world.associate(probe, EXACT)[0]
    assert plane[VARIANCE] > 0 and abs(plane[:3] @ probe[0, :3] + plane[3]) < 0.005


@both_maps
@pytest.mark.parametrize(("sigma_m", "is_stale"), [(0.0005, False), (0.02, True)])
def test_a_place_is_mapped_anew_only_after_much_drift(kind, sigma_m, is_stale):
    world, covariance = kind(Settings(map_memory_mb=50)), np.diag([sigma_m**2] * 3 + [0.0] * 3)

    def visit(seeds, centre):
        for seed in seeds:
            world.insert(room(seed, centre, 2000)[0])
            world.horizon.note_drift(covariance, centre)

    def offsets_m(deskewed):
        planes = world.associate(deskewed, EXACT)
        return np.abs((planes[:, :3] * deskewed[:, :3]).sum(axis=1) + planes[:, 3])[planes[:, VARIANCE] > 0]

    visit(range(12), (0.0, 0.0, 0.0))
    visit(range(60), (50.0, 0.0, 0.0))
    assert len(offsets_m(room(99, (50, 0, 0))[0])) > 3000
    assert (len(offsets_m(room(99)[0])) == 0) == is_stale
    visit(range(12), (0.04, 0.04, 0.04))
    assert (np.median(offsets_m(room(99, (0.04, 0.04, 0.04))[0])) < 0.012) == is_stale


def test_the_two_sides_of_a_thin_floor_do_not_merge():
    world, rng = SurfelMap(Settings(map_memory_mb=50)), np.random.default_rng(0)

    def side(up):
        points = np.column_stack((rng.uniform(0.2, 3, (2000, 2)), rng.normal(0.1 + 0.02 * up, 0.01, 2000)))
        return np.hstack((points, points - (1.5, 1.5, 2 * up)))

    for up in (1, -1, -1, -1) * 3:
        world.insert(side(up))
    planes = world.associate(side(1), EXACT)
    planes = planes[planes[:, VARIANCE] > 0]
    assert len(planes) > 1500 and np.median(-planes[:, 3] / planes[:, 2]) == pytest.approx(0.12, abs=0.004)


def test_many_points_on_one_thick_surfel_count_for_little_more_than_a_few():
    def information(count):
        planes = world.associate(stairs(count), EXACT)
        planes = planes[planes[:, VARIANCE] > 0]
        return (1 / (planes[:, VARIANCE] + planes[:, CROWDING])).sum()

    def stairs(count):
        points = np.column_stack((rng.uniform(0.1, 1.5, (count, 2)), rng.uniform(0.6, 0.9, count)))
        return np.hstack((points, points - (0.8, 0.8, 2)))

    world, rng = SurfelMap(Settings(map_memory_mb=50, voxel_size_m=1.6, voxel_levels=1)), np.random.default_rng(0)
    world.insert(stairs(2000))
    assert 0 < information(1000) < 1.5 * information(10)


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


def test_a_keyframe_is_far_from_or_turned_from_every_other():
    keyframes = Keyframes(1.0, 10.0)
    keyframes.add(np.eye(4), 1)
    keyframes.add(from_seven((5, 0, 0, 0, 0, 0, 1)), 2)
    assert not keyframes.is_new(from_seven((0.5, 0, 0, 0, 0, 0.05, 1)), 0)
    assert keyframes.is_new(from_seven((2.5, 0, 0, 0, 0, 0, 1)), 0)
    assert keyframes.is_new(from_seven((0, 0, 0, 0, 0, 0.2, 1)), 0)
    assert keyframes.is_new(np.eye(4), stale_until=1)


@pytest.mark.parametrize(("range_m", "is_matched"), [(3.0, False), (12.0, True)])
def test_the_coarsest_planes_serve_only_scans_that_reach_far(range_m, is_matched):
    """A patch of floor is mapped in one corner of a root, so only the root's plane reaches the opposite corner."""
    world, rng = SurfelMap(Settings(map_memory_mb=50)), np.random.default_rng(0)
    for _ in range(3):
        points = np.column_stack((rng.uniform(0.2, 3, (2000, 2)), rng.normal(0.5, 0.01, 2000)))
        world.insert(np.hstack((points, points - (1.5, 1.5, 3))))
    (plane,) = world.associate(np.array([[5.0, 5.0, 0.5, 0.0, 0.0, -range_m]]), EXACT)
    assert (plane[VARIANCE] > 0) == is_matched
