import numpy as np

from slict2_ros.core.kernels.fours import columns
from slict2_ros.core.kernels.jit import kernel
from slict2_ros.core.maps import paths
from slict2_ros.core.maps.octrees import LAST_SEEN, shard_of
from slict2_ros.core.maps.storage import Storage
from slict2_ros.core.maps.voxel_table import KEY, VALUE, centre_of, find, key_of

ROOT_M = 6.4


@kernel
def trace_batch(points, table, children, planes, places, found):
    for k in range(0, paths.BATCH, 4):
        paths.put_places(columns(points, 4, (k, k + 1, k + 2, k + 3), 0)[:3], ROOT_M, places, k)
    paths.trace(table, children, planes, 0, places, found, 1)


def test_points_find_the_roots_and_octants_that_hold_them_at_any_distance():
    storage, rng = Storage(8, 0), np.random.default_rng(0)
    points = rng.normal(size=(paths.BATCH, 4)) * np.geomspace(0.01, 1e6, paths.BATCH)[:, None]
    points[:3, :3] = (np.nan, 0, 0), (0, np.inf, 0), (0, 0, -1e9)
    keys = [key_of(tuple(point[:3]), 1 / ROOT_M) for point in points]
    numbers = {key: number for number, key in enumerate(sorted({0, *keys}))}
    for key in set(keys) - {0}:
        table = storage.table[shard_of(key)]
        table[find(table, key), [KEY, VALUE, LAST_SEEN]] = key, numbers[key], 1
    places, found = np.empty((paths.PLACE_ROWS, paths.BATCH)), np.empty((paths.VOXELS + 1, paths.BATCH), np.int64)
    trace_batch(points, storage.table, storage.children, storage.planes, places, found)

    assert keys[:3] == [0, 0, 0] and (found[paths.VOXELS] - found[paths.NO_VOXEL]).tolist() == [
        numbers[k] for k in keys
    ]
    for k in range(3, paths.BATCH):
        within = points[k, :3] - centre_of(keys[k], ROOT_M)
        np.testing.assert_allclose(places[:3, k], within, atol=1e-8)
        for level in range(8):
            halves = np.floor((within / ROOT_M + 0.5) * 2 ** (level + 1)) % 2
            assert paths.octant_of(found[paths.CELL, k], level) == halves @ (4, 2, 1)
