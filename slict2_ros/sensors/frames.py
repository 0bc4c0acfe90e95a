"""How the robot's frames are linked: by /tf_static, and by the links on /tf that do not change."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..common.arrays import Array
from ..common.errors import InputError
from ..common.geometry import angle_of, from_seven, inverse
from .messages import TF_STATIC, Message, Transform, decode_transforms

Link = tuple[str, str]  # a parent frame and its child

# A link counts as fixed while it stays this close to its first value. That allows for rounding, and little more.
_FIXED_M, _FIXED_RAD = 1e-3, 1e-3


@dataclass(frozen=True)
class Chain:
    """The links that lead from one frame to another."""

    T_target_source: Array
    on_tf: tuple[Link, ...]  # those that came on /tf, and so may yet change


class FrameTree:
    """A frame may have one parent on /tf_static and others on /tf, as when a driver and a URDF both place a lidar."""

    def __init__(self, world_frames: Iterable[str] = ()) -> None:
        """On /tf, the links of `world_frames` are left out: they say where the robot is, and only
        seem fixed at rest.
        """
        self._world_frames = frozenset(world_frames)
        self._static: dict[str, tuple[str, Array]] = {}  # for each child: its parent, and T_parent_child
        self._first_on_tf: dict[Link, tuple[float, ...]] = {}
        self._changed: set[Link] = set()
        self.revision = 0  # rises whenever an answer below may have changed

    def __contains__(self, frame: str) -> bool:
        return any(frame in link for link in (*self._static_links(), *self._first_on_tf))

    def add(self, message: Message) -> None:
        """A message of /tf_static or /tf, in any namespace."""
        for transform in decode_transforms(message):
            (self._add_static if message.topic.endswith(TF_STATIC) else self._add_dynamic)(transform)

    def changed(self, links: Iterable[Link]) -> list[Link]:
        """Those of the links that have been seen to change on /tf."""
        return [link for link in links if link in self._changed]

    def root_of(self, frame: str) -> tuple[str, Array]:
        """The topmost frame above this one on /tf_static, and T_root_frame."""
        pose, seen = np.eye(4), {frame}
        while frame in self._static and self._static[frame][0] not in seen:
            frame, pose = self._static[frame][0], self._static[frame][1] @ pose
            seen.add(frame)
        return frame, pose

    def rigid_chain(self, target: str, source: str) -> Chain | None:
        """By /tf_static alone if that links the two, and otherwise with the links on /tf that have not changed."""
        unchanged = [link for link in self._first_on_tf if link not in self._changed]
        return self._search(target, source, []) or self._search(target, source, unchanged)

    def chain(self, target: str, source: str) -> Chain | None:
        """A rigid chain if there is one, and otherwise one through links that change, at their first values."""
        return self.rigid_chain(target, source) or self._search(target, source, self._first_on_tf)

    def _add_static(self, transform: Transform) -> None:
        if not transform.is_rigid:
            raise InputError(f"the transform from {transform.parent} to {transform.child} is not a rigid one")
        self._static[transform.child] = (transform.parent, from_seven(transform.seven))
        self.revision += 1

    def _add_dynamic(self, transform: Transform) -> None:
        link = (transform.parent, transform.child)
        if link in self._changed or not self._world_frames.isdisjoint(link):
            return
        if not transform.is_rigid:
            self._first_on_tf.setdefault(link, (0, 0, 0, 0, 0, 0, 1))
            self._changed.add(link)
        elif link not in self._first_on_tf:
            self._first_on_tf[link] = transform.seven
        elif _differ(self._first_on_tf[link], transform.seven):
            self._changed.add(link)
        else:
            return
        self.revision += 1

    def _static_links(self) -> dict[Link, Array]:
        return {(parent, child): pose for child, (parent, pose) in self._static.items()}

    def _search(self, target: str, source: str, on_tf: Iterable[Link]) -> Chain | None:
        """Breadth first from the target, along the static links and these others, in either direction."""
        steps: dict[str, list[tuple[str, Array, tuple[Link, ...]]]] = defaultdict(list)
        links: list[tuple[Link, Array, tuple[Link, ...]]] = [
            *((link, pose, ()) for link, pose in self._static_links().items()),
            *((link, from_seven(self._first_on_tf[link]), (link,)) for link in on_tf),
        ]
        for (parent, child), T_parent_child, dynamic in links:
            steps[parent].append((child, T_parent_child, dynamic))
            steps[child].append((parent, inverse(T_parent_child), dynamic))
        reached, queue = {target: Chain(np.eye(4), ())}, [target]
        for frame in queue:
            so_far = reached[frame]
            for neighbour, T_frame_neighbour, dynamic in steps[frame]:
                if neighbour not in reached:
                    reached[neighbour] = Chain(so_far.T_target_source @ T_frame_neighbour, so_far.on_tf + dynamic)
                    queue.append(neighbour)
        return reached.get(source)


def _differ(first: tuple[float, ...], later: tuple[float, ...]) -> bool:
    return first != later and (
        math.dist(first[:3], later[:3]) > _FIXED_M
        or angle_of(inverse(from_seven(first)) @ from_seven(later)) > _FIXED_RAD
    )
