"""What a submap looks like, whatever its position and heading.

The walls that face one way are projected along that way. The size of the projection's spectrum says how far apart they
stand, and does not change with position. A change of heading only shifts the ways round, which a correlation undoes.
"""

import numpy as np

from ..common.arrays import Array, Surfels

_WAYS, _BINS, _BIN_M = 60, 256, 0.25  # in half a turn; and of a projection, which wraps round
_LONGEST, _SHORTEST = 4, 68  # the waves that are kept, in cycles of a projection: from 16 m to 1 m
_FACING = 8  # A wall counts in a projection by this power of the cosine between them.
_RIVAL_YAW = 0.6  # A heading is worth trying if it has this share of the best one's likeness.
_MOST_WALLS, _UPRIGHT = 1500, 0.5


def signature_of(surfels: Surfels) -> Array:
    """A spectrum, of planar surfels that are spread evenly."""
    walls = surfels[np.abs(surfels["normal"][:, 2]) < _UPRIGHT]
    walls = walls[:: len(walls) // _MOST_WALLS + 1]
    angles = np.linspace(0, np.pi, _WAYS, endpoint=False)
    ways = np.column_stack((np.cos(angles), np.sin(angles))).astype(np.float32)
    bins = np.floor(ways @ walls["position"][:, :2].T / _BIN_M).astype(int) % _BINS + _BINS * np.arange(_WAYS)[:, None]
    weights = np.abs(ways @ walls["normal"][:, :2].T) ** _FACING
    projections = np.bincount(bins.ravel(), weights.ravel(), _WAYS * _BINS).reshape(_WAYS, _BINS)
    sizes = np.sqrt(np.abs(np.fft.rfft(projections)[:, _LONGEST:_SHORTEST]))
    # Every place has more in long waves than in short ones, and more in the ways that its large walls face.
    sizes -= sizes.mean(axis=0)
    sizes -= sizes.mean(axis=1, keepdims=True)
    return np.fft.rfft(sizes / max(np.linalg.norm(sizes), 1e-9), axis=0).astype(np.complex64)


def likeness(signature: Array, other: Array) -> Array:
    """(ways,): up to 1, of two signatures, if the first is turned by each step of half a turn."""
    return np.fft.irfft(np.einsum("wf,wf->w", signature.conj(), other), _WAYS)


def likely_yaws(likenesses: Array) -> Array:
    """Of one map in another's frame, from their `likeness`. A place that is symmetric has several."""
    is_peak = (likenesses >= np.maximum(np.roll(likenesses, 1), np.roll(likenesses, -1))) & (
        likenesses >= _RIVAL_YAW * likenesses.max()
    )
    steps = np.flatnonzero(is_peak | np.roll(is_peak, 1) | np.roll(is_peak, -1))
    return np.concatenate((steps, steps + _WAYS)) * (np.pi / _WAYS)
