"""Point times for a cloud that has none, from the order and the bearing of its points."""

import numpy as np

from ..common.arrays import Array

_TURN = 2 * np.pi


def sweep_fractions(points: Array, height: int) -> Array:
    """How far through the scan each point was taken, with 0 at the stamp and 1 a period later."""
    count = len(points)
    x, y, z = (np.ascontiguousarray(points[:, axis], np.float32) for axis in range(3))
    reach = np.sqrt(x * x + y * y)
    valid = np.flatnonzero((reach > 0) & (reach < np.inf) & np.isfinite(z))
    in_order: Array = np.arange(count) / count
    if len(valid) < 16:
        return in_order
    bearing = np.arctan2(y[valid], x[valid]) / _TURN
    steps = np.diff(bearing)
    steps -= np.rint(steps)
    turns = float(steps.sum())
    slope = z[valid] / reach[valid]
    ring_by_ring = (
        np.median(np.abs(np.diff(slope[:4096]))) < 2e-3 and abs(np.corrcoef(valid, np.arctan(slope))[0, 1]) > 0.7
    )
    if height > 1 and (ring_by_ring or abs(turns) > 0.75 * height):
        return in_order * height % 1.0

    fractions = np.zeros(count)
    if ring_by_ring and turns > 1.5:
        # Spinning lidars turn clockwise, so these rings were sorted afterwards. That is KITTI's format,
        # whose sweep starts at the rear and whose stamp is the moment of facing forward.
        fractions[valid] = -bearing
    elif ring_by_ring:
        fractions[valid] = (bearing[0] - bearing) % 1.0
    elif len(valid) == count and 0.9 < abs(turns) < 1.1:
        # One turn in firing order, with the missing returns left out. Only the bearing then tells the time.
        fractions[1:] = np.clip(np.cumsum(steps) / turns, 0.0, 1.0)
    else:
        return in_order
    return fractions
