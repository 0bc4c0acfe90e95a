"""Whether a path comes back to a place, so that loop closure would be of use."""

import numpy as np

from ..common.arrays import Array

_PLACES = 400
_AWAY_M = 5.0
_NEAR_M, _NEAR_SHARE = 1.5, 0.02  # Drift keeps a return from being exact, by up to this share of the way between.


def retraced_share(positions: Array) -> float:
    """How much of a path of (n, 3) positions lies where it has been before, and had left."""
    if len(positions) < 2:
        return 0.0
    travelled_m = np.linalg.norm(np.diff(positions, axis=0, prepend=positions[:1]), axis=1).cumsum()
    along_m = np.linspace(0.0, travelled_m[-1], _PLACES)
    places = positions[travelled_m.searchsorted(along_m).clip(max=len(positions) - 1)]
    # Row i holds the distances from place i to each later one.
    apart_m = np.triu(np.sqrt(sum(np.square(axis[:, None] - axis) for axis in places.T)))
    near_m = _NEAR_M + along_m[1] / 2 + _NEAR_SHARE * np.abs(along_m[:, None] - along_m)
    has_left = np.maximum.accumulate(apart_m, axis=1) > np.maximum(_AWAY_M, 3 * near_m)
    return float((has_left & (apart_m < near_m)).any(axis=0).mean())
