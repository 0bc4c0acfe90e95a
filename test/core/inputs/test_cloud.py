import numpy as np
import pytest

from slict2_ros.core.inputs.cloud import thin
from slict2_ros.core.inputs.settings import Settings


def test_thinning_keeps_valid_points_with_their_own_times_and_favours_far_ones():
    rng = np.random.default_rng(0)
    points, offsets_s = rng.normal(0, 10, (50_000, 3)), rng.uniform(0, 0.1, 50_000)
    points[:, 2] = 100 * offsets_s
    points[::5], points[1::5] = np.nan, 0
    cloud, indices = thin(0, 7.0, points, offsets_s, (0.0, 0.1), Settings(points_per_scan=3000))
    slices = np.repeat(np.arange(len(cloud.bounds) - 1), np.diff(cloud.bounds))
    assert len(cloud.points) == pytest.approx(3000, rel=0.1)
    np.testing.assert_allclose((slices + 0.5) * cloud.slice_s + cloud.points[:, 3], cloud.points[:, 2] / 100, atol=1e-6)
    assert np.linalg.norm(cloud.points[:, :3], axis=1).mean() > 1.1 * np.linalg.norm(points[2::5], axis=1).mean()
    np.testing.assert_array_equal(cloud.points[:, :3], points[indices].astype(np.float32))
    np.testing.assert_allclose(cloud.times_s(), offsets_s[indices], atol=1e-6)
