"""The map, the path and the loops, published from a thread of their own so that no pose waits for them."""

import threading
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Path
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from sensor_msgs.msg import PointCloud2
from visualization_msgs.msg import MarkerArray

from ..common.arrays import Array
from ..common.geometry import inverse, transform_points
from ..core.maps.interface import joined, transform_surfels
from ..mapping.loops.correction import Correction
from ..parameters.config import Outputs
from ..pipeline.one_pass import Pass
from ..runner.results import SurfelSample
from .conversions import cloud_of, discs_of, header_of, loops_of, put_pose
from .live_run import LiveRun
from .poses import PathPose

LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
# rclpy holds the GIL while it sends, so a large map is thinned. The saved map is whole.
_CLOUD_POINTS, _DISCS = 100_000, 8_000
_PATH_PERIOD_S = 0.5
_REST_PER_WORK = 10  # After publishing the map, the thread rests this many times as long as that took.


class _Latched:
    """A topic that is published only for listeners, and only if it has changed or has a new listener."""

    def __init__(self, node: Node, kind: Any, topic: str) -> None:
        self.publisher = node.create_publisher(kind, topic, LATCHED)
        self._listeners = 0
        self._version: object = None

    def is_due(self, version: object) -> bool:
        earlier, self._listeners = self._listeners, self.publisher.get_subscription_count()
        due = self._listeners > earlier or (self._listeners > 0 and version != self._version)
        self._version = version if due else self._version
        return due


class _Picture(NamedTuple):
    """A map to draw, in the frame that its surfels are kept in."""

    version: object
    surfels: Callable[[], Iterator[Array]]
    frame: str  # to draw it in
    T_frame_kept: Array
    T_frame_child: Array  # the newest


class MapPublisher(threading.Thread):
    """It draws in odom. Once loop closure has a correction, it draws the corrected map and path in the map frame."""

    def __init__(self, node: Node, outputs: Outputs, live: LiveRun) -> None:
        super().__init__(daemon=True)
        self._outputs, self._live = outputs, live
        self._cloud, self._discs = (
            _Latched(node, PointCloud2, "~/surfel_map"),
            _Latched(node, MarkerArray, "~/surfel_markers"),
        )
        self._loaded, self._path = _Latched(node, PointCloud2, "~/loaded_map"), _Latched(node, Path, "~/path")
        self._loops = _Latched(node, MarkerArray, "~/loops")
        self._path_poses: dict[int, Any] = {}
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
            if runner.loaded_map is not None and self._loaded.is_due(1):
                positions = runner.loaded_map.positions
                thinned = positions[:: len(positions) // (2 * _CLOUD_POINTS) + 1]
                self._loaded.publisher.publish(cloud_of(header_of(0, self._outputs.map_frame), "x y z", thinned))
            if not path:
                continue
            current, newest = runner.current, path[-1]
            correction = None if current.loop_closing is None else current.loop_closing.correction
            if correction is not None and self._loops.is_due(correction):
                self._publish_loops(correction)
            if correction is not None and not correction.applies:
                correction = None
            if self._path.is_due((newest.stamp_ns, correction)):
                self._publish_path(path, correction)
            picture = self._picture(current, newest, correction)
            if (began_s := time.monotonic()) >= map_due_s and self._publish_map(picture, newest.stamp_ns):
                map_due_s = began_s + max(self._outputs.map_period_s, _REST_PER_WORK * (time.monotonic() - began_s))

    def _publish_loops(self, correction: Correction) -> None:
        ends = [(loop.from_position, loop.to_position) for loop in correction.loops() if correction.applies]
        self._loops.publisher.publish(loops_of(header_of(0, self._outputs.map_frame), ends))

    def _publish_path(self, path: list[PathPose], correction: Correction | None) -> None:
        frame, poses = self._outputs.odom_frame, {each.stamp_ns: each.T_odom_child for each in path}
        if correction is not None:
            frame, poses = self._outputs.map_frame, _corrected(path, correction)
        known, self._path_poses = self._path_poses, {}
        for stamp_ns, pose in poses.items():
            message = self._path_poses[stamp_ns] = known.get(stamp_ns) or PoseStamped(header=header_of(stamp_ns, frame))
            message.header.frame_id = frame
            put_pose(message.pose.position, message.pose.orientation, pose)
        header = header_of(path[-1].stamp_ns, frame)
        self._path.publisher.publish(Path(header=header, poses=list(self._path_poses.values())))

    def _picture(self, current: Pass, newest: PathPose, correction: Correction | None) -> _Picture:
        if correction is None or current.loop_closing is None:
            version, T_odom_saved = (
                (id(current), current.map_revision),
                self._live.frames.T_odom_world @ current.T_odom_saved,
            )
            return _Picture(version, current.surfels, self._outputs.odom_frame, T_odom_saved, newest.T_odom_child)
        surfels, T_map_child = (
            partial(current.loop_closing.local_maps, correction),
            correction.newest(newest.segment) @ newest.T_saved_child,
        )
        return _Picture(correction, surfels, self._outputs.map_frame, np.eye(4), T_map_child)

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
                nearest = np.concatenate((nearest, piece[piece["sigma"] > 0]))
                if len(nearest) > _DISCS:
                    distances2 = np.square(nearest["position"] - here).sum(axis=1)
                    nearest = nearest[np.argpartition(distances2, _DISCS)[:_DISCS]]
        header = header_of(stamp_ns, picture.frame)

        def in_frame(surfels: Array) -> list[Array]:
            moved = transform_surfels(picture.T_frame_kept, surfels)
            return [moved[name].astype(float) for name in ("position", "normal", "radius")]

        if cloud_due:
            rows = np.column_stack(in_frame(sample.surfels()))
            self._cloud.publisher.publish(cloud_of(header, "x y z normal_x normal_y normal_z radius", rows))
        if discs_due and len(nearest):
            self._discs.publisher.publish(discs_of(header, *in_frame(nearest)))
        return True


def _corrected(path: list[PathPose], correction: Correction) -> dict[int, Array]:
    """T_map_child by stamp, of the poses that have a place in the map."""
    stamps_ns, _, T_saved_child, times_s, segments = map(np.array, zip(*path, strict=True))
    T_map_child = correction.at(times_s, segments, T_saved_child[:, :3, 3]) @ T_saved_child
    is_placed = correction.places(segments)
    return dict(zip(stamps_ns[is_placed].tolist(), T_map_child[is_placed], strict=True))
