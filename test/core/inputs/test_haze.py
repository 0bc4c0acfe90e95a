import numpy as np
import pytest

from slict2_ros.core.inputs.cloud import thin
from slict2_ros.core.inputs.haze import in_the_air, seems_hazy
from slict2_ros.core.inputs.settings import Settings


def sweep(rings, columns, half_sizes, by_columns=False):
    """Rays, and their ranges to the inside of a box."""
    elevation, azimuth = np.meshgrid(
        np.linspace(-0.35, 0.35, rings), np.arange(columns) * 2 * np.pi / columns, indexing="ij"
    )
    rays = np.stack((np.cos(azimuth), np.sin(azimuth), np.tan(elevation)), axis=-1) * np.cos(elevation)[..., None]
    rays = (rays.transpose(1, 0, 2) if by_columns else rays).reshape(-1, 3)
    return rays, 1 / np.abs(rays / half_sizes).max(axis=1) + np.random.default_rng(0).normal(0, 0.02, len(rays))


def hazy(rays, ranges_m, share, farthest_m):
    rng = np.random.default_rng(1)
    stops_m = np.where(rng.random(len(rays)) < share, rng.uniform(0.6, farthest_m, len(rays)), np.inf)
    return (rays * np.minimum(ranges_m, stops_m)[:, None]).astype(np.float32), stops_m < ranges_m


@pytest.mark.parametrize("by_columns", [False, True])
@pytest.mark.parametrize("half_sizes", [(4, 3, 1.5), (60, 1, 1.2), (40, 30, 8)])
def test_clear_air_loses_no_point_even_on_walls_seen_at_a_slant(half_sizes, by_columns):
    assert not in_the_air(hazy(*sweep(32, 512, half_sizes, by_columns), 0.0, 1.0)[0]).any()


@pytest.mark.parametrize("by_columns", [False, True])
@pytest.mark.parametrize(("share", "farthest_m"), [(0.9, 4.0), (0.6, 10.0)])
def test_dust_and_fog_are_found_and_the_walls_behind_are_kept(share, farthest_m, by_columns):
    points, is_air = hazy(*sweep(32, 512, (40, 30, 8), by_columns), share, farthest_m)
    found = in_the_air(points)
    assert seems_hazy(points) and found[is_air].mean() > 0.95 and found[~is_air].mean() < 0.05


def test_dust_does_not_crowd_the_good_points_out_of_a_large_scans_sample():
    points, _ = hazy(*sweep(64, 1024, (40, 30, 8)), 0.9, 4.0)
    cloud, _ = thin(0, 0.0, points, np.linspace(0, 0.1, len(points)), (0.0, 0.1), Settings())
    ranges_m = np.linalg.norm(cloud.points[:, :3], axis=1)
    assert (ranges_m > 5).sum() > 3800 and cloud.air_share == pytest.approx(0.9, abs=0.03)
