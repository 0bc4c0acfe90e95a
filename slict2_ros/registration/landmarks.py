"""The speed that a few posts and signs show, where all else looks the same at any speed."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from ..common.arrays import Array

_CELL_M, _UPRIGHT_M = 0.4, 0.5  # Seen from above, a cell whose points span this height holds something upright.
_SAME_PLACE_M = 0.5
_AGREEING_M_S, _FEWEST_VOTES = 2.0, 3
_MOST_VOTES = 4000


def voted_velocity(scans: Sequence[tuple[float, Array]], fastest_m_s: float) -> Array | None:
    """(3,), level, from the times and (n, 3) points of consecutive scans that were laid out as if the rig stood still.

    Whatever is upright, and not where it was a scan ago, votes for each velocity that would explain that.
    """
    from scipy.spatial import cKDTree  # It is slow to import, and commands that track nothing never need it.

    votes = [np.empty((0, 2))]
    uprights = [(time_s, cKDTree(_uprights(points))) for time_s, points in scans]
    for (then_s, then), (now_s, now) in pairwise(uprights):
        left = then.data[now.query(then.data)[0] > _SAME_PLACE_M]
        came = now.data[then.query(now.data)[0] > _SAME_PLACE_M]
        pairs = cKDTree(left).sparse_distance_matrix(
            cKDTree(came), fastest_m_s * (now_s - then_s), output_type="ndarray"
        )
        votes.append((left[pairs["i"]] - came[pairs["j"]]) / max(now_s - then_s, 1e-3))
    velocities = np.concatenate(votes)
    velocities = velocities[:: len(velocities) // _MOST_VOTES + 1]
    if len(velocities) < _FEWEST_VOTES:
        return None
    tree = cKDTree(velocities)
    best = velocities[tree.query_ball_point(velocities, _AGREEING_M_S, return_length=True).argmax()]
    agreeing = velocities[tree.query_ball_point(best, _AGREEING_M_S)]
    return np.append(agreeing.mean(axis=0), 0.0) if len(agreeing) >= _FEWEST_VOTES else None


def _uprights(points: Array) -> Array:
    """(m, 2): the middle of each cell that holds something upright."""
    cells = np.floor(points[:, :2] / _CELL_M).astype(np.int64) @ (1 << 32, 1)
    order = np.lexsort((points[:, 2], cells))
    _, firsts, counts = np.unique(cells[order], return_index=True, return_counts=True)
    points = points[order]
    is_upright = points[firsts + counts - 1, 2] - points[firsts, 2] > _UPRIGHT_M
    middles: Array = (np.add.reduceat(points[:, :2], firsts) / counts[:, None])[is_upright]
    return middles
