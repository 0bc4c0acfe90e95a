import numpy as np
import pytest
from trajectories import ROWS, joined

from slict2_ros import InputError
from slict2_ros.files.trajectories import read_trajectory


@pytest.mark.parametrize(
    "content",
    [
        joined("\t").encode("utf-16"),
        ("stamp,x,y,z,qx,qy,qz,qw\r\n" + joined(",", end="\r\n")).encode("utf-8-sig"),
        ("Flight 3, café\n\n" + joined(";").replace(".", ",") + ";;;;;;;\n").encode("cp1252"),
        joined(", ", end="\n\n").encode(),
        joined(",", [[f'"{cell}"' for cell in row] for row in ROWS[::-1]]).encode(),
        ("x y z qw qx qy qz time\n" + joined(" ", [[*row[1:4], row[7], *row[4:7], row[0]] for row in ROWS])).encode(),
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
        (joined(" ") + "1 2 oops", "line 21"),
        (joined(" ", [["1.6E+09", *row[1:]] for row in ROWS]), "rounded"),
    ],
)
def test_a_file_that_is_no_trajectory_is_refused(tmp_path, content, said):
    (tmp_path / "poses.txt").write_text(content)
    with pytest.raises(InputError, match=said):
        read_trajectory(tmp_path / "poses.txt")
