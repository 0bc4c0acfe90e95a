"""Surfels from another program's cloud, which may be of any density, and larger than the memory."""

import math
from collections.abc import Iterable

import numpy as np

from ..common.arrays import Array, Surfels, as_surfels
from ..common.errors import InputError
from ..common.geometry import cell_keys
from ..core.maps.interface import SURFEL
from .reference_map import kd_tree, spacing_of

_FINEST_M = 0.15
_WIDEST_M, _FURTHEST_M = 1e5, 1e9  # An easting that begins with its zone's number reaches 6e7.
# In a sparse cloud, many neighbours would reach round the nearest corner.
_NEIGHBOURS, _SPARSE_NEIGHBOURS, _SPARSE_M = 16, 7, 0.25
_LEAST_SIGMA_M, _MOST_SIGMA_M, _LEAST_FLATNESS = 0.01, 0.06, 9.0
_FITTED_AT_ONCE = 50_000


def surfels_of_cloud(pieces: Iterable[Array], most: int) -> Surfels:
    """From (n, 3) pieces: thin them to at most so many points, and fit a plane around each of those."""
    points = _thinned(pieces, most)
    tree, surfels = kd_tree(points), np.zeros(len(points), SURFEL)
    spacing_m = max(spacing_of(tree), _FINEST_M)
    surfels["position"], surfels["radius"] = points, spacing_m
    ranks = np.arange(min(_NEIGHBOURS if spacing_m < _SPARSE_M else _SPARSE_NEIGHBOURS, len(points))) + 1
    for first in range(0, len(points), _FITTED_AT_ONCE):
        own = surfels[first : first + _FITTED_AT_ONCE]
        near = points[tree.query(own["position"], ranks, workers=-1)[1]]
        near -= near.mean(axis=1, keepdims=True)
        variances, axes = np.linalg.eigh(near.transpose(0, 2, 1) @ near / len(ranks))
        # The farther apart the points, the less a surface is known between them.
        sigma_m = np.sqrt(np.maximum(variances[:, 0], (_LEAST_SIGMA_M * spacing_m / _FINEST_M) ** 2))
        is_plane = (variances[:, 0] < _MOST_SIGMA_M**2) & (variances[:, 1] > _LEAST_FLATNESS * sigma_m**2)
        own["normal"], own["sigma"] = axes[:, :, 0], sigma_m * is_plane
    return as_surfels(surfels)


def _thinned(pieces: Iterable[Array], most: int) -> Array:
    """The mean of the points in each cube. The cubes grow until there are no more than `most`."""
    cube_m, held, origin = _FINEST_M, list[Array](), None
    for piece in pieces:
        if len(piece := piece[np.isfinite(piece).all(axis=1)]):
            origin = piece[0] if origin is None else origin
            if np.abs(piece).max() > _FURTHEST_M:
                raise InputError(
                    "the map lies over a million km from its origin, so its file is damaged; export it again"
                )
            if np.abs(piece - origin).max() > _WIDEST_M:
                raise InputError("the map is over 100 km wide; it must be in metres")
            held.append(_merged(np.column_stack((piece - origin, np.ones(len(piece)))).astype(np.float32), cube_m))
        if sum(map(len, held)) > 1.5 * most:
            cube_m = _shrink(held, cube_m, most)
    if origin is None:
        raise InputError("the map has no finite points; export it again")
    _shrink(held, cube_m, most)
    return np.asarray(held[0][:, :3] + origin)


def _shrink(held: list[Array], cube_m: float, most: int) -> float:
    """Merge the pieces into one of at most so many rows, in place. Returns the edge of its cubes."""
    held[:] = [np.concatenate(held)]
    while len(rows := _merged(held.pop(), cube_m)) > most:
        held.append(rows)
        cube_m *= max(math.sqrt(len(rows) / most), 1.1)  # On surfaces, the count falls with the square of the edge.
    held.append(rows)
    return cube_m


def _merged(rows: Array, cube_m: float) -> Array:
    """Each row is a mean position and a count. Those in one cube become one."""
    which = np.unique(cell_keys(rows[:, :3], cube_m), return_inverse=True)[1]
    counts = np.bincount(which, rows[:, 3])
    merged = np.empty((len(counts), 4), np.float32)
    merged[:, 3] = counts
    for axis in range(3):
        merged[:, axis] = np.bincount(which, rows[:, axis] * rows[:, 3].astype(float)) / counts
    return merged
