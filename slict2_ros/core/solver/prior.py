"""The marginalisation prior: the information that factors which have left the window give about the states still in it.

It includes the paper's bias factors. Eliminating the oldest states of a band leaves a band, so the
prior is stored as normal equations, with the states at which they were linearised.
"""

import math

import numpy as np

from ...common.arrays import Array
from ..kernels.jit import kernel
from ..kernels.rows import add_rows
from ..kernels.stack import scratch
from ..kernels.threads import Job, in_background
from ..trajectory import spline
from .normal_equations import NormalEquations


class Prior:
    def __init__(self, system: NormalEquations, control: Array, global_states: Array, job: Job | None = None) -> None:
        """`job` is still filling in the system."""
        self._system, self.control, self.global_states, self._job = system, control, global_states, job

    @property
    def system(self) -> NormalEquations:
        self.finish()
        return self._system

    def finish(self) -> None:
        if self._job is not None:
            self._job.finish()

    def add_velocity(self, direction: Array, error_m_s: float, sigma_m_s: float, knot_s: float) -> None:
        """A factor which says that the velocity along this direction, at the window's start, is too high by so much."""
        system, rows = self.system, np.zeros(12)
        rows[3:6], rows[9:] = -direction / (sigma_m_s * knot_s), direction / (sigma_m_s * knot_s)
        for c in range(12):
            system.band[c, : 12 - c] += rows[c] * rows[c:]
        system.edge[-1, :12] += rows * (error_m_s / sigma_m_s)

    def add_to(self, system: NormalEquations, control: Array, global_states: Array) -> None:
        """Add the prior's quadratic, centred on the present states."""
        own, states = self.system, (control, self.control, global_states, self.global_states)
        _add_recentred(
            own.band, own.edge, own.corner, *states, np.empty(len(own.band)), system.band, system.edge, system.corner
        )


def marginalise(system: NormalEquations, control: Array, global_states: Array, leaving: int, walk: Array) -> Prior:
    """Eliminate the first `leaving` control points, then add the variances `walk` to the first global states.

    The first is a Schur complement, and the second the biases' random walk. `system` is overwritten.
    No pose waits for this, so it goes on in the background.
    """
    n = 6 * leaving
    rest = NormalEquations(system.band[n:], np.empty((len(system.edge), len(system.band) - n)), system.corner)
    arguments = (system.band, system.edge, system.corner, n, walk, rest.edge)
    return Prior(rest, control[leaving:], global_states, Job(_begin_marginalising(*arguments), arguments))


@kernel
def _begin_marginalising(band: Array, edge: Array, corner: Array, states: int, walk: Array, rest_of_edge: Array) -> int:
    return int(_marginalise(1, (band, edge, corner, states, walk, rest_of_edge)))


@in_background
def _marginalise(
    _: int, band: Array, edge: Array, corner: Array, states: int, walk: Array, rest_of_edge: Array
) -> None:
    below = scratch((len(corner),), np.float64)
    _eliminate(band, edge, corner, states)
    for b in range(len(edge)):
        for c in range(rest_of_edge.shape[1]):
            rest_of_edge[b, c] = edge[b, states + c]
    _add_random_walk(band[states:], rest_of_edge, corner, walk, scratch((band.shape[1],), np.float64), below)


@kernel
def _add_recentred(
    band: Array, edge: Array, corner: Array, control: Array, own_control: Array, global_states: Array,
    own_global_states: Array, moved: Array, to_band: Array, to_edge: Array, to_corner: Array,
) -> None:  # fmt: skip
    """`moved` is scratch, for the control points' states."""
    spline.difference(control, own_control, moved)
    global_moved = scratch((len(global_states),), np.float64)
    for a in range(len(global_states)):
        global_moved[a] = global_states[a] - own_global_states[a]
    gradient, global_gradient, global_count = to_edge[-1], to_corner[-1], len(global_moved)
    for c in range(len(band)):
        gradient[c] += edge[-1, c] + band[c, 0] * moved[c]
        to_band[c, 0] += band[c, 0]
        below, total = band[c, 1 : min(band.shape[1], len(band) - c)], 0.0
        add_rows(to_band[c, 1:], (1.0,), (below,))
        add_rows(gradient[c + 1 :], (moved[c],), (below,))
        for k, later in enumerate(moved[c + 1 : c + 1 + len(below)]):
            total += below[k] * later
        gradient[c] += total
    for a in range(global_count):
        source, target, own_moved, total = edge[a], to_edge[a], global_moved[a], corner[-1, a]
        for c in range(len(band)):
            target[c] += source[c]
            gradient[c] += source[c] * own_moved
            total += source[c] * moved[c]
        global_gradient[a] += total
        for b in range(global_count):
            global_gradient[a] += corner[max(a, b), min(a, b)] * global_moved[b]
            to_corner[a, b] += corner[a, b]


@kernel
def _subtract_outer(
    band: Array, edge: Array, corner: Array, first: int, column: Array, below: Array, gain: float
) -> None:
    """H -= gain v v^T, where v is `column` from spline state `first` on, and `below` for the global states."""
    for a in range(len(column)):
        add_rows(band[first + a], (-gain * column[a],), (column[a:],))
    for a in range(len(below)):
        add_rows(edge[a, first:], (-gain * below[a],), (column,))
        add_rows(corner[a], (-gain * below[a],), (below[: a + 1],))


@kernel
def _eliminate(band: Array, edge: Array, corner: Array, states: int) -> None:
    """A control point at a time. Taking its six states out of the rest in one pass saves most of the writing."""
    width = band.shape[1]
    columns, below = scratch((6, width), np.float64), scratch((6, len(corner)), np.float64)
    for first in range(0, states, 6):
        # Its states share no factor with any beyond `width` from the first. These are their columns of the factor L.
        reach = min(width, len(band) - first)
        for j in range(6):
            own, own_below = columns[j], below[j]
            for k in range(width):
                own[k] = band[first + j, k - j] if j <= k < reach else 0.0
            for b in range(len(corner)):
                own_below[b] = edge[b, first + j]
            for earlier in range(j):
                add_rows(own_below, (-columns[earlier, j],), (below[earlier],))
                add_rows(own, (-columns[earlier, j],), (columns[earlier],))
            scale = 1 / math.sqrt(own[j])
            for k in range(width):
                own[k] *= scale
            for b in range(len(corner)):
                own_below[b] *= scale
        for a in range(6, reach):
            _subtract_six(band[first + a, : reach - a], columns, a, columns, a)
        for b in range(len(corner)):
            _subtract_six(edge[b, first + 6 : first + reach], below, b, columns, 6)
            _subtract_six(corner[b, : b + 1], below, b, below, 0)


@kernel
def _subtract_six(row: Array, left: Array, column: int, right: Array, first: int) -> None:
    """row -= left[:, column]^T right[:, first:], for six rows on each side."""
    c, k = np.uint64(column), np.uint64(first)
    weights = (-left[0, c], -left[1, c], -left[2, c], -left[3, c], -left[4, c], -left[5, c])
    add_rows(row, weights, (right[0][k:], right[1][k:], right[2][k:], right[3][k:], right[4][k:], right[5][k:]))


@kernel
def _add_random_walk(band: Array, edge: Array, corner: Array, walk: Array, column: Array, below: Array) -> None:
    """Add variance to single states, in information form (Sherman and Morrison).

    This is for the inertial states only. In the prior they touch no more than the first segment, so H stays banded.
    """
    reach = min(band.shape[1], len(band))
    for state in range(len(walk)):
        for c in range(reach):
            column[c] = edge[state, c]
        for b in range(len(below)):
            below[b] = corner[max(state, b), min(state, b)]
        _subtract_outer(band, edge, corner, 0, column[:reach], below, walk[state] / (1 + walk[state] * below[state]))
