"""Occupancy grids as Nav2's map server reads them: a YAML file and an image."""

import io
import re
import zlib
from pathlib import Path

import numpy as np
import yaml
from PIL import Image

from ..common.arrays import Array
from ..common.errors import InputError, cause_of
from ..common.grid import FREE, OCCUPIED, UNKNOWN, Grid

GRID_VERSION = 1
GRID_FILES = r"grid(_\d+)?\.(yaml|png)"
_VERSION_KEY = "slict2_grid_version"


def png_of(image: Array) -> bytes:
    """Of greys, with the first row at the top."""
    Image.fromarray(image).save(data := io.BytesIO(), "png", compress_type=zlib.Z_RLE)
    return data.getvalue()


def write_grid(folder: Path, number: int, grid: Grid) -> str:
    """`number` counts the floors from 1. Returns the YAML file's name."""
    stem = f"grid_{number}" if number > 1 else "grid"
    (folder / f"{stem}.png").write_bytes(png_of(grid.image[::-1]))
    about = {
        "image": f"{stem}.png",
        "mode": "trinary",
        "resolution": grid.resolution_m,
        "origin": [*grid.origin, 0.0],
        "negate": 0,
        "occupied_thresh": 0.65,
        "free_thresh": 0.196,  # With any more, the grey of unknown cells would be read as free.
        _VERSION_KEY: GRID_VERSION,
        "floor_height_m": grid.floor_height_m,
        "rig_heights_m": list(grid.rig_heights_m),
    }
    (folder / f"{stem}.yaml").write_text(yaml.safe_dump(about, sort_keys=False, default_flow_style=None), "utf-8")
    return f"{stem}.yaml"


def read_grids(folder: Path) -> list[Grid]:
    """Those that a run has left there. The user may have painted in their images since."""
    files = (each for each in sorted(folder.glob("grid*.yaml")) if re.fullmatch(GRID_FILES, each.name))
    return list(map(_read_grid, files))


def _read_grid(path: Path) -> Grid:
    try:
        about = yaml.safe_load(path.read_bytes())
        if (version := about.get(_VERSION_KEY, 1)) > GRID_VERSION:
            raise InputError(
                f"{path} is of version {version}, and this release reads up to {GRID_VERSION}; upgrade slict2_ros"
            )
        with Image.open(path.parent / about["image"]) as file:
            shades = np.arange(256) / 255
            chances = shades if about["negate"] else 1 - shades
            greys = np.select(
                [chances > about["occupied_thresh"], chances < about["free_thresh"]], [OCCUPIED, FREE], UNKNOWN
            )
            image = greys.astype(np.uint8)[np.asarray(file.convert("L"))[::-1]]
        (x, y, _), (lowest_m, highest_m) = map(float, about["origin"]), map(float, about.get("rig_heights_m", (0, 0)))
        return Grid(
            image, float(about["resolution"]), (x, y), float(about.get("floor_height_m", 0)), (lowest_m, highest_m)
        )
    except InputError:
        raise
    except (
        OSError,
        ValueError,
        TypeError,
        LookupError,
        AttributeError,
        yaml.YAMLError,
        Image.DecompressionBombError,
    ) as error:
        raise InputError(
            f"cannot read the grid {path} ({cause_of(error) or repr(error)}); make it again with slict2 export, or delete it"
        ) from None
