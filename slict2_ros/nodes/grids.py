"""The occupancy grid of the floor that the robot is on. It runs on the map's thread."""

import array
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
from nav_msgs.msg import OccupancyGrid
from rclpy.node import Node

from ..common.errors import InputError
from ..common.geometry import flat_pose, heading_of, inverse, shift_by
from ..common.grid import FREE, OCCUPIED, Grid
from ..common.text import one_line
from ..files.grids import read_grids
from ..files.maps import map_file
from ..mapping.grids import Gridder
from ..parameters.config import Config
from ..pipeline.pipeline import Pipeline
from ..store.tables import KEYFRAME, stacked
from .conversions import header_of
from .latched import Latched, next_turn_s
from .live_run import LiveRun

_SAME_FLOOR_M = 0.2  # The robot must be this far into the next floor, so that it does not change back and forth.
_VALUES = np.full(256, -1, np.int8)
_VALUES[[FREE, OCCUPIED]] = 0, 100


class GridPublisher:
    """It gives the loaded map's grids if that has any, and otherwise this run's own."""

    def __init__(self, node: Node, config: Config, live: LiveRun) -> None:
        self._config, self._live, self._topic = config, live, Latched(node, OccupancyGrid, "~/grid")
        self._loaded: Sequence[Grid] = ()
        self._floor, self._due_s = 0, 0.0
        try:
            if config.localisation.map_path and (file := map_file(config.localisation.map_path)).stem in (
                "map",
                "dense",
            ):
                self._loaded = read_grids(file.parent)
        except InputError as error:
            node.get_logger().error(one_line(error))

    def publish(self, pipeline: Pipeline) -> None:
        if self._loaded:
            self._publish_loaded()
        elif self._config.grid.grid_resolution_m and (began_s := time.monotonic()) >= self._due_s:
            self._publish_own(pipeline)
            self._due_s = next_turn_s(began_s, self._config.outputs.map_period_s)

    def _publish_loaded(self) -> None:
        if (T_map_child := self._live.poses.T_map_child) is not None:
            height_m = (T_map_child @ inverse(self._live.frames.T_imu_child))[2, 3]
            away_m = [
                max(each.rig_heights_m[0] - height_m, height_m - each.rig_heights_m[1], 0) for each in self._loaded
            ]
            self._floor = self._floor if away_m[self._floor] < min(away_m) + _SAME_FLOOR_M else int(np.argmin(away_m))
        if self._topic.is_due(self._floor):
            self._topic.publisher.publish(_message(self._loaded[self._floor], self._config.outputs.map_frame, 0))

    def _publish_own(self, pipeline: Pipeline) -> None:
        graph, submaps, path = pipeline.back_end.graph, pipeline.submaps, self._live.poses.path[-1:]
        if not (path and graph.submaps and graph.is_placed(graph.groups[-1]) and graph.is_level):
            return
        if not self._topic.is_due((graph, submaps[-1:])):
            return
        # The newest submap is still growing, and the graph may not have it yet.
        nodes = [(each, each.node) for each in graph.submaps[:-1] if graph.groups[each.node] == graph.groups[-1]]
        newest = [
            each for each in submaps[len(graph.submaps) - 1 :] if each.estimator_id == graph.submaps[-1].estimator_id
        ]
        nodes += [(each, len(graph.submaps)) for each in newest or graph.submaps[-1:]]
        T_frame_track = np.concatenate([[graph.T_map_track(node)] * len(each.keyframes) for each, node in nodes])
        frame = self._config.outputs.map_frame
        # odom leans a little, which the ground must not. So it only places the grid.
        if not self._config.gives_map_frame:
            T_odom_map = self._live.frames.T_odom_world @ pipeline.T_odom_track @ inverse(graph.newest_T_map_track())
            here = (T_frame_track[-1] @ nodes[-1][0].keyframes["pose"][-1])[:3, 3]
            there = T_odom_map[:3, :3] @ here + T_odom_map[:3, 3]
            T_frame_track = (
                shift_by(there) @ flat_pose(0.0, 0.0, heading_of(T_odom_map)) @ shift_by(-here) @ T_frame_track
            )
            frame = self._live.links.odom_frame
        gridder = Gridder(
            pipeline.store, stacked((each.keyframes for each, _ in nodes), KEYFRAME), T_frame_track, self._config
        )
        self._topic.publisher.publish(_message(gridder.grid(max(gridder.floors, key=max)), frame, path[0].stamp_ns))


def _message(grid: Grid, frame: str, stamp_ns: int) -> Any:
    message = OccupancyGrid(header=header_of(stamp_ns, frame), data=array.array("b", _VALUES[grid.image].tobytes()))
    info, corner = message.info, message.info.origin.position
    info.resolution, (info.height, info.width), info.map_load_time = (
        grid.resolution_m,
        grid.image.shape,
        message.header.stamp,
    )
    corner.x, corner.y, corner.z = *grid.origin, grid.floor_height_m
    return message
