"""Which way may be up in a loaded map. Many programs save theirs along the axes of the sensor's first pose."""

import math

import numpy as np

from ..common.arrays import Array
from ..common.geometry import Z

_SAMPLE, _TRIED = 4000, 300
_SQUARE = math.sin(math.radians(6))  # A normal this close to a direction, or to a right angle with it, speaks for it.
_RIVAL_SUPPORT = 0.6  # as a share of the best direction's
_DISTINCT, _LEVEL = math.cos(math.radians(25)), math.cos(math.radians(2))


def likely_verticals(normals: Array) -> Array:
    """(k, 3) unit vectors, the nearest to z first. Floors lie across the vertical, and walls along it.

    In a building of right angles, the normals cannot tell the floor from the ceiling or from a wall, so there are six.
    """
    normals = normals[:: len(normals) // _SAMPLE + 1].astype(float)
    tried = normals[:: len(normals) // _TRIED + 1]
    # A map may have no floor, as that of a lidar that looks up. Any two walls then give the vertical.
    crosses = np.cross(tried, np.roll(tried, len(tried) // 3, axis=0))
    lengths = np.linalg.norm(crosses, axis=1)
    tried = np.vstack((Z, tried, crosses[lengths > 0.5] / lengths[lengths > 0.5, None]))
    cosines = np.abs(tried @ normals.T)
    support = ((cosines < _SQUARE) | (cosines > math.sqrt(1 - _SQUARE**2))).sum(axis=1)
    axes: list[Array] = []
    for k in np.argsort(-support, kind="stable"):
        is_new = all(abs(tried[k] @ axis) < _DISTINCT for axis in axes)
        if len(axes) < 3 and is_new and support[k] >= _RIVAL_SUPPORT * support.max():
            axes.append(_refined(tried[k], normals))
    ups = sorted((sign * axis for axis in axes for sign in (1, -1)), key=lambda up: -up[2])
    # On a hillside with few walls, the ground's normal is not the vertical. So z is always among them.
    return np.array([Z, *ups[1:]] if ups[0][2] > _LEVEL else [ups[0], Z, *ups[1:]])


def _refined(up: Array, normals: Array) -> Array:
    for _ in range(3):
        cosines = np.abs(normals @ up)
        walls, floors = normals[cosines < _SQUARE], normals[cosines > math.sqrt(1 - _SQUARE**2)]
        up = np.linalg.eigh(walls.T @ walls - floors.T @ floors - 1e-3 * np.outer(up, up))[1][:, 0]
    return up
