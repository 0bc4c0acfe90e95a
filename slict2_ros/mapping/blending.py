"""Which two nodes correct each scan, and how much of a say each has."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from ..core.trajectory import uncertainty
from ..store.tables import KEYFRAME, stacked
from .submaps import Submap

_LEVER_M = 10.0  # turns a drift of attitude into one of position


class Blend(NamedTuple):
    nodes: Array  # (n, 2): the one before each scan, and the one after
    shares: Array  # (n,): of the second


def blend_of(submaps: Sequence[Submap], indices: Array, scans: Array) -> Blend:
    """For the rows of SCAN that have these indices in the run. There must be a submap.

    The change from one node's correction to the next is spread as the drift grew between them.
    """
    nodes, shares = np.zeros((len(scans), 2), int), np.zeros(len(scans))
    for own, of_own in by_estimator(submaps, indices, scans):
        keyframes = stacked((each.keyframes for each in of_own), KEYFRAME)
        grown = np.diff(keyframes["drift"], axis=0, prepend=keyframes["drift"][:1])
        carry = uncertainty.carriers(np.eye(3), keyframes["pose"][:, :3, 3])
        variances = np.einsum("nij,nij->ni", carry @ grown, carry) @ np.repeat((1.0, _LEVER_M**2), 3)
        progress = variances.clip(min=1e-8).cumsum()
        at_nodes = np.interp([each.middle["scan"] for each in of_own], keyframes["scan"], progress)
        along = np.interp(np.interp(indices[own], keyframes["scan"], progress), at_nodes, np.arange(len(of_own)))
        numbers = np.array([each.node for each in (*of_own, of_own[-1])])
        nodes[own], shares[own] = numbers[along.astype(int)[:, None] + (0, 1)], along % 1
    return Blend(nodes, shares)


def by_estimator(submaps: Sequence[Submap], indices: Array, scans: Array) -> Iterator[tuple[Array, list[Submap]]]:
    """Which scans are each estimator's, and its submaps. One that has none borrows the nearest, from its map if it can."""
    for estimator_id in np.unique(scans["estimator_id"]).tolist() if submaps else ():
        own = np.flatnonzero(scans["estimator_id"] == estimator_id)
        of_own = [each for each in submaps if each.estimator_id == estimator_id]
        map_id, first = scans["map_id"][own[0]], indices[own[0]]
        yield own, of_own or [min(submaps, key=lambda each: (each.map_id != map_id, abs(each.middle["scan"] - first)))]
