"""Solving the normal equations, and reading a covariance from the same factor.

For matrices this small, these loops are quicker than calls to LAPACK, and wake no threads of their own.
"""

import math

import numpy as np

from ...common.arrays import Array
from ..kernels.jit import kernel
from ..kernels.rows import add_rows, add_weighted_rows, row_of
from ..kernels.stack import scratch
from .normal_equations import NormalEquations, Singular


class BandedCholesky:
    """The band's Cholesky factor L, and that of the Schur complement over the global states.

    The gradient is carried along as one more global state, so that only the back substitution is left for the step.
    """

    def __init__(self, system: NormalEquations) -> None:
        self._band, self._schur = system.band.copy(), system.corner.copy()
        self._coupling = np.empty(system.edge.shape[::-1])  # L^-1 edge^T
        self._steps = np.empty(len(system.band)), np.empty(len(system.corner) - 1)
        if not _solve(self._band, system.edge, self._schur, self._coupling, *self._steps):
            raise Singular

    def step(self) -> tuple[Array, Array]:
        """The update of the control points, and of the global states. It is finite."""
        return self._steps

    def covariance(self, rows: Array) -> Array:
        """The covariance of `rows` times the last spline states and the global ones, and then of the global ones."""
        size = len(rows) + len(self._schur) - 1
        whitened, covariance = np.zeros((rows.shape[1], size)), np.zeros((size, size))
        _fill_covariance(self._band, self._coupling, self._schur, rows, whitened, covariance)
        return covariance


@kernel
def _solve(band: Array, edge: Array, corner: Array, coupling: Array, control_step: Array, global_step: Array) -> bool:
    """Factors `band` and `corner` in place, and fills in the rest. Returns whether that worked."""
    if not _factor_band(band):
        return False
    for b in range(len(edge)):
        for c in range(len(coupling)):
            coupling[c, b] = edge[b, c]
    _substitute(band, coupling)
    return bool(_factor_schur(coupling, corner) and _substitute_back(band, coupling, corner, control_step, global_step))


@kernel
def _factor_band(band: Array) -> bool:
    """In place. Returns whether it is positive definite."""
    for c in range(len(band)):
        column = band[c]
        # A state shares factors only within a segment, so the band's far end is zeros for most.
        for back in range(1, min(band.shape[1] - 5 + c % 6, c + 1)):
            earlier = row_of(band, band.shape[1], c - back)[back:]
            add_rows(column, (-earlier[0],), (earlier,))
        if not column[0] > 0:
            return False
        scale = 1 / math.sqrt(column[0])
        for k in range(len(column)):
            column[k] *= scale
    return True


@kernel
def _factor_schur(coupling: Array, corner: Array) -> bool:
    """corner <- the lower factor of corner - coupling^T coupling. Returns whether that is positive definite."""
    _subtract_gram(coupling, corner)
    for b in range(len(corner) - 1):
        for a in range(b, len(corner)):
            left = corner[a, b]
            for k in range(b):
                left -= corner[a, k] * corner[b, k]
            if a == b and not left > 0:
                return False
            corner[a, b] = math.sqrt(left) if a == b else left / corner[b, b]
    return True


@kernel
def _substitute_back(band: Array, coupling: Array, schur: Array, control_step: Array, global_step: Array) -> bool:
    """Returns whether the steps are finite. The first rests on all the others."""
    count = len(schur) - 1
    for b in range(count - 1, -1, -1):
        total = schur[count, b]
        for a in range(b + 1, count):
            total += schur[a, b] * global_step[a]
        global_step[b] = -total / schur[b, b]
    for c in range(len(band) - 1, -1, -1):
        total = coupling[c, count]
        for b in range(count):
            total += coupling[c, b] * global_step[b]
        for k in range(1, min(band.shape[1], len(band) - c)):
            total += band[c, k] * control_step[c + k]
        control_step[c] = -total / band[c, 0]
    return math.isfinite(control_step[0])


@kernel
def _substitute(band: Array, right: Array) -> None:
    """right <- L^-1 right, for the band's L."""
    weights = scratch((band.shape[1],), np.float64)
    for c in range(len(band)):
        first = max(c + 1 - band.shape[1], 0)
        for k in range(first, c):
            weights[k - first] = band[k, c - k]
        row, scale = right[c], 1 / band[c, 0]
        add_weighted_rows(row, -1.0, weights, right[first:c])
        for b in range(len(row)):
            row[b] *= scale


@kernel
def _subtract_gram(rows: Array, square: Array) -> None:
    """square -= rows^T rows, in the lower triangle."""
    for a in range(len(square)):
        add_weighted_rows(square[a, : a + 1], -1.0, rows[:, a], rows)


@kernel
def _fill_covariance(
    band: Array, coupling: Array, schur: Array, rows: Array, whitened: Array, covariance: Array
) -> None:
    """A H^-1 A^T = W^T W, where W = L^-1 A^T for the whole factor L. Only its last rows are not zero.

    `whitened` is for those. It and `covariance` must be zeros.
    """
    _whiten(band, coupling, schur, rows, whitened)
    _subtract_gram(whitened, covariance)
    for a in range(len(covariance)):
        for b in range(a + 1):
            covariance[a, b] = covariance[b, a] = -covariance[a, b]


@kernel
def _whiten(band: Array, coupling: Array, schur: Array, rows: Array, whitened: Array) -> None:
    count, tail = len(rows), rows.shape[1] - (len(schur) - 1)
    first = len(band) - tail
    for c in range(rows.shape[1]):
        for r in range(count):
            whitened[c, r] = rows[r, c]
    _substitute(band[first:], whitened)
    for b in range(len(schur) - 1):
        row = whitened[tail + b]
        row[count + b] = 1.0
        add_weighted_rows(row[:count], -1.0, coupling[first:, b], whitened[:tail])
        add_weighted_rows(row[: count + b], -1.0, schur[b], whitened[tail : tail + b])
        for r in range(count + b + 1):
            row[r] /= schur[b, b]
