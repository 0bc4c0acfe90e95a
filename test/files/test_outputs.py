import errno
import sys

import laspy
import numpy as np
import open3d
import pytest
from helpers import ROOT

from slict2_ros import InputError
from slict2_ros.files import dense, maps
from slict2_ros.files.atomic import new_file, write_text
from slict2_ros.files.clouds import DENSE_VERTEX, MAP_VERTEX, check_format, write_cloud
from slict2_ros.files.maps import load_surfels, notes_of
from slict2_ros.files.trajectories import read_trajectory
from slict2_ros.parameters.sources import load_config

SAMPLES = ROOT / "test/samples"
SURVEY_M = np.array([366_000.123, 5_621_000.456, 50.789])


@pytest.mark.parametrize("name", ["map_v1.ply", "map_v2.ply"])
def test_a_map_of_each_version_opens(name):
    surfels = load_surfels(SAMPLES / name)
    assert len(surfels) == 3 and not notes_of(SAMPLES / name).has_sides
    assert [np.asarray(value).tolist() for value in surfels[2].tolist()] == [
        [6.0, 7.0, 8.0],
        [0.0, 0.0, 1.0],
        0.25,
        0.03125,
    ]


def test_a_trajectory_of_version_1_opens():
    assert read_trajectory(SAMPLES / "trajectory_v1.tum").positions[2].tolist() == [2.0, 0.0, 0.5]


@pytest.mark.parametrize("name", ["config_v1.yaml", "config_v2.yaml"])
def test_a_config_of_each_version_opens(name):
    extrinsic = (0.1, 0.0, 0.25, 0.0, 0.0, 0.0, 1.0)
    assert load_config([SAMPLES / name]).changed() == {
        "imu_topic": "/imu/data",
        "lidar_extrinsic": extrinsic,
        "min_range_m": 1.5,
    }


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


@pytest.mark.parametrize(
    ("header", "said"),
    [
        ("WIDTH 2\nDATA binary\nPOINTS 2\n", "header is damaged"),
        ("POINTS 2\nWIDTH 100000\nHEIGHT 1000\nDATA binary\n", "the 100000000 points"),
        ("POINTS 2\n POINTSS 100000000\nDATA ascii\n", "the 100000000 points"),
        ("POINTS -1\nDATA binary\n", "header is damaged"),
        ("COUNT 1 1 500000000\nPOINTS 2\nDATA binary\n", "the 2 points"),
    ],
)
def test_a_pcd_whose_header_would_exhaust_the_memory_is_refused(tmp_path, header, said):
    (tmp_path / "map.pcd").write_bytes(f"FIELDS x y z\nSIZE 4 4 4\nTYPE F F F\n{header}".encode() + bytes(24))
    with pytest.raises(InputError, match=said):
        load_surfels(tmp_path / "map.pcd")


@pytest.mark.parametrize("height_m", [1e12, -1e150, 1e308])
def test_a_small_cloud_further_off_than_any_survey_is_refused(tmp_path, height_m):
    rows = "".join(f"{k % 5} {k // 5} {height_m}\n" for k in range(20))
    fields = "".join(f"property double {axis}\n" for axis in "xyz")
    (tmp_path / "map.ply").write_text(f"ply\nformat ascii 1.0\nelement vertex 20\n{fields}end_header\n{rows}")
    with pytest.raises(InputError, match="from its origin"):
        load_surfels(tmp_path)


@pytest.mark.parametrize("ending", ["ply", "pcd"])
def test_open3d_reads_our_clouds_with_their_normals(tmp_path, ending):
    surfels = load_surfels(SAMPLES / "map_v1.ply")
    write_cloud(tmp_path / f"map.{ending}", MAP_VERTEX, [surfels.view(MAP_VERTEX)] * 4)
    cloud = open3d.io.read_point_cloud(str(tmp_path / f"map.{ending}"))
    np.testing.assert_array_equal(cloud.points, np.tile(surfels["position"], (4, 1)))
    np.testing.assert_array_equal(cloud.normals, np.tile(surfels["normal"], (4, 1)))


def test_a_map_has_the_floats_that_pcl_needs_unless_they_are_too_coarse_for_it(tmp_path):
    surfels = load_surfels(SAMPLES / "map_v1.ply")
    write_cloud(tmp_path / "map.ply", MAP_VERTEX, [surfels.view(MAP_VERTEX)], reach_m=500)
    assert (tmp_path / "map.ply").read_bytes() == (SAMPLES / "map_v2.ply").read_bytes()
    assert b"double" not in (tmp_path / "map.ply").read_bytes()
    surfels["position"] += SURVEY_M
    write_cloud(tmp_path / "map.ply", MAP_VERTEX, [surfels.view(MAP_VERTEX)], reach_m=SURVEY_M.max())
    np.testing.assert_array_equal(load_surfels(tmp_path), surfels)


def surveyed_floor(path):
    x, y = np.random.default_rng(0).uniform(0, 3, (2, 4000))
    points = np.rec.fromarrays([*(np.column_stack((x, y, 0 * x)) + SURVEY_M).T, 100 * x], dtype=DENSE_VERTEX)
    assert write_cloud(path, DENSE_VERTEX, [points[:0], points[:9], points[9:]], SURVEY_M.max()) == len(points)
    return points


@pytest.mark.parametrize("ending", ["ply", "pcd", "las", "laz"])
def test_a_surveyed_cloud_keeps_its_millimetres_and_is_refused_once_cut_short(tmp_path, ending):
    surveyed_floor(path := tmp_path / f"site.{ending}")
    surfels = load_surfels(path)
    np.testing.assert_allclose(surfels["position"][:, 2], SURVEY_M[2], rtol=0, atol=1e-3)
    np.testing.assert_allclose(surfels["position"].min(axis=0), SURVEY_M, rtol=0, atol=0.1)
    assert len(surfels) > 350 and (surfels["sigma"] > 0).all()
    path.write_bytes(path.read_bytes()[:-2000])
    with pytest.raises(InputError, match="cut short"):
        load_surfels(path)


def test_a_laz_file_that_gives_two_sizes_for_a_point_is_refused_before_it_is_unpacked(tmp_path):
    surveyed_floor(path := tmp_path / "site.laz")
    data = bytearray(path.read_bytes())
    points_at = int.from_bytes(data[96:100], "little")
    data[points_at - 3] ^= 0x10  # The packer's record is the last, and ends with a point's size and a version.
    path.write_bytes(data)
    with pytest.raises(InputError, match="4116 bytes"):
        load_surfels(path)


@pytest.mark.parametrize("ending", ["las", "laz"])
def test_laspy_reads_our_clouds_with_their_other_fields(tmp_path, ending):
    points, surfels = surveyed_floor(tmp_path / f"dense.{ending}"), load_surfels(SAMPLES / "map_v1.ply")
    cloud = laspy.read(tmp_path / f"dense.{ending}")
    assert cloud.header.are_points_compressed == (ending == "laz")
    np.testing.assert_allclose(cloud.y, points["y"], rtol=0, atol=6e-4)
    np.testing.assert_array_equal(cloud.intensity, points["intensity"].round())
    write_cloud(tmp_path / f"map.{ending}", MAP_VERTEX, [surfels.view(MAP_VERTEX)])
    np.testing.assert_array_equal(laspy.read(tmp_path / f"map.{ending}").nz, surfels["normal"][:, 2])
    assert write_cloud(tmp_path / f"none.{ending}", MAP_VERTEX, []) == len(laspy.read(tmp_path / f"none.{ending}")) == 0


def test_without_laspy_a_run_that_would_need_it_is_refused_at_once(monkeypatch):
    monkeypatch.setitem(sys.modules, "laspy", None)
    check_format("pcd")
    with pytest.raises(InputError, match=r"pip install 'laspy\[lazrs\]'"):
        check_format("laz")


def test_the_dense_map_has_one_point_a_cube_however_often_it_spills(monkeypatch, tmp_path):
    monkeypatch.setattr(dense, "_HELD_POINTS", 500)
    points, world = np.random.default_rng(0).uniform(-1, 1, (9000, 4)), dense.DenseMap(0.25, tmp_path)
    for piece in np.split(points, 30):
        world.add(piece)
    kept = np.concatenate(list(world.pieces()))
    first = np.unique(np.floor(points[:, :3] / 0.25), axis=0, return_index=True)[1]
    assert sorted(kept[:, 3]) == sorted(points[first, 3])


@pytest.mark.parametrize(
    ("failure", "raised"),
    [(OSError(errno.ENOSPC, "No space left on device"), InputError), (KeyboardInterrupt(), KeyboardInterrupt)],
)
def test_a_failed_save_leaves_the_earlier_files_and_nothing_else(tmp_path, failure, raised):
    (tmp_path / "a").write_text("earlier")
    with pytest.raises(raised), new_file(tmp_path / "a", keep_earlier=True) as written:
        written.write_text("lat")
        raise failure
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a": "earlier"}


def test_a_file_that_is_to_be_kept_moves_aside_unless_it_is_the_same(tmp_path, capsys):
    for text in ("first", "second", "second", "third"):
        write_text(tmp_path / "rig.yaml", text, keep_earlier=True)
    kept = {"rig_earlier_1.yaml": "first", "rig_earlier_2.yaml": "second", "rig.yaml": "third"}
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == kept
    assert "rig_earlier_2.yaml" in capsys.readouterr().err


@pytest.mark.parametrize("ending", ["ply", "pcd"])
def test_a_cloud_that_is_too_large_is_thinned_evenly_as_it_is_read(tmp_path, ending, monkeypatch):
    monkeypatch.setattr(maps, "_PIECE_BYTES", 10_000)
    surveyed_floor(path := tmp_path / f"site.{ending}")
    surfels = load_surfels(path, most=100)
    assert 50 < len(surfels) <= 100 and (surfels["sigma"] > 0).all()
    np.testing.assert_allclose(np.ptp(surfels["position"], axis=0), (2.75, 2.75, 0), atol=0.25)
    write_cloud(tmp_path / "map.ply", MAP_VERTEX, [load_surfels(path).view(MAP_VERTEX)], SURVEY_M.max())
    own = load_surfels(tmp_path, most=100)
    assert 90 < len(own) <= 100 and np.ptp(own["position"], axis=0)[:2].min() > 2.5


@pytest.mark.parametrize("options", [{}, {"write_ascii": True}, {"compressed": True}])
@pytest.mark.parametrize("ending", ["ply", "pcd"])
def test_open3ds_clouds_with_colours_and_normals_give_the_same_surfels(tmp_path, ending, options):
    x, y = np.random.default_rng(0).uniform(0, 3, (2, 4000))
    cloud = open3d.geometry.PointCloud(open3d.utility.Vector3dVector(np.column_stack((x, y, 0.5 * x))))
    cloud.paint_uniform_color((1, 0, 0)).estimate_normals()
    open3d.io.write_point_cloud(str(path := tmp_path / f"site.{ending}"), cloud, **options)
    surfels = load_surfels(path)
    assert len(surfels) > 400 and np.abs(surfels["position"] @ (0.5, 0, -1)).max() < 1e-3
