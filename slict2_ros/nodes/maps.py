"""The map, the grid, the path and the loops, published from a thread of their own so that no pose waits for them."""

import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Path
from rclpy.node import Node
from sensor_msgs.msg import PointCloud2
from visualization_msgs.msg import MarkerArray

from ..common.arrays import Array, Pose, Surfels, as_pose
from ..common.geometry import identity, inverse, transform_points
from ..common.work import at_once
from ..core.maps.interface import joined, transform_surfels
from ..mapping.correction import corrections, groups_of
from ..mapping.graph import Graph
from ..mapping.places import Places
from ..mapping.submaps import Submap
from ..parameters.config import Config
from ..pipeline.pipeline import Pipeline
from ..runner.results import SurfelSample
from ..store.tables import SCAN
from .conversions import cloud_of, discs_of, header_of, loops_of, put_pose
from .grids import GridPublisher
from .latched import Latched, next_turn_s
from .live_run import LiveRun
from .poses import PathPose

# rclpy holds the GIL while it sends, so a large map is thinned. The saved map is whole.
_CLOUD_POINTS, _DISCS = 100_000, 8_000
_PATH_PERIOD_S = 0.5


class _Picture(NamedTuple):
    """A map to draw, in the frame that its surfels are kept in."""

    version: object
    surfels: Callable[[], Iterator[Surfels]]
    frame: str  # to draw it in
    T_frame_kept: Pose
    T_frame_child: Array  # the newest


class MapPublisher(threading.Thread):
    """It draws in odom. With loop_closure set to true, from the first match on it draws the corrected map and path in the map frame."""

    def __init__(self, node: Node, config: Config, live: LiveRun) -> None:
        super().__init__(daemon=True)
        self._outputs, self._live, self._grids = config.outputs, live, GridPublisher(node, config, live)
        self._cloud, self._discs = (
            Latched(node, PointCloud2, "~/surfel_map"),
            Latched(node, MarkerArray, "~/surfel_markers"),
        )
        self._loaded, self._path = Latched(node, PointCloud2, "~/loaded_map"), Latched(node, Path, "~/path")
        self._loops = Latched(node, MarkerArray, "~/loops")
        self._path_poses: dict[int, Any] = {}
        self._samples: WeakKeyDictionary[Submap, Surfels] = WeakKeyDictionary()
        self._ending = threading.Event()

    def end(self) -> None:
        self._ending.set()
        self.join()

    def run(self) -> None:
        map_due_s = 0.0
        while not self._ending.wait(_PATH_PERIOD_S):
            runner, path = self._live.runner, self._live.poses.path[:]
            if runner is None:
                continue
            pipeline = runner.pipeline
            if pipeline.loaded_map is not None and self._loaded.is_due(1):
                positions = pipeline.loaded_map.positions
                thinned = positions[:: len(positions) // (2 * _CLOUD_POINTS) + 1]
                self._loaded.publisher.publish(cloud_of(header_of(0, self._outputs.map_frame), "x y z", thinned))
            self._grids.publish(pipeline)
            if not path:
                continue
            graph, newest, closes_loops = (
                pipeline.back_end.graph,
                path[-1],
                bool(pipeline.config.localisation.loop_closure),
            )
            if closes_loops and self._loops.is_due(graph):
                ends = [
                    tuple(graph.poses[[each.first, each.second], :3, 3])
                    for each in graph.loops
                    if graph.is_placed(graph.groups[each.first])
                ]
                self._loops.publisher.publish(loops_of(header_of(0, self._outputs.map_frame), ends))
            is_corrected = closes_loops and bool(graph.matches) and not graph.groups[1:].all()
            if self._path.is_due((newest.stamp_ns, graph if is_corrected else None)):
                self._publish_path(path, graph if is_corrected else None)
            picture = self._picture(pipeline, graph, newest, is_corrected)
            if (began_s := time.monotonic()) >= map_due_s and self._publish_map(picture, newest.stamp_ns):
                map_due_s = next_turn_s(began_s, self._outputs.map_period_s)

    def _publish_path(self, path: list[PathPose], graph: Graph | None) -> None:
        frame, poses = self._live.links.odom_frame, {each.stamp_ns: each.T_odom_child for each in path}
        if graph is not None:
            frame, poses = self._outputs.map_frame, _corrected(path, graph)
        known, self._path_poses = self._path_poses, {}
        for stamp_ns, pose in poses.items():
            message = self._path_poses[stamp_ns] = known.get(stamp_ns) or PoseStamped(header=header_of(stamp_ns, frame))
            message.header.frame_id = frame
            put_pose(message.pose.position, message.pose.orientation, pose)
        header = header_of(path[-1].stamp_ns, frame)
        self._path.publisher.publish(Path(header=header, poses=list(self._path_poses.values())))

    def _picture(self, pipeline: Pipeline, graph: Graph, newest: PathPose, is_corrected: bool) -> _Picture:
        """Uncorrected, it is the tracker's map, with the submaps of the estimators before it."""
        T_map_track, live = graph.newest_T_map_track(), pipeline.tracker.hypothesis

        def surfels() -> Iterator[Surfels]:
            if live is not None and not is_corrected:
                yield from (transform_surfels(T_map_track, piece) for piece in live.surfels())
            places = Places(pipeline.store, pipeline.config.settings)
            for submap in graph.submaps:
                if (
                    graph.is_placed(graph.groups[submap.node])
                    if is_corrected
                    else submap.estimator_id != newest.source.estimator_id
                ):
                    sample = self._samples[submap] if submap in self._samples else at_once(places.surfels(submap))
                    self._samples[submap] = joined([sample[: 2 * _CLOUD_POINTS // len(graph.submaps) + 1]])
                    yield transform_surfels(graph.pose(submap.node), self._samples[submap])

        if is_corrected:
            return _Picture(graph, surfels, self._outputs.map_frame, identity(), T_map_track @ newest.T_track_child)
        T_odom_map = self._live.frames.T_odom_world @ pipeline.T_odom_track @ inverse(T_map_track)
        version = id(pipeline.tracker), pipeline.tracker.map_revision
        return _Picture(version, surfels, self._live.links.odom_frame, as_pose(T_odom_map), newest.T_odom_child)

    def _publish_map(self, picture: _Picture, stamp_ns: int) -> bool:
        """Returns whether there was anything to do."""
        cloud_due, discs_due = (topic.is_due(picture.version) for topic in (self._cloud, self._discs))
        if not (cloud_due or discs_due):
            return False
        here = transform_points(inverse(picture.T_frame_kept), picture.T_frame_child[:3, 3])
        sample, nearest = SurfelSample(_CLOUD_POINTS), joined([])
        for piece in picture.surfels():
            sample.take(piece)
            if discs_due:
                nearest = joined((nearest, piece[piece["sigma"] > 0]))
                if len(nearest) > _DISCS:
                    distances2 = np.square(nearest["position"] - here).sum(axis=1)
                    nearest = nearest[np.argpartition(distances2, _DISCS)[:_DISCS]]
        header = header_of(stamp_ns, picture.frame)

        def in_frame(surfels: Surfels) -> list[Array]:
            moved = transform_surfels(picture.T_frame_kept, surfels)
            return [moved[name].astype(float) for name in ("position", "normal", "radius")]

        if cloud_due:
            rows = np.column_stack(in_frame(sample.surfels()))
            self._cloud.publisher.publish(cloud_of(header, "x y z normal_x normal_y normal_z radius", rows))
        if discs_due and len(nearest):
            self._discs.publisher.publish(discs_of(header, *in_frame(nearest)))
        return True


def _corrected(path: list[PathPose], graph: Graph) -> dict[int, Array]:
    """T_map_child by stamp, of the poses that have a place in the map."""
    stamps_ns, _, T_track_child, indices, sources = map(np.array, zip(*path, strict=True))
    scans = np.zeros(len(path), SCAN)
    scans["pose"], scans["estimator_id"], scans["map_id"] = T_track_child[:, :3], sources[:, 0], sources[:, 1]
    T_map_child, is_placed = (
        corrections(graph, indices, scans) @ T_track_child,
        graph.is_placed(groups_of(graph, scans)),
    )
    return dict(zip(stamps_ns[is_placed].tolist(), T_map_child[is_placed], strict=True))
