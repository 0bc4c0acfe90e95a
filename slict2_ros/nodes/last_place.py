"""Where the robot last was in a loaded map, kept in a file for the node's next start."""

import json
import math
import os
import zlib
from contextlib import suppress
from pathlib import Path

from rclpy.node import Node

from ..common.arrays import Array, Pose
from ..common.errors import InputError
from ..common.geometry import angle_of, from_seven, inverse, to_seven
from ..common.text import one_line
from ..files.atomic import write_text
from ..files.maps import map_file
from ..parameters.extrinsic import parse_place

LAST_PLACE_VERSION = 1
_NOTABLE_M, _NOTABLE_RAD = 0.2, 0.1  # A robot at rest does not wear out its disk.


def read_last_place(path: Path) -> Pose | None:
    """T_map_robot. It is only a hint, so a file that is missing or damaged is none."""
    with suppress(OSError, ValueError, TypeError, LookupError):
        stored = json.loads(path.read_bytes())
        if stored["last_place_version"] <= LAST_PLACE_VERSION:
            return from_seven(parse_place("pose", stored["pose"]))
    return None


class LastPlace:
    """Each node has a file for each map. It is not beside the map, which is never changed, and which robots may share."""

    def __init__(self, node: Node, map_path: str) -> None:
        self._logger, self._map = node.get_logger(), str(map_file(map_path).resolve())
        name = zlib.crc32(os.fsencode(f"{node.get_fully_qualified_name()} {self._map}"))
        self._path = Path(
            os.path.expanduser(os.environ.get("ROS_HOME") or "~/.ros"), f"slict2/last_place_{name:08x}.json"
        )
        self.T_map_robot: Array | None = read_last_place(self._path)
        self._has_failed = False

    def keep(self, T_map_robot: Array | None) -> None:
        if T_map_robot is None or self._has_failed:
            return
        if self.T_map_robot is not None:
            move = inverse(self.T_map_robot) @ T_map_robot
            if math.hypot(*move[:3, 3]) < _NOTABLE_M and angle_of(move) < _NOTABLE_RAD:
                return
        self.T_map_robot, stored = T_map_robot, {"last_place_version": LAST_PLACE_VERSION, "map": self._map}
        try:
            write_text(self._path, json.dumps(stored | {"pose": to_seven(T_map_robot)}) + "\n")
        except InputError:
            self._has_failed = True
            problem = f"cannot write in {self._path.parent}, so the next start will search the whole map; set ROS_HOME"
            self._logger.warning(one_line(problem))
