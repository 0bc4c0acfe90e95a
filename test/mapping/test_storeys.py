"""Localising where the storeys have the same walls, and in maps that are tilted or thinned."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from helpers import codes, good, pipeline_of, rms, track, truth_at
from scipy.spatial.transform import Rotation

from slict2_ros.common.geometry import cell_keys, heading_of, identity, inverse, shift_by
from slict2_ros.core.maps.interface import joined, transform_surfels
from slict2_ros.files.clouds import DENSE_VERTEX, MAP_VERTEX, Notes, write_cloud
from slict2_ros.simulation.motions import Style, Visit
from slict2_ros.simulation.scenarios import EPOCH_NS, SHORT_WALK, Simulation

STOREY_M = 3.3
ROLLING = replace(SHORT_WALK, seconds=16, walkers=0, style=Style(1.6, 0.7, (), ((0.004, 0.3, 2),), rest_s=0.5))


def storey(number):
    def build(world):
        low, high = world.route[:, :2].min(0) - 4, world.route[:, :2].max(0) + np.array((4, 6))
        world.box((*(low + high) / 2, 1.5), (*(high - low), 3))
        for x, y in world.sites(low, high, 0.05, 1.5, movable=False):
            world.box((x, y, 1.5), (1.2, 0.6, 3))
        world.rng = np.random.default_rng(number)
        for x, y in world.sites(low, high, 0.1, 1.2):
            size = world.rng.uniform((0.5, 0.4, 0.7), (1.4, 0.8, 1.5))
            world.box((x, y, size[2] / 2), size, world.rng.uniform(0, np.pi))

    return replace(ROLLING, world=build)


@cache
def surfels_of(number):
    """In the simulation's own frame."""
    simulation = Simulation(storey(number))
    result = pipeline_of(track(simulation, simulation.scans())[0]).result()
    T_truth_map = truth_at(simulation, result.stamps_ns)[40] @ inverse(result.poses[40])
    return transform_surfels(T_truth_map, joined(result.surfels()))


def up_by(storeys):
    return shift_by(np.array((0, 0, storeys * STOREY_M)))


def building(folder, *numbers, has_sides=True):
    """A map of these storeys, one above the other."""
    pieces = [transform_surfels(up_by(k), surfels_of(number)).view(MAP_VERTEX) for k, number in enumerate(numbers)]
    write_cloud(folder / "map.ply", MAP_VERTEX, pieces, notes=Notes(has_sides=has_sides))
    return str(folder)


@cache
def visit_to(number):
    simulation = Simulation(storey(number), visit=Visit(1, start=0.4), seconds=5)
    return simulation, list(simulation.scans())


def errors_m(number, T_map_truth, **parameters):
    """Of the live poses that are given in the map; the last of those estimates; and the Odometry."""
    simulation, scans = visit_to(number)
    odometry, estimates = track(simulation, scans, **parameters)
    odometry.finish()
    placed = [each for each in good(estimates) if each.T_map_world is not None]
    true = T_map_truth @ truth_at(simulation, [each.stamp_ns for each in placed] or [EPOCH_NS])
    errors = [(each.T_map_world @ each.pose - pose)[:3, 3] for each, pose in zip(placed, true, strict=False)]
    return np.reshape(errors, (-1, 3)), placed[-1:], odometry


def start_on(number):
    return visit_to(number)[0].truth(np.zeros(1))[0]


@pytest.mark.parametrize(("number", "has_sides"), [(0, True), (1, True), (1, False), (2, True)])
def test_the_furniture_tells_which_storey_it_is_and_the_sigma_covers_the_error(tmp_path, number, has_sides):
    map_path = building(tmp_path, 0, 1, 2, has_sides=has_sides)
    errors, (last,), odometry = errors_m(number, up_by(number), map_path=map_path)
    sigmas_m = np.sqrt(last.map_covariance.diagonal()[:3])
    assert len(errors) > 20 and np.abs(errors).max() < 0.03 and not codes(odometry)
    assert (np.abs(errors[-1]) < 3 * sigmas_m).all() and 0.005 < sigmas_m.min() < sigmas_m.max() < 0.03
    assert pipeline_of(odometry).result().drift_sigmas_m.min() > 0.01


def test_storeys_that_nothing_tells_apart_give_no_pose_until_the_height_is_given(tmp_path):
    twins, start = building(tmp_path, 0, 0), start_on(0)
    for guess in (None, [*start[:2, 3], heading_of(start)]):
        errors, _, odometry = errors_m(0, identity(), map_path=twins, initial_pose=guess)
        assert not len(errors) and codes(odometry) == {"place_ambiguous"}
    errors, _, _ = errors_m(0, up_by(1), map_path=twins, initial_pose=up_by(1) @ start)
    assert len(errors) > 30 and rms(errors) < 0.02


def test_a_storey_that_is_not_in_the_map_is_refused_unless_the_user_vouches_for_it(tmp_path):
    below, start = building(tmp_path, 0), start_on(1)
    errors, _, odometry = errors_m(1, identity(), map_path=below)
    assert not len(errors) and codes(odometry) == {"place_unfurnished"} and not len(odometry.trajectory()[0])
    guess = [start[0, 3] + 1, start[1, 3] - 1, heading_of(start) + 0.4]
    errors, _, odometry = errors_m(1, identity(), map_path=below, initial_pose=guess)
    assert len(errors) > 30 and rms(errors) < 0.02 and codes(odometry) == {"map_differs"}


@pytest.mark.parametrize(
    ("angles_deg", "cube_m"), [((0, 30), 0.1), ((180, 10), 0.1), ((90, 0), 0.1), ((0, 0), 0.5), ((12, -13), 0.5)]
)
def test_another_programs_map_may_be_any_way_up_and_thinned(tmp_path, angles_deg, cube_m):
    T_map_truth = identity()
    T_map_truth[:3, :3] = Rotation.from_euler("xy", angles_deg, degrees=True).as_matrix()
    points = transform_surfels(T_map_truth, surfels_of(0))["position"]
    points = points[np.unique(cell_keys(points, cube_m), return_index=True)[1]]
    write_cloud(
        tmp_path / "scans.pcd", DENSE_VERTEX, [np.rec.fromarrays([*points.T, points[:, 0]], dtype=DENSE_VERTEX)]
    )
    errors, _, odometry = errors_m(0, T_map_truth, map_path=str(tmp_path / "scans.pcd"))
    stamps_ns, poses = odometry.trajectory()
    assert len(errors) > 20 and rms(errors) < 0.03
    np.testing.assert_allclose(poses, T_map_truth @ truth_at(visit_to(0)[0], stamps_ns), atol=0.03)
    assert len(list(pipeline_of(odometry).result().grids())) == (not any(angles_deg))
