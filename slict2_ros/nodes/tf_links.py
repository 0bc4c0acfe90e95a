"""What the node publishes on TF, so that every frame has one parent. It runs on the worker.

Alone, it gives odom to the robot, and map to odom. Where another node gives the robot a parent, as a wheel controller
does, it gives only map to the top of that node's frames, as AMCL would.
"""

from bisect import bisect_left
from collections import defaultdict, deque
from operator import attrgetter

import numpy as np
from rclpy.node import Node
from tf2_ros import TransformBroadcaster

from ..common.arrays import Array
from ..common.findings import Findings
from ..common.geometry import from_seven, inverse, to_seven
from ..parameters.config import Config
from ..sensors.frames import FrameTree
from ..sensors.messages import Transform
from .conversions import transform_of
from .frames import RobotFrames

_LEAST_PERIOD_NS = 11 * 10**6
_HEARD, _SENT = 400, 4000  # that are remembered: of each link of others, and of our own, which come back to us
_AWAITED_S = 2.0  # for others' links to catch up with a pose
_LONGEST_CHAIN = 10


class TfLinks:
    def __init__(self, node: Node, config: Config, frames: RobotFrames, findings: Findings) -> None:
        self._outputs, self._gives_map, self._frames, self._findings = (
            config.outputs,
            config.gives_map_frame,
            frames,
            findings,
        )
        self._broadcaster = TransformBroadcaster(node) if self._outputs.publish_tf else None
        self.is_on = self._broadcaster is not None
        self.odom_frame = self._outputs.odom_frame  # the name of our own
        self._theirs: defaultdict[str, deque[Transform]] = defaultdict(lambda: deque(maxlen=_HEARD))  # by child
        self._sent: dict[Transform, None] = {}
        # Stamps, each with T_map_root.
        self._waiting: deque[tuple[int, Array]] = deque(maxlen=round(1e9 * _AWAITED_S / _LEAST_PERIOD_NS))
        self.stamp_ns = 0  # of the newest pose that was taken

    def start_afresh(self) -> None:
        self._waiting.clear()
        self.stamp_ns = 0

    def hear(self, transforms: list[Transform]) -> None:
        """Of /tf."""
        for transform in transforms:
            if transform not in self._sent and transform.is_rigid:
                history = self._theirs[transform.child]
                if history and (transform.stamp_ns < history[-1].stamp_ns or transform.parent != history[-1].parent):
                    history.clear()
                history.append(transform)

    def has_parent(self, frame: str) -> bool:
        """From another node."""
        return frame in self._theirs

    def send(self, stamp_ns: int, T_world_imu: Array, T_map_world: Array | None, static: FrameTree) -> None:
        """With a pose, unless that is too soon after the last."""
        if self._broadcaster is None or stamp_ns < self.stamp_ns + _LEAST_PERIOD_NS:
            return
        frames, odom, map_frame, self.stamp_ns = (
            self._frames,
            self._outputs.odom_frame,
            self._outputs.map_frame,
            stamp_ns,
        )
        T_world_root, links = T_world_imu.dot(frames.T_imu_root), list[Transform]()
        above = self._frames_above(frames.root, static)
        over_base = above or self._frames_above(frames.base, static)  # They differ if no sensor is linked to the base.
        if self._gives_map and odom in over_base and map_frame not in over_base:
            self.odom_frame = f"{odom}_lidar"  # Their odom is not ours, so ours needs another name.
        if not above and frames.root not in (odom, static.root_of(odom)[0]):
            T_odom_root = frames.T_odom_world.dot(T_world_root)
            links.append(Transform(self.odom_frame, frames.root, to_seven(T_odom_root), stamp_ns))
        elif above and self._gives_map and map_frame not in above:
            self._findings.retract("tf_parent_taken")
            if T_map_world is not None:
                self._waiting.append((stamp_ns, T_map_world.dot(T_world_root)))
                links += self._map_to_theirs(static)
        else:
            self._findings.note(
                "tf_parent_taken", name=frames.root if above else frames.child, parent=(above or [frames.root])[0]
            )
            return
        if T_map_world is not None:
            if parents := self._frames_above(self.odom_frame, static):
                self._findings.note("tf_parent_taken", name=self.odom_frame, parent=parents[0])
            else:
                T_map_odom = T_map_world.dot(inverse(frames.T_odom_world))
                links.append(Transform(map_frame, self.odom_frame, to_seven(T_map_odom), stamp_ns))
        if links:
            self._sent |= dict.fromkeys(links)
            if len(self._sent) > _SENT:
                self._sent = dict.fromkeys(list(self._sent)[_SENT // 2 :])
            self._broadcaster.sendTransform(list(map(transform_of, links)))

    def _frames_above(self, frame: str, static: FrameTree) -> list[str]:
        """By others' links: its parent first, and the top of the tree last."""
        above = [frame]
        while len(above) < _LONGEST_CHAIN and (parent := self._parent_of(above[-1], static)) not in above:
            above.append(parent)
        return above[1:]

    def _parent_of(self, frame: str, static: FrameTree) -> str:
        """Or the top of its static tree, which may be itself."""
        return self._theirs[frame][-1].parent if frame in self._theirs else static.root_of(frame)[0]

    def _map_to_theirs(self, static: FrameTree) -> list[Transform]:
        """For the newest of our poses that their links have reached. Both must be taken at one instant."""
        for k, (stamp_ns, T_map_root) in enumerate(reversed(self._waiting)):
            frame, T_frame_root = self._frames.root, np.eye(4)
            for parent in self._frames_above(frame, static):
                pose = _at(self._theirs[frame], stamp_ns) if frame in self._theirs else static.root_of(frame)[1]
                if pose is None:
                    break
                frame, T_frame_root = parent, pose.dot(T_frame_root)
            else:
                for _ in range(len(self._waiting) - k):
                    self._waiting.popleft()
                self._findings.retract("tf_not_in_time")
                return [
                    Transform(self._outputs.map_frame, frame, to_seven(T_map_root.dot(inverse(T_frame_root))), stamp_ns)
                ]
        theirs = self._theirs[frame][-1]
        if abs(behind_s := (self.stamp_ns - theirs.stamp_ns) / 1e9) > _AWAITED_S:
            lag = f"{abs(behind_s):.1f} s {'older' if behind_s > 0 else 'newer'}"
            self._findings.note("tf_not_in_time", name=frame, parent=theirs.parent, lag=lag)
        return []


def _at(history: deque[Transform], stamp_ns: int) -> Array | None:
    """T_parent_child, between the two transforms around that stamp. None if there are none."""
    if not history[0].stamp_ns < stamp_ns <= history[-1].stamp_ns:
        return None
    k = bisect_left(history, stamp_ns, key=attrgetter("stamp_ns"))
    before, after = np.array(history[k - 1].seven), np.array(history[k].seven)
    after[3:] *= 1 if before[3:] @ after[3:] >= 0 else -1
    share = (stamp_ns - history[k - 1].stamp_ns) / (history[k].stamp_ns - history[k - 1].stamp_ns)
    return from_seven((before + share * (after - before)).tolist())
