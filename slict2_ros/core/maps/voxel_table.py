"""A hash table from voxels to integers: rows of (key, value), open addressing, key 0 for empty."""

import math

import numpy as np

from ...common.arrays import Array, Vector
from ..kernels.jit import kernel

KEY, VALUE = 0, 1
BITS = 21
HALF = 1 << (BITS - 1)
_MASK = (1 << BITS) - 1


@kernel
def key_of(point: Vector, per_metre: float) -> int:
    """The voxel that holds a point, or 0 for a point that is out of reach or not finite."""
    x, y, z = point[0] * per_metre, point[1] * per_metre, point[2] * per_metre
    if not abs(x) + abs(y) + abs(z) < HALF - 2:
        return 0
    return (math.floor(x) + HALF) << 2 * BITS | (math.floor(y) + HALF) << BITS | (math.floor(z) + HALF)


@kernel
def centre_of(key: int, size_m: float) -> Vector:
    x, y, z = (key >> 2 * BITS) - HALF, (key >> BITS & _MASK) - HALF, (key & _MASK) - HALF
    return ((x + 0.5) * size_m, (y + 0.5) * size_m, (z + 0.5) * size_m)


@kernel
def neighbour_of(key: int, x: int, y: int, z: int) -> int:
    return key + (x << 2 * BITS) + (y << BITS) + z


@kernel
def scrambled(key: int) -> int:
    return ((key ^ key >> 31) * 0x2545F4914F6CDD1D >> 32) & 0x7FFFFFFF


@kernel
def find(table: Array, key: int) -> int:
    """The row that holds `key`, or the empty one where it belongs. The length is a power of two."""
    mask = len(table) - 1
    row = scrambled(key) & mask
    while table[np.uint64(row), KEY] != key and table[np.uint64(row), KEY] != 0:  # Unsigned indices are quicker.
        row = (row + 1) & mask
    return row


@kernel
def remove(table: Array, row: int) -> None:
    """Empty a row, and move back the keys that had been pushed past it."""
    mask, other = len(table) - 1, row
    while True:
        other = (other + 1) & mask
        if table[other, KEY] == 0:
            break
        if (other - scrambled(table[other, KEY])) & mask >= (other - row) & mask:
            for column in range(table.shape[1]):
                table[row, column] = table[other, column]
            row = other
    for column in range(table.shape[1]):
        table[row, column] = 0
