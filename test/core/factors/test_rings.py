import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from slict2_ros.core.factors.elevation import lift_jacobian, residual_jacobian
from slict2_ros.core.factors.fine_elevation import FineElevation
from slict2_ros.core.factors.rings import Rings
from slict2_ros.core.inputs.cloud import Cloud
from slict2_ros.core.inputs.settings import Settings
from slict2_ros.core.maps.planes import MU, NORMAL, PLANE_COLUMNS, VARIANCE
from slict2_ros.simulation.devices import directions

HALF_SIZES_M = np.array([20.0, 8.0, 3.0])
ELEVATIONS = np.radians(np.linspace(-15, 15, 16))


def keyframe(rings, rng, elevations, elevation_errors, range_errors_m):
    """Shows it a scan of a box's walls from a random pose. Returns the points before and after, and the true ones."""
    turn, origin = Rotation.from_rotvec(rng.normal(0, (0.2, 0.2, 2))), rng.uniform(-0.5, 0.5, 3) * HALF_SIZES_M
    azimuths, every = rng.uniform(0, 2 * np.pi, len(elevations)), np.arange(len(elevations))
    true_rays = directions(azimuths, elevations + elevation_errors)
    world_rays = turn.apply(true_rays)
    reaches_m = (np.sign(world_rays) * HALF_SIZES_M - origin) / world_rays
    walls, ranges_m = reaches_m.argmin(axis=1), reaches_m.min(axis=1)
    points = np.zeros((len(elevations), 4), np.float32)
    points[:, :3] = directions(azimuths, elevations) * (ranges_m + range_errors_m)[:, None]
    cloud, applied = rings.correct(Cloud(0, 0.0, 0.1, points, np.array([0, len(points)])))

    planes, rays = np.zeros((len(points), PLANE_COLUMNS)), turn.apply(cloud.points[:, :3])
    planes[every, NORMAL + walls] = -np.sign(world_rays[every, walls])
    planes[:, MU], planes[:, VARIANCE] = HALF_SIZES_M[walls], 0.02**2
    rings.learn(applied, np.hstack((origin + rays, rays)).copy("C"), planes, tuple(turn.apply((0, 0, 1)).tolist()))
    return points[:, :3], cloud.points[:, :3], true_rays * ranges_m[:, None]


def after_learning(elevations, elevation_errors, range_errors_m):
    rings, rng = Rings(Settings()), np.random.default_rng(0)
    return [keyframe(rings, rng, elevations, elevation_errors, range_errors_m) for _ in range(60)][-1]


def by_ring(values):
    return np.tile(values, 200)


def distances_m(points, others):
    return np.linalg.norm(points - others, axis=1)


@pytest.mark.parametrize("seed", range(3))
def test_what_sets_each_ring_apart_is_taken_out(seed):
    errors = np.random.default_rng(seed).normal(0, (np.radians(0.03), 0.008), (16, 2))
    errors -= np.vander(ELEVATIONS, 3) @ np.polyfit(ELEVATIONS, errors, 2)
    measured, corrected, true = after_learning(by_ring(ELEVATIONS), *map(by_ring, errors.T))
    assert distances_m(corrected, true).mean() < 0.1 * distances_m(measured, true).mean()


def test_a_small_error_that_all_rings_share_is_left_alone():
    measured, corrected, true = after_learning(by_ring(ELEVATIONS), np.radians(0.03), 0.01)
    assert distances_m(corrected, measured).mean() < 0.1 * distances_m(measured, true).mean()


def test_a_pattern_without_rings_is_left_alone():
    elevations = np.random.default_rng(0).uniform(-0.3, 0.3, 3200)
    measured, corrected, _ = after_learning(elevations, 5e-4 * np.sin(60 * elevations), 0.01 * np.cos(90 * elevations))
    assert np.array_equal(measured, corrected)


def test_no_correction_is_larger_than_a_real_lidars_errors():
    measured, corrected, _ = after_learning(by_ring(ELEVATIONS), 0.0, by_ring(0.08 * (np.arange(16) == 7)))
    shifts_m = np.linalg.norm(corrected, axis=1) - np.linalg.norm(measured, axis=1)
    assert np.abs(shifts_m).max() == pytest.approx(0.04, abs=1e-3)


def test_keyframes_without_points_change_nothing():
    rings, empty = Rings(Settings()), Cloud(0, 0.0, 0.1, np.empty((0, 4), np.float32), np.array([0, 0]))
    for _ in range(10):
        rings.learn(rings.correct(empty)[1], np.empty((0, 6)), np.empty((0, PLANE_COLUMNS)), (0.0, 0.0, 1.0))
    assert not rings.correct(empty)[1].corrections.any()


def fine_correction_rad(error_rad, shift_m):
    """Of a lidar that looks ahead at planes of every kind, each time from a pose that is off by `shift_m`."""
    fine, rng = FineElevation(), np.random.default_rng(0)
    for _ in range(60):
        (azimuths, elevations), ranges_m = rng.uniform(-0.6, 0.6, (2, 2000)), rng.uniform(5, 50, (2000, 1))
        true = directions(azimuths, elevations + error_rad) * ranges_m
        rays = directions(azimuths, elevations + fine.correction_rad) * ranges_m
        planes, normals = np.zeros((2000, PLANE_COLUMNS)), Rotation.random(2000, rng).apply((0, 0, 1))
        planes[:, NORMAL : NORMAL + 3], planes[:, MU] = normals, -(normals * true).sum(axis=1)
        planes[:, VARIANCE] = 0.05**2
        fine.learn(np.hstack((rays + shift_m, rays)), planes, (0.0, 0.0, 1.0), fine.correction_rad)
    return fine.correction_rad


@pytest.mark.parametrize("error_rad", [-5e-4, 0.0, 8e-4])
def test_a_forward_lidars_elevation_is_found_whatever_the_poses_error(error_rad):
    assert fine_correction_rad(error_rad, np.array([0.01, 0.0, -0.02])) == pytest.approx(error_rad, abs=4e-5)


@pytest.mark.parametrize("seed", range(5))
def test_the_jacobian_matches_central_differences(seed):
    rng = np.random.default_rng(seed)
    turn, point, normal = Rotation.random(random_state=seed), rng.normal(0, 10, 3), rng.normal(size=3)
    range_m = np.linalg.norm(point)

    def residual(lift, lengthening_m):
        ray = point / range_m + (0, 0, lift)
        return normal @ turn.apply(ray / np.linalg.norm(ray) * (range_m + lengthening_m))

    numeric = [(residual(*step) - residual(*-step)) / 2e-6 for step in 1e-6 * np.eye(2)]
    vectors = (normal, turn.apply(point), turn.apply((0, 0, 1)))
    assert residual_jacobian(*(tuple(each.tolist()) for each in vectors)) == pytest.approx(numeric, rel=1e-4)
    assert lift_jacobian(vectors[0][None], vectors[1][None], vectors[2]) == pytest.approx(numeric[:1], rel=1e-4)
