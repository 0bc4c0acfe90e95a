"""The block: what a group of factors adds to the normal equations.

A block is J^T W [J r], with a last row that is not read. Its columns are the 6N states of one segment's
control points, then a run of global states, then the residual. The full Jacobian is never stored.
"""

from typing import NamedTuple

import numpy as np

from ...common.arrays import Array
from ..kernels.jit import kernel
from ..kernels.rows import add_rows, row_of


class Blocks(NamedTuple):
    products: Array  # (n, width, width)
    segments: Array  # (n,) int64: each block's segment, or -1 for an empty block
    first_global: int  # the global state at which that run starts
    # (n, the run's length, m): the Jacobian of each of m further global states, as a combination of the run's. They
    # follow the run, and cost far less this way.
    combinations: Array = np.empty((0, 0, 0))


@kernel
def clear(rows: Array) -> None:
    for a in range(rows.shape[0]):
        for b in range(rows.shape[1]):
            rows[a, b] = 0.0


@kernel
def add_product(block: Array, left: Array, right: Array) -> None:
    """block += left^T right, for six rows on each side. The last row is left out."""
    sources = right[0], right[1], right[2], right[3], right[4], right[5]
    for a in range(len(block) - 1):
        weights = left[0, a], left[1, a], left[2, a], left[3, a], left[4, a], left[5, a]
        add_rows(row_of(block, block.shape[1], a), weights, sources)
