"""TUM files and GeoJSON out; TUM files and the data sets' ground truth in, however they were saved."""

import itertools
import json
import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..common import limits
from ..common.arrays import Array
from ..common.errors import InputError
from ..common.geometry import to_seven
from ..common.text import read_text
from .pose_tables import FORMS, poses_in

TRAJECTORY_VERSION = GEOJSON_VERSION = 1
_MARK = "# slict2_trajectory_version"


@dataclass(frozen=True)
class Trajectory:
    times_s: Array  # rising
    positions: Array
    quaternions: Array  # x y z w, or zeros for none


def write_tum(path: Path, stamps_ns: Array, poses: Array) -> None:
    with open(path, "w") as file:
        file.write(f"{_MARK} {TRAJECTORY_VERSION}\n# stamp x y z qx qy qz qw\n")
        for stamp_ns, pose in zip(stamps_ns.tolist(), poses, strict=True):
            seconds, nanoseconds = divmod(abs(stamp_ns), 10**9)
            numbers = "{:.6f} {:.6f} {:.6f} {:.9f} {:.9f} {:.9f} {:.9f}".format(*to_seven(pose))
            file.write(f"{'-' * (stamp_ns < 0)}{seconds}.{nanoseconds:09d} {numbers}\n")


def read_trajectory(path: Path) -> Trajectory:
    text = read_text(path, limits.TRAJECTORY_BYTES)
    version = re.match(_MARK + r" (\d{1,9})", text)
    if version and int(version[1]) > TRAJECTORY_VERSION:
        raise InputError(
            f"{path} is of version {version[1]}, and this release reads up to {TRAJECTORY_VERSION}; upgrade slict2_ros"
        )
    table = poses_in(path, text.replace("\N{MINUS SIGN}", "-"))
    table = table[np.argsort(table[:, 0], kind="stable")]
    table = table[np.append(True, table[1:, 0] > table[:-1, 0])]
    if len(table) < 3:
        raise InputError(
            f"{path} has only {len(table)} different stamps; if a spreadsheet has rounded them, save it with all digits"
        )
    lengths = np.linalg.norm(table[:, 4:].clip(-1e9, 1e9), axis=1)
    lengths[lengths == 0] = 1.0  # Some truths have positions only.
    if np.abs(lengths - 1).max() > 0.05:
        raise InputError(f"{path} has a quaternion of length {lengths[np.abs(lengths - 1).argmax()]:.3g}; {FORMS}")
    per_second = next((unit for unit in (1e9, 1e6, 1e3) if table[0, 0] > 1e8 * unit), 1.0)
    return Trajectory(table[:, 0] / per_second, table[:, 1:4], table[:, 4:] / lengths[:, None])


def write_geojson(path: Path, stamps_ns: Array, places: Array, is_break: Array) -> None:
    """The path as (n, 3) places, with a line for each stretch. `is_break`: whether a new one begins at each."""
    rows = [[round(lon, 9), round(lat, 9), round(height_m, 3)] for lat, lon, height_m in places.tolist()]
    starts = np.flatnonzero(is_break | (np.abs(np.diff(places[:, 1], prepend=math.inf)) > 180)).tolist()
    features = [
        {
            "type": "Feature",
            "properties": {"from_s": int(stamps_ns[first]) / 1e9, "to_s": int(stamps_ns[stop - 1]) / 1e9},
            "geometry": {"type": "LineString", "coordinates": rows[first:stop]},
        }
        for first, stop in itertools.pairwise([*starts, len(rows)])
        if stop - first > 1
    ]
    collection = {"type": "FeatureCollection", "slict2_geojson_version": GEOJSON_VERSION, "features": features}
    path.write_text(json.dumps(collection) + "\n")
