"""A trajectory and its truth, as arrays and as rows of text."""

import numpy as np
from scipy.spatial.transform import Rotation

from slict2_ros.files.trajectories import Trajectory


def circle(times_s):
    turns = Rotation.from_rotvec(np.outer(times_s, (0.1, 0.0, 0.5)))
    return Trajectory(
        1.6e9 + times_s,
        np.column_stack((5 * np.cos(times_s / 3), 5 * np.sin(times_s / 3), times_s / 10)),
        turns.as_quat(),
    )


TRUTH, ESTIMATE = circle(np.arange(0, 40, 0.05)), circle(np.arange(0, 40, 0.1))
ROWS = [
    [f"{value:.6f}" for value in row]
    for row in np.column_stack((ESTIMATE.times_s, ESTIMATE.positions, ESTIMATE.quaternions))[:20]
]


def joined(separator, rows=ROWS, end="\n"):
    return "".join(separator.join(row) + end for row in rows)
