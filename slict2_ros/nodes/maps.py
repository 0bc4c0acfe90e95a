"""The map and the path, published from a thread of their own so that no pose waits for them."""

import threading
import time
from typing import Any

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
from ..parameters.config import Outputs
from ..pipeline.one_pass import Pass
from ..runner.results import SurfelSample
from .conversions import cloud_of, discs_of, header_of, put_pose
from .live_run import LiveRun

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


class MapPublisher(threading.Thread):
    def __init__(self, node: Node, outputs: Outputs, live: LiveRun) -> None:
        super().__init__(daemon=True)
        self._outputs, self._live = outputs, live
        self._cloud, self._discs = (
            _Latched(node, PointCloud2, "~/surfel_map"),
            _Latched(node, MarkerArray, "~/surfel_markers"),
        )
        self._loaded, self._path = _Latched(node, PointCloud2, "~/loaded_map"), _Latched(node, Path, "~/path")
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
            if path and self._path.is_due(path[-1][0]):
                self._publish_path(path)
            if path and (began_s := time.monotonic()) >= map_due_s and self._publish_map(runner.current, *path[-1]):
                map_due_s = began_s + max(self._outputs.map_period_s, _REST_PER_WORK * (time.monotonic() - began_s))

    def _publish_path(self, path: list[tuple[int, Array]]) -> None:
        known, self._path_poses = self._path_poses, {}
        for stamp_ns, pose in path:
            message = self._path_poses[stamp_ns] = known.get(stamp_ns) or PoseStamped(
                header=header_of(stamp_ns, self._outputs.odom_frame)
            )
            put_pose(message.pose.position, message.pose.orientation, pose)
        self._path.publisher.publish(Path(header=message.header, poses=list(self._path_poses.values())))

    def _publish_map(self, current: Pass, stamp_ns: int, T_odom_child: Array) -> bool:
        """Returns whether there was anything to do."""
        T_odom_saved = self._live.frames.T_odom_world @ current.T_odom_saved
        version = (id(current), current.map_revision)
        cloud_due, discs_due = (topic.is_due(version) for topic in (self._cloud, self._discs))
        if not (cloud_due or discs_due):
            return False
        here = transform_points(inverse(T_odom_saved), T_odom_child[:3, 3])
        sample, nearest = SurfelSample(_CLOUD_POINTS), joined([])
        for piece in current.surfels():
            sample.take(piece)
            if discs_due:
                nearest = np.concatenate((nearest, piece[piece["sigma"] > 0]))
                if len(nearest) > _DISCS:
                    distances2 = np.square(nearest["position"] - here).sum(axis=1)
                    nearest = nearest[np.argpartition(distances2, _DISCS)[:_DISCS]]
        header = header_of(stamp_ns, self._outputs.odom_frame)

        def in_odom(surfels: Array) -> list[Array]:
            moved = transform_surfels(T_odom_saved, surfels)
            return [moved[name].astype(float) for name in ("position", "normal", "radius")]

        if cloud_due:
            rows = np.column_stack(in_odom(sample.surfels()))
            self._cloud.publisher.publish(cloud_of(header, "x y z normal_x normal_y normal_z radius", rows))
        if discs_due and len(nearest):
            self._discs.publisher.publish(discs_of(header, *in_odom(nearest)))
        return True
