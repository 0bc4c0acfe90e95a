"""The normal equations H d = -g, with H = J^T W J and g = J^T W r (the paper's equation 22).

A factor touches only N neighbouring control points, but any global state. So H is an arrowhead matrix:

    H = | band  edge^T |   control points
        | edge  corner |   global states
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from ...common.arrays import Array
from ..kernels.jit import allocating_kernel, kernel
from .blocks import Blocks


class Singular(ArithmeticError):
    """The normal matrix is not positive definite, or not finite."""


@dataclass
class NormalEquations:
    """With n spline states and b global states. The gradient is stored as one more row of `edge` and `corner`."""

    band: Array  # (n, 6N): band[c, k] = H[c + k, c]. Transposed, this is LAPACK's lower form.
    edge: Array  # (b + 1, n): the global states' rows of H, then the gradient
    corner: Array  # (b + 1, b + 1): the lower triangle of the global states' own H, then their gradient

    @classmethod
    def zeros(cls, control_points: int, order: int, global_count: int) -> "NormalEquations":
        n, b = 6 * control_points, global_count + 1
        return cls(np.zeros((n, 6 * order)), np.zeros((b, n)), np.zeros((b, b)))

    def add(self, blocks: Blocks, first: int = 0, stop: int | None = None) -> None:
        products, segments = blocks.products[first:stop], blocks.segments[first:stop]
        _scatter(products, segments, blocks.first_global, self.band, self.edge, self.corner)
        if blocks.combinations is not None:
            combinations = blocks.combinations[first:stop]
            _scatter_combined(products, combinations, segments, blocks.first_global, self.edge, self.corner)

    def copy(self) -> "NormalEquations":
        return NormalEquations(self.band.copy(), self.edge.copy(), self.corner.copy())


@kernel
def _scatter(products: Array, segments: Array, first_global: int, band: Array, edge: Array, corner: Array) -> None:
    width, columns = band.shape[1], products.shape[1]
    for k in range(len(segments)):
        block, first = products[k], 6 * segments[k]
        if first < 0 or first + width > len(band):
            continue
        for a in range(width):
            source, target = block[a, a:width], band[first + a]
            for b in range(len(source)):
                target[b] += source[b]
        for b in range(width, columns):
            row = first_global + b - width if b < columns - 1 else len(edge) - 1
            for a in range(width):
                edge[row, first + a] += block[a, b]
            for a in range(width, min(b + 1, columns - 1)):
                corner[row, first_global + a - width] += block[a, b]


@allocating_kernel
def _scatter_combined(
    products: Array, combinations: Array, segments: Array, first_global: int, edge: Array, corner: Array
) -> None:
    further, run = combinations.shape[1], combinations.shape[2]
    width, first_further, row = products.shape[1] - run - 1, first_global + run, np.empty(products.shape[1])
    for k in range(len(segments)):
        first = 6 * segments[k]
        for a in range(further if 0 <= first <= edge.shape[1] - width else 0):
            row[:] = 0.0
            for b in range(run):
                weight, source = combinations[k, a, b], products[k, width + b]
                if weight != 0:
                    for c in range(len(row)):
                        row[c] += weight * source[c]
            to_edge, to_corner = edge[first_further + a, first:], corner[first_further + a]
            for c in range(width):
                to_edge[c] += row[c]
            corner[-1, first_further + a] += row[-1]
            for b in range(run):
                to_corner[first_global + b] += row[width + b]
            for other in range(a + 1):
                total = 0.0
                for b in range(run):
                    total += combinations[k, other, b] * row[width + b]
                to_corner[first_further + other] += total


class BandedCholesky:
    """The band's Cholesky factor L, and that of the Schur complement over the global states."""

    def __init__(self, system: NormalEquations) -> None:
        self._lower, failed = lapack.dpbtrf(system.band.T, lower=1)
        if failed:
            raise Singular
        self._coupling = _solve_lower(self._lower.T, system.edge)  # L^-1 edge^T
        self._schur = system.corner.copy()
        _subtract_gram(self._coupling, self._schur)
        self._schur_lower, failed = lapack.dpotrf(self._schur[:-1, :-1], lower=1)
        if failed:
            raise Singular

    def step(self) -> tuple[Array, Array]:
        """The update of the control points, and of the global states."""
        global_step = lapack.dpotrs(self._schur_lower, -self._schur[-1, :-1], lower=1)[0]
        rest = -self._coupling[:, -1] - self._coupling[:, :-1] @ global_step
        return lapack.dtbtrs(self._lower, rest, uplo="L", trans="T")[0], global_step

    def covariance(self, rows: Array) -> Array:
        """The covariance of `rows` times the last spline states and the global states, followed by the global states."""
        covariance: Array = _covariance(self._lower.T, self._coupling, self._schur_lower.T, rows)
        return covariance


@kernel
def _subtract_scaled(target: Array, weight: float, source: Array) -> None:
    if weight != 0:
        for c in range(len(target)):
            target[c] -= weight * source[c]


@kernel
def _substitute(band: Array, right: Array) -> None:
    """right <- L^-1 right, for the band's L. It works on whole rows, which is several times quicker than LAPACK's."""
    for c in range(len(band)):
        row, scale = right[c], 1 / band[c, 0]
        for b in range(len(row)):
            row[b] *= scale
        for k in range(1, min(band.shape[1], len(band) - c)):
            _subtract_scaled(right[c + k], band[c, k], row)


@allocating_kernel
def _solve_lower(band: Array, edge: Array) -> Array:
    right = np.empty((edge.shape[1], edge.shape[0]))
    for b in range(len(edge)):
        for c in range(len(right)):
            right[c, b] = edge[b, c]
    _substitute(band, right)
    return right


@kernel
def _subtract_gram(rows: Array, square: Array) -> None:
    """square -= rows^T rows, for a multiple of three rows. BLAS might wake threads of its own for the product."""
    for c in range(0, len(rows), 3):
        x, y, z = rows[c], rows[c + 1], rows[c + 2]
        for a in range(len(square)):
            target, u, v, w = square[a], x[a], y[a], z[a]
            for b in range(len(target)):
                target[b] -= u * x[b] + v * y[b] + w * z[b]


@allocating_kernel
def _covariance(band: Array, coupling: Array, schur: Array, rows: Array) -> Array:
    """A H^-1 A^T = W^T W, where W = L^-1 A^T for the whole factor L. Only its last rows are not zero."""
    size = len(rows) + len(schur)
    whitened, covariance = np.zeros(((rows.shape[1] + 2) // 3 * 3, size)), np.zeros((size, size))
    _whiten(band, coupling, schur, rows, whitened)
    _subtract_gram(whitened, covariance)
    for a in range(size):
        for b in range(a + 1):
            covariance[a, b] = covariance[b, a] = -covariance[a, b]
    return covariance


@kernel
def _whiten(band: Array, coupling: Array, schur: Array, rows: Array, whitened: Array) -> None:
    count, tail = len(rows), rows.shape[1] - len(schur)
    first = len(band) - tail
    for c in range(rows.shape[1]):
        for r in range(count):
            whitened[c, r] = rows[r, c]
    _substitute(band[first:], whitened)
    for b in range(len(schur)):
        row = whitened[tail + b]
        row[count + b] = 1.0
        for c in range(tail):
            _subtract_scaled(row[:count], coupling[first + c, b], whitened[c])
        for k in range(b):
            _subtract_scaled(row, schur[k, b], whitened[tail + k])
        for r in range(len(row)):
            row[r] /= schur[b, b]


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
    return step[:n], step[n:]
