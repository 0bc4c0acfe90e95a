import shutil

import numpy as np
import pytest
import yaml
from helpers import ROOT
from PIL import Image

from slict2_ros.common.errors import InputError
from slict2_ros.common.grid import FREE, OCCUPIED, UNKNOWN, Grid
from slict2_ros.files.grids import read_grids, write_grid
from slict2_ros.files.page.grids import picture_of, png_url

SAMPLE = ROOT / "test/samples/grid_v1"
GRID = Grid(np.array([[OCCUPIED, FREE, FREE], [UNKNOWN, UNKNOWN, FREE]], np.uint8), 0.05, (-1.2, 3.4), -0.6, (0.0, 0.1))


def assert_is_the_grid(grid):
    np.testing.assert_array_equal(grid.image, GRID.image)
    assert list(vars(grid).values())[1:] == list(vars(GRID).values())[1:]


def test_the_stored_grid_opens():
    assert_is_the_grid(*read_grids(SAMPLE))


def test_nav2s_rules_read_the_three_greys_with_the_top_row_first(tmp_path):
    about = yaml.safe_load((tmp_path / write_grid(tmp_path, 2, GRID)).read_text())
    chances = 1 - np.asarray(Image.open(tmp_path / about["image"])) / 255
    values = np.select([chances > about["occupied_thresh"], chances < about["free_thresh"]], [100, 0], -1)
    assert values.tolist() == [[-1, -1, 0], [100, 0, 0]] and about["origin"] == [-1.2, 3.4, 0] and not about["negate"]
    assert about["image"] == "grid_2.png"


def test_a_grid_that_a_painting_program_saved_in_colour_reads_the_same(tmp_path):
    shutil.copytree(SAMPLE, tmp_path, dirs_exist_ok=True)
    Image.open(tmp_path / "grid.png").convert("RGBA").save(tmp_path / "grid.png")
    (tmp_path / "grid.yaml").write_text((SAMPLE / "grid.yaml").read_text(), "utf-8-sig", newline="\r\n")
    assert_is_the_grid(*read_grids(tmp_path))


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("version: 1", "version: 2", "upgrade"),
        ("grid.png", "gone.png", "slict2 export"),
        ("origin", "[", "slict2 export"),
    ],
)
def test_a_grid_that_cannot_be_read_is_refused_with_a_remedy(tmp_path, old, new, said):
    shutil.copytree(SAMPLE, tmp_path, dirs_exist_ok=True)
    (tmp_path / "grid.yaml").write_text((SAMPLE / "grid.yaml").read_text().replace(old, new))
    with pytest.raises(InputError, match=said):
        read_grids(tmp_path)


def test_the_picture_of_a_large_grid_loses_no_obstacle():
    image, small = np.full((30, 3000), FREE, np.uint8), np.full((10, 1000), FREE, np.uint8)
    image[4, 2000] = small[-2, 666] = OCCUPIED
    assert picture_of(image) == png_url(small)
