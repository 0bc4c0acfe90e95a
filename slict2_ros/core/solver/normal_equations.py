"""The normal equations H d = -g, with H = J^T W J and g = J^T W r (the paper's equation 22).

A factor touches only N neighbouring control points, but any global state. So H is an arrowhead matrix:

    H = | band  edge^T |   control points
        | edge  corner |   global states
"""

from dataclasses import dataclass

import numpy as np

from ...common.arrays import Array
from ..kernels.jit import kernel
from ..kernels.rows import add_rows, add_weighted_rows, fill, row_of
from ..kernels.stack import scratch
from .blocks import Blocks


class Singular(ArithmeticError):
    """The normal matrix is not positive definite, or not finite."""


@dataclass
class NormalEquations:
    """With n spline states and b global states. The gradient is stored as one more row of `edge` and `corner`."""

    band: Array  # (n, 6N): band[c, k] = H[c + k, c].
    edge: Array  # (b + 1, n): the global states' rows of H, then the gradient
    corner: Array  # (b + 1, b + 1): the lower triangle of the global states' own H, then their gradient

    @classmethod
    def zeros(cls, control_points: int, order: int, global_count: int) -> "NormalEquations":
        n, b = 6 * control_points, global_count + 1
        return cls(np.zeros((n, 6 * order)), np.zeros((b, n)), np.zeros((b, b)))

    def add(self, blocks: Blocks, first: int = 0, stop: int | None = None) -> None:
        chosen = (first, len(blocks.segments) if stop is None else stop)
        _add(
            blocks.products,
            blocks.segments,
            blocks.first_global,
            blocks.combinations,
            *chosen,
            self.band,
            self.edge,
            self.corner,
        )

    def copy(self) -> "NormalEquations":
        return NormalEquations(self.band.copy(), self.edge.copy(), self.corner.copy())


@kernel
def _add(
    products: Array, segments: Array, first_global: int, combinations: Array, first: int, stop: int,
    band: Array, edge: Array, corner: Array,
) -> None:  # fmt: skip
    _scatter(products[first:stop], segments[first:stop], first_global, band, edge, corner)
    if len(combinations):
        _scatter_combined(
            products[first:stop], combinations[first:stop], segments[first:stop], first_global, edge, corner
        )


@kernel
def _scatter(products: Array, segments: Array, first_global: int, band: Array, edge: Array, corner: Array) -> None:
    width, columns = band.shape[1], products.shape[1]
    for k in range(len(segments)):
        block, first = products[k], 6 * segments[k]
        if first < 0 or first + width > len(band):
            continue
        gradient = edge[len(edge) - 1, first:]
        for a in range(width):
            own = row_of(block, columns, a)
            add_rows(row_of(band, width, first + a), (1.0,), (own[a:width],))
            gradient[a] += own[np.uint64(columns - 1)]
        for b in range(columns - 1 - width):
            own, row = row_of(block, columns, width + b), first_global + b
            add_rows(edge[row, first : first + width], (1.0,), (own,))
            add_rows(corner[row, first_global : row + 1], (1.0,), (own[width:],))
            corner[-1, row] += own[-1]


@kernel
def _scatter_combined(
    products: Array, combinations: Array, segments: Array, first_global: int, edge: Array, corner: Array
) -> None:
    run, further = combinations.shape[1], combinations.shape[2]
    width, first_further, row = (
        products.shape[1] - run - 1,
        first_global + run,
        scratch((products.shape[1],), np.float64),
    )
    for k in range(len(segments)):
        first, weights = 6 * segments[k], combinations[k]
        for a in range(further if 0 <= first <= edge.shape[1] - width else 0):
            fill(row, 0.0)
            for b in range(run):
                if weights[b, a] != 0:  # Nearly all are zero.
                    add_rows(row, (weights[b, a],), (products[k, width + b],))
            to_corner = corner[first_further + a]
            add_rows(edge[first_further + a, first:], (1.0,), (row[:width],))
            add_rows(to_corner[first_global:], (1.0,), (row[width:-1],))
            add_weighted_rows(to_corner[first_further : first_further + a + 1], 1.0, row[width:], weights)
            corner[-1, first_further + a] += row[-1]


def sparse_step(system: NormalEquations) -> tuple[Array, Array]:
    """The same step as BandedCholesky's, from a general sparse LU."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    n, width = system.band.shape
    band = sparse.dia_matrix((system.band.T, -np.arange(width)), shape=(n, n))
    lower = sparse.bmat(
        [[band, None], [sparse.coo_matrix(system.edge[:-1]), sparse.coo_matrix(system.corner[:-1, :-1])]]
    )
    matrix = (lower + sparse.tril(lower, -1).T).tocsc()
    try:
        factor = splu(matrix, permc_spec="NATURAL", diag_pivot_thresh=0.0)
    except RuntimeError as error:
        raise Singular from error
    step = factor.solve(-np.concatenate((system.edge[-1], system.corner[-1, :-1])))
    if not np.isfinite(step).all():
        raise Singular
    return step[:n], step[n:]
