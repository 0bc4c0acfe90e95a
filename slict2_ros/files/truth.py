"""Ground truth from a topic of a recording."""

import numpy as np

from ..common.errors import InputError
from ..common.findings import Findings
from ..sensors.messages import POSES, decode_pose
from ..sensors.topics import absolute, describe
from .bags import Recording
from .trajectories import Trajectory

NTU_VIRAL_TRUTH = "/leica/pose/relative"


def choose_truth_topic(recording: Recording, wanted: str = "") -> str:
    """The wanted topic, or else NTU VIRAL's, or else the only one that holds poses."""
    poses = {topic: kind for topic, kind in recording.types.items() if kind in POSES}
    topic = absolute(wanted) or (next(iter(poses)) if len(poses) == 1 else NTU_VIRAL_TRUTH)
    if topic in poses:
        return topic
    if not poses:
        kinds = ", ".join(kind.rsplit("/", 1)[-1] for kind in POSES)
        raise InputError(
            f"the bag holds no truth, since no topic is of {kinds}; give the truth as a file. Its topics are {describe(recording.types)}"
        )
    problem = f"the bag has no poses on {topic}" if wanted else "the bag has several topics of poses"
    raise InputError(f"{problem}; set --truth-topic to one of {describe(poses)}")


def read_truth(recording: Recording, topic: str, findings: Findings) -> Trajectory:
    """By the stamps in the headers.

    Trackers send NaN while they have lost their target, and such poses are left out.
    """
    rows = []
    for message in recording.messages([topic]):
        try:
            stamp_ns, seven = decode_pose(message)
            rows.append((stamp_ns / 1e9, *seven))
        except InputError as error:
            findings.note("bad_message", topic=topic, why=error)
    table = np.array(rows).reshape(-1, 8)
    table = table[np.isfinite(table[:, 1:4]).all(axis=1)]
    table = table[np.unique(table[:, 0], return_index=True)[1]]
    if len(table) < 3:
        raise InputError(
            f"{topic} has only {len(table)} usable poses with different stamps; check that its publisher stamps its headers, or choose another --truth-topic"
        )
    lengths = np.linalg.norm(table[:, 4:], axis=1, keepdims=True)
    has_orientation = np.abs(lengths - 1) < 0.05  # A total station measures positions only.
    quaternions = np.divide(table[:, 4:], lengths, out=np.zeros((len(table), 4)), where=has_orientation)
    return Trajectory(table[:, 0], table[:, 1:4], quaternions)
