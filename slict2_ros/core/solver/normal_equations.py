"""The normal equations H d = -g, with H = J^T W J and g = J^T W r (the paper's equation 22).

A factor touches only N neighbouring control points, but any global state. So H is an arrowhead matrix:

    H = | band  edge^T |   control points
        | edge  corner |   global states
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from ...common.arrays import Array
from ..kernels.jit import kernel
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


class BandedCholesky:
    """The band's Cholesky factor L, and that of the Schur complement over the global states."""

    def __init__(self, system: NormalEquations) -> None:
        self._lower, failed = lapack.dpbtrf(system.band.T, lower=1)
        if failed:
            raise Singular
        self._coupling = lapack.dtbtrs(self._lower, system.edge.T, uplo="L")[0].T  # (L^-1 edge^T)^T
        self._schur = system.corner.copy()
        _subtract_gram(self._coupling, self._schur)
        self._schur_lower, failed = lapack.dpotrf(self._schur[:-1, :-1], lower=1)
        if failed:
            raise Singular

    def step(self) -> tuple[Array, Array]:
        """The update of the control points, and of the global states."""
        global_step = lapack.dpotrs(self._schur_lower, -self._schur[-1, :-1], lower=1)[0]
        rest = -self._coupling[-1] - global_step @ self._coupling[:-1]
        return lapack.dtbtrs(self._lower, rest, uplo="L", trans="T")[0], global_step

    def covariance(self, rows: Array) -> Array:
        """The covariance of `rows` times the last spline states, followed by the global states."""
        count, global_count = len(rows), len(self._schur_lower)
        whitened = np.zeros((count + global_count, rows.shape[1] + global_count))
        covariance = np.empty((count + global_count, count + global_count))
        _covariance(self._lower.T, self._coupling, self._schur_lower.T, rows, whitened, covariance)
        return covariance


@kernel
def _subtract_gram(rows: Array, lower: Array) -> None:
    """lower -= rows rows^T. This is a loop because BLAS may wake threads of its own for the product."""
    for a in range(len(rows)):
        for b in range(a + 1):
            total = 0.0
            for c in range(rows.shape[1]):
                total += rows[a, c] * rows[b, c]
            lower[a, b] -= total


@kernel
def _covariance(band: Array, coupling: Array, schur: Array, rows: Array, whitened: Array, covariance: Array) -> None:
    """A H^-1 A^T = W W^T, where W^T = L^-1 A^T for the whole factor L. Only its last rows are not zero."""
    tail, global_count = rows.shape[1], len(schur)
    first = len(band) - tail
    for r in range(len(whitened)):
        w = whitened[r]
        if r < len(rows):
            for c in range(tail):
                w[c] = (w[c] + rows[r, c]) / band[first + c, 0]
                for k in range(1, min(band.shape[1], tail - c)):
                    w[c + k] -= w[c] * band[first + c, k]
                for b in range(global_count):
                    w[tail + b] -= w[c] * coupling[b, first + c]
        else:
            w[tail + r - len(rows)] = 1.0
        for b in range(global_count):
            w[tail + b] /= schur[b, b]
            for k in range(b + 1, global_count):
                w[tail + k] -= w[tail + b] * schur[b, k]
    for a in range(len(whitened)):
        for b in range(a + 1):
            total = 0.0
            for c in range(whitened.shape[1]):
                total += whitened[a, c] * whitened[b, c]
            covariance[a, b] = covariance[b, a] = total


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
