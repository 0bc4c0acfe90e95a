import errno

import numpy as np
import open3d
import pytest
from helpers import ROOT

from slict2_ros import InputError
from slict2_ros.files import dense
from slict2_ros.files.atomic import all_or_nothing
from slict2_ros.files.clouds import DENSE_VERTEX, MAP_VERTEX, write_cloud
from slict2_ros.files.maps import load_surfels
from slict2_ros.files.trajectories import read_trajectory
from slict2_ros.parameters.sources import load_config

SAMPLES = ROOT / "test/samples"


def test_what_version_1_stored_still_opens():
    surfels = load_surfels(SAMPLES / "map_v1.ply")
    assert len(surfels) == 3
    assert [np.asarray(value).tolist() for value in surfels[2].tolist()] == [
        [6.0, 7.0, 8.0],
        [0.0, 0.0, 1.0],
        0.25,
        0.03125,
    ]
    assert read_trajectory(SAMPLES / "trajectory_v1.tum").positions[2].tolist() == [2.0, 0.0, 0.5]
    assert load_config([SAMPLES / "config_v1.yaml"]).lidars[0].extrinsic == (0.1, 0.0, 0.25, 0.0, 0.0, 0.0, 1.0)


@pytest.mark.parametrize(
    ("damage", "said"),
    [
        (lambda data: data.replace(b"map_version 1", b"map_version 3"), "version 3.*upgrade"),
        (lambda data: data[:-1], "damaged"),
        (lambda data: data[:-9] + b"\1" + data[-8:], "damaged"),
        (lambda data: data.replace(b"vertex 3", b"vertex 99999999999"), "damaged"),
        (lambda data: data.replace(b"slict2_map", b"other").replace(b"vertex 3", b"vertex 99999999"), "claims"),
        (lambda _: b"hello", "neither"),
    ],
)
def test_a_newer_or_damaged_map_is_refused(tmp_path, damage, said):
    (tmp_path / "map.ply").write_bytes(damage((SAMPLES / "map_v1.ply").read_bytes()))
    with pytest.raises(InputError, match=said):
        load_surfels(tmp_path)


@pytest.mark.parametrize("ending", ["ply", "pcd"])
def test_open3d_reads_our_clouds_with_their_normals(tmp_path, ending):
    surfels = load_surfels(SAMPLES / "map_v1.ply")
    write_cloud(tmp_path / f"map.{ending}", MAP_VERTEX, [surfels.view(MAP_VERTEX)] * 4)
    cloud = open3d.io.read_point_cloud(str(tmp_path / f"map.{ending}"))
    np.testing.assert_array_equal(cloud.points, np.tile(surfels["position"], (4, 1)))
    np.testing.assert_array_equal(cloud.normals, np.tile(surfels["normal"], (4, 1)))


def test_the_dense_map_has_one_point_a_cube_however_often_it_spills(monkeypatch):
    monkeypatch.setattr(dense, "_HELD_POINTS", 500)
    points, world = np.random.default_rng(0).uniform(-1, 1, (9000, 4)), dense.DenseMap(0.25)
    for piece in np.split(points, 30):
        world.add(piece)
    kept = np.concatenate(list(world.pieces()))
    first = np.unique(np.floor(points[:, :3] / 0.25), axis=0, return_index=True)[1]
    assert kept.dtype == DENSE_VERTEX and sorted(kept["intensity"]) == sorted(points[first, 3].astype(np.float32))


@pytest.mark.parametrize(
    ("failure", "raised"),
    [(OSError(errno.ENOSPC, "No space left on device"), InputError), (KeyboardInterrupt(), KeyboardInterrupt)],
)
def test_a_failed_save_leaves_the_earlier_files_and_nothing_else(tmp_path, failure, raised):
    (tmp_path / "a").write_text("earlier")
    with pytest.raises(raised), all_or_nothing(tmp_path) as path_for:
        path_for("a").write_text("later")
        path_for("b").write_text("hal")
        raise failure
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a": "earlier"}
