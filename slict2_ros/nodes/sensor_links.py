"""The part of a bag's /tf that is played: the links among its sensors and the robot's base.

The rest is left out, since it mostly holds the poses of whatever odometry ran during the recording. Played, those would
fight with the node's own.
"""

import itertools

from ..parameters.config import Outputs
from ..sensors.aids import decode_wheels
from ..sensors.frames import FrameTree, Link
from ..sensors.messages import TF, TF_DYNAMIC, WHEELS, Cursor, Message, Transform, decode_transforms


class SensorLinks:
    def __init__(self) -> None:
        defaults = Outputs()
        self._tree = FrameTree((defaults.odom_frame, defaults.map_frame))
        self._frames = {defaults.base_frame}
        self._links: set[Link] = set()
        self._known: object = None  # the inputs of the last search for links
        self._unsent: dict[Link, tuple[str, Transform]] = {}

    def due_after(self, message: Message) -> list[tuple[str, Transform]]:
        """The transforms to play now, each with its topic. One may have waited for its sensor's first message."""
        if message.type == TF:
            self._tree.add(message)
            if message.topic.endswith(TF_DYNAMIC):
                self._unsent |= {
                    (each.parent, each.child): (message.topic, each) for each in decode_transforms(message)
                }
        else:
            self._frames.add(decode_wheels(message)[0] if message.type in WHEELS else Cursor(message).header()[1])
        if self._known != (known := (self._tree.revision, len(self._frames))):
            chains = (self._tree.chain(*pair) for pair in itertools.combinations(self._frames, 2))
            self._known, self._links = known, {link for chain in chains if chain for link in chain.on_tf}
        return [self._unsent.pop(link) for link in self._links & self._unsent.keys()]
