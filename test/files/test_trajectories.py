import json

import numpy as np
import pytest
from helpers import ROOT
from trajectories import ROWS, joined

from slict2_ros import InputError
from slict2_ros.files.trajectories import read_trajectory, write_geojson

HEADER = "timestamp,x,y,z,qx,qy,qz,qw"


@pytest.mark.parametrize(
    "content",
    [
        joined("\t").encode("utf-16"),
        ("stamp,x,y,z,qx,qy,qz,qw\r\n" + joined(",", end="\r\n")).encode("utf-8-sig"),
        ("Flight 3, café\n\n" + joined(";").replace(".", ",") + ";;;;;;;\n").encode("cp1252"),
        joined(", ", end="\n\n").encode(),
        joined(",", [[f'"{cell}"' for cell in row] for row in ROWS[::-1]]).encode(),
        ("x y z qw qx qy qz time\n" + joined(" ", [[*row[1:4], row[7], *row[4:7], row[0]] for row in ROWS])).encode(),
        (f"{HEADER},quality\n" + joined(",", [[*row, '"fixed, 12 satellites"'] for row in ROWS])).encode(),
        (
            f"fix,{HEADER},hdop\n" + joined(",", [["rtk # 1", *row, "0.8" * (k % 2)] for k, row in enumerate(ROWS)])
        ).encode(),
        (f"frame,{HEADER}\n" + joined(",", [["", *row] for row in ROWS])).encode(),
        (f"{HEADER}\n" + joined(",", [[str(k), *row] for k, row in enumerate(ROWS)])).encode(),
        (f"{HEADER}\n" + joined(",", [[*row, "0"] for row in ROWS])).encode(),
        joined(" ", [[*row, "0"] for row in ROWS]).encode(),
        joined(" ", [[*row, "good fix"] for row in ROWS]).encode(),
        joined("\t").replace(".", ",").encode(),
    ],
)
def test_a_trajectory_is_the_same_however_it_was_saved(tmp_path, content):
    (tmp_path / "poses.txt").write_bytes(content)
    found = read_trajectory(tmp_path / "poses.txt")
    np.testing.assert_allclose(
        np.column_stack((found.times_s, found.positions, found.quaternions)), np.array(ROWS, float), rtol=0, atol=2e-6
    )


@pytest.mark.parametrize(
    ("content", "said"),
    [
        ("", "no poses"),
        (joined(" ", [row[:5] for row in ROWS]), "5 columns"),
        (f"{HEADER.replace(',z', '')}\n" + joined(",", [row[:3] + row[4:] for row in ROWS]), "no column z"),
        (f"{HEADER.replace(',qw', ',fix')}\n" + joined(",", [[*row[:7], "4"] for row in ROWS]), "no column qw"),
        (f"{HEADER}\n" + joined(",", [[*row[:2], "", *row[3:]] for row in ROWS]), "column y is empty"),
        (f"{HEADER}\n" + joined(",", [[*row[:7], ""] for row in ROWS]), "column qw is empty"),
        (joined(",", [[*row[:2], "", *row[3:]] for row in ROWS]), "column 3 is empty"),
        (f"{HEADER}\n" + joined(",") + ",".join([ROWS[0][0], "", *ROWS[0][2:]]), "line 22.*number for x"),
        (joined(" ") + "1 2 oops", "line 21"),
        (joined(" ", [["1.6E+09", *row[1:]] for row in ROWS]), "rounded"),
    ],
)
def test_a_file_that_is_no_trajectory_is_refused(tmp_path, content, said):
    (tmp_path / "poses.txt").write_text(content)
    with pytest.raises(InputError, match=said):
        read_trajectory(tmp_path / "poses.txt")


def test_a_truth_may_name_positions_alone(tmp_path):
    (tmp_path / "truth.csv").write_text("time [s],x,y,z\n" + joined(",", [row[:4] for row in ROWS]))
    found = read_trajectory(tmp_path / "truth.csv")
    assert found.positions.tolist() == np.array(ROWS, float)[:, 1:4].tolist() and not found.quaternions.any()


def test_geojson_is_written_as_in_version_1_and_breaks_at_a_gap_and_at_the_date_line(tmp_path):
    path, places = tmp_path / "path.geojson", np.array([[46.519, 6.566, 445.0], [46.5191, 6.5662, 445.5]])
    write_geojson(path, np.array([10**9, 2 * 10**9]), places, np.zeros(2, bool))
    assert path.read_text() == (ROOT / "test/samples/trajectory_v1.geojson").read_text()
    places = np.column_stack((np.zeros(6), (179.7, 179.8, 179.9, 179.99, -179.99, -179.9), np.zeros(6)))
    write_geojson(path, np.arange(6), places, np.arange(6) == 2)
    assert [len(each["geometry"]["coordinates"]) for each in json.loads(path.read_text())["features"]] == [2, 2, 2]
