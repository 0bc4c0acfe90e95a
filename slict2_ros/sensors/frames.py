"""The robot's static frames, from /tf_static."""

import numpy as np

from ..core.arrays import Array
from ..geometry import from_seven, inverse


class FrameTree:
    def __init__(self) -> None:
        self._links: dict[str, tuple[str, Array]] = {}
        self.revision = 0

    def add(self, parent: str, child: str, seven: tuple[float, ...]) -> None:
        self._links = self._links | {child: (parent, from_seven(seven))}  # Other threads read it.
        self.revision += 1

    def root_of(self, frame: str) -> tuple[str, Array]:
        """The topmost frame above this one, and T_root_frame."""
        links, pose, seen = self._links, np.eye(4), {frame}
        while frame in links and links[frame][0] not in seen:
            frame, pose = links[frame][0], links[frame][1] @ pose
            seen.add(frame)
        return frame, pose

    def between(self, target: str, source: str) -> Array | None:
        """T_target_source, or None if the two are not connected."""
        (target_root, T_root_target), (source_root, T_root_source) = self.root_of(target), self.root_of(source)
        return inverse(T_root_target) @ T_root_source if target_root == source_root else None
