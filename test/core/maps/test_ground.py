"""The grid's kernels, on rays that are laid out by hand."""

import numpy as np
import pytest

from slict2_ros.common.grid import FREE, OCCUPIED
from slict2_ros.core.maps.ground import GROUND, Ground
from slict2_ros.core.maps.occupancy import Occupancy

LIDAR = np.array((4.0, 4.0, 1.0))


def deskewed(points):
    return np.hstack((points, points - LIDAR))


def ground_at(slope, seed):
    xy = np.random.default_rng(seed).uniform(0.5, 7.5, (4000, 2))
    return np.column_stack((xy, slope * (xy[:, 0] - 4)))


def gridded(keyframes):
    """The ground's heights and kinds, and the image, of 8 by 8 m."""
    ground = Ground((40, 40), 0.2, 0.08)
    for each in keyframes:
        ground.add(each, 0.0, 20.0)
    heights, kinds = ground.grown(np.array([(4.0, 4.0, 0.0)]), np.zeros((1, 2)), 1.5, -np.inf)
    occupancy = Occupancy(heights, kinds, 4, 0.05, (0.08, 1.5))
    for add in (occupancy.add_hits, occupancy.add_rays):
        for each in keyframes:
            add(each, 20.0)
    return heights, kinds, occupancy.image()


@pytest.mark.parametrize("slope", [0.0, 0.1, 0.2])
def test_the_ground_is_followed_up_and_down_a_slope(slope):
    heights, kinds, image = gridded([deskewed(ground_at(slope, seed)) for seed in range(3)])
    inside = np.s_[4:-4, 4:-4]
    true = np.tile(slope * (0.2 * np.arange(40) + 0.1 - 4), (40, 1))
    assert np.abs(heights - true)[inside].max() < 0.04 and (kinds[inside] == GROUND).all()
    assert (image[20:-20, 20:-20] == FREE).mean() > 0.97 and not (image == OCCUPIED).any()


@pytest.mark.parametrize(("stays_for", "grey"), [(2, FREE), (30, OCCUPIED)])
def test_what_was_there_only_for_a_moment_is_gone(stays_for, grey):
    body = np.column_stack((np.full(200, 5.02), np.linspace(3.8, 4.2, 200), np.resize(np.linspace(0.1, 0.9, 9), 200)))
    floors = [ground_at(0.0, seed) for seed in range(30)]
    keyframes = [deskewed(body if k < stays_for else floor) for k, floor in enumerate(floors)]
    assert (gridded([deskewed(floors[0]), *keyframes])[2][78:82, 100] == grey).all()


def test_rays_of_any_size_stay_within_the_arrays():
    rng = np.random.default_rng(0)
    rows = rng.normal(4, 3, (6000, 6)) * rng.choice([0, 1e-9, 1, 1, 1, -1, 30, 1e12, np.nan, np.inf], (6000, 6))
    with np.errstate(all="ignore"):
        assert gridded([deskewed(ground_at(0.0, 0)), rows, rows[:0]])[2].shape == (160, 160)
    with pytest.raises(ValueError, match="cannot have the shape"):
        gridded([np.zeros((5, 3))])
