"""The marginalisation prior: the information that factors which have left the window give about the states still in it.

It includes the paper's bias factors. Eliminating the oldest states of a band leaves a band, so the
prior is stored as normal equations, with the states at which they were linearised.
"""

from dataclasses import dataclass

import numpy as np

from ...common.arrays import Array
from ..kernels.jit import kernel
from ..kernels.rows import add_rows
from ..trajectory import spline
from .normal_equations import NormalEquations


@dataclass
class Prior:
    system: NormalEquations
    control: Array
    global_states: Array

    def add_to(self, system: NormalEquations, control: Array, global_states: Array) -> None:
        """Add the prior's quadratic, centred on the present states."""
        moved = np.empty(6 * len(self.control))
        spline.difference(control, self.control, moved)
        global_moved: Array = global_states - self.global_states
        own = self.system
        _add_recentred(own.band, own.edge, own.corner, moved, global_moved, system.band, system.edge, system.corner)


def marginalise(system: NormalEquations, control: Array, global_states: Array, leaving: int, walk: Array) -> Prior:
    """Eliminate the first `leaving` control points, then add the variances `walk` to the first global states.

    The first is a Schur complement, and the second the biases' random walk. `system` is overwritten.
    """
    n = 6 * leaving
    _eliminate(system.band, system.edge, system.corner, n, np.empty(len(system.corner)))
    rest = NormalEquations(system.band[n:], system.edge[:, n:].copy(), system.corner)
    _add_random_walk(rest.band, rest.edge, rest.corner, walk, np.empty(len(rest.band)), np.empty(len(rest.corner)))
    return Prior(rest, control[leaving:], global_states)


@kernel
def _add_recentred(
    band: Array, edge: Array, corner: Array, moved: Array, global_moved: Array, to_band: Array,
    to_edge: Array, to_corner: Array,
) -> None:  # fmt: skip
    gradient, global_gradient, global_count = to_edge[-1], to_corner[-1], len(global_moved)
    for c in range(len(band)):
        gradient[c] += edge[-1, c] + band[c, 0] * moved[c]
        to_band[c, 0] += band[c, 0]
        for k in range(1, min(band.shape[1], len(band) - c)):
            to_band[c, k] += band[c, k]
            gradient[c] += band[c, k] * moved[c + k]
            gradient[c + k] += band[c, k] * moved[c]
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
def _eliminate(band: Array, edge: Array, corner: Array, states: int, below: Array) -> None:
    for c in range(states):
        column = band[c, 1 : min(band.shape[1], len(band) - c)]
        for b in range(len(below)):
            below[b] = edge[b, c]
        _subtract_outer(band, edge, corner, c + 1, column, below, 1 / band[c, 0])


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
