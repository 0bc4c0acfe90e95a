import numpy as np
import pytest
from depot import BEAM, PALLET, PIT, POST, RAMP_X, UPPER_PALLET, UPSTAIRS_M, in_depot
from helpers import pipeline_of, track, truth_at

from slict2_ros.common.geometry import inverse, transform_points
from slict2_ros.common.grid import FREE, OCCUPIED
from slict2_ros.pipeline.result import Result
from slict2_ros.simulation.devices import spinning
from slict2_ros.simulation.scenarios import SHORT_WALK, Simulation


@pytest.fixture(scope="module")
def depot():
    """The run's result, and T_map_truth."""
    simulation = in_depot(spinning(16, 900, 15), height_m=0.6)
    result = pipeline_of(track(simulation, simulation.scans())[0]).result()
    return result, result.poses[100] @ inverse(truth_at(simulation, result.stamps_ns)[100])


def grids_of(result, **changes):
    return list(Result(result.tables, result.store, result.config.with_values(**changes)).grids())


def greys_in(grid, T_map_truth, area):
    """At every 2 cm of an area, given by its least x and y and its greatest."""
    x, y = np.meshgrid(np.arange(area[0], area[2], 0.02), np.arange(area[1], area[3], 0.02), indexing="ij")
    xy = transform_points(T_map_truth, np.stack((x, y, 0 * x), axis=-1))[..., :2]
    columns, rows = np.moveaxis((xy - grid.origin) // grid.resolution_m, -1, 0).astype(int)
    return grid.image[rows.clip(0, len(grid.image) - 1), columns.clip(0, grid.image.shape[1] - 1)]


def around(area, margin_m):
    return np.add(area, margin_m * np.array((-1, -1, 1, 1)))


def test_each_floor_has_its_grid_and_the_ramp_is_free_in_both(depot):
    result, T_map_truth = depot
    lower, upper = grids_of(result)
    assert upper.floor_height_m - lower.floor_height_m == pytest.approx(UPSTAIRS_M, abs=0.05)
    assert lower.floor_height_m == pytest.approx(T_map_truth[2, 3], abs=0.05)
    assert (greys_in(lower, T_map_truth, (17, 9.6, RAMP_X[0] + 1, 11.6)) == FREE).mean() > 0.995
    assert (greys_in(upper, T_map_truth, (RAMP_X[1] - 1, 10, 19, 11.6)) == FREE).mean() > 0.98
    # Each has its own obstacles, and not the other's.
    assert (greys_in(lower, T_map_truth, UPPER_PALLET) == FREE).all()
    assert (greys_in(upper, T_map_truth, (7, 7, 8, 8.5)) == FREE).all()


def test_a_pallet_and_a_thin_post_are_obstacles_and_the_people_are_gone(depot):
    result, T_map_truth = depot
    lower, upper = grids_of(result)
    for grid, pallet in ((lower, PALLET), (upper, UPPER_PALLET)):
        assert (greys_in(grid, T_map_truth, around(pallet, -0.1)) == OCCUPIED).mean() > 0.8
    assert (greys_in(lower, T_map_truth, around(POST * 2, 0.06)) == OCCUPIED).any()
    assert (greys_in(lower, T_map_truth, (9, 3.4, 30, 5.8)) == FREE).all()  # They walked along here.


def test_a_drop_is_fenced_off_and_nothing_beyond_its_edge_is_free(depot):
    result, T_map_truth = depot
    lower, upper = grids_of(result)
    assert (greys_in(lower, T_map_truth, PIT) == FREE).mean() < 0.005
    assert (greys_in(lower, T_map_truth, (PIT[0], PIT[3] - 0.3, PIT[2], PIT[3] + 0.6)) == OCCUPIED).any(axis=1).all()
    assert not (greys_in(upper, T_map_truth, (RAMP_X[1] + 0.05, 0.5, 20, 8.5)) == FREE).any()
    assert (greys_in(upper, T_map_truth, (RAMP_X[1] - 0.8, 0.5, RAMP_X[1] + 0.3, 8.5)) == OCCUPIED).any(axis=0).all()
    assert (greys_in(lower, T_map_truth, (17, 8.7, 25, 9.4)) == OCCUPIED).any(axis=1).all()  # the ramp's open side


def test_what_is_an_obstacle_depends_on_the_robot(depot):
    result, T_map_truth = depot
    usual, large = grids_of(result)[0], grids_of(result, step_height_m=0.25, robot_height_m=2.2)[0]
    assert (greys_in(usual, T_map_truth, BEAM) == FREE).all() and (greys_in(large, T_map_truth, BEAM) == OCCUPIED).any()
    assert (greys_in(large, T_map_truth, PALLET) == FREE).all()


def test_the_cells_grow_until_the_site_fits_the_memory(depot):
    assert [each.resolution_m for each in grids_of(depot[0], map_memory_mb=30)] == [0.1, 0.1]
    assert not grids_of(depot[0], grid_resolution_m=0.0)


def test_a_rig_that_never_moves_has_a_grid_too():
    simulation = Simulation(SHORT_WALK, seconds=1.8)
    (grid,) = pipeline_of(track(simulation, simulation.scans())[0]).result().grids()
    assert grid.floor_height_m == pytest.approx(-SHORT_WALK.style.height, abs=0.1)
    assert (greys_in(grid, np.eye(4), (-0.5, -0.5, 0.5, 0.5)) == FREE).all() and (grid.image == OCCUPIED).sum() > 200
