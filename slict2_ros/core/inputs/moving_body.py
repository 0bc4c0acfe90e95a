"""A part of the scene that was found to move. maps/probation.py keeps it out."""

import math
from typing import NamedTuple

import numpy as np

from ...common.arrays import Array

BODY_RADIUS_M = 2.5  # A lorry's back or a lift fits in it.


class MovingBody(NamedTuple):
    """Its vectors are along the world's axes."""

    direction: Array  # the way in which it misleads
    offset_m: Array  # from the lidar to its middle
    is_alone: bool = False  # whether nothing else holds that direction
    seen_s: float = 0.0  # It moves until this time at least.
    speed_m_s: float = math.nan  # along the direction; NaN if that could not be measured

    def holds(self, rays: Array) -> Array:
        """(n,) bool, of (n, 3) rays from the lidar."""
        apart_m: Array = rays - self.offset_m
        is_inside: Array = np.einsum("ij,ij->i", apart_m, apart_m) < BODY_RADIUS_M**2
        return is_inside
