"""GNSS fixes as factors of the graph: the antenna's place on the corrected path, against the fix. See docs/gnss.md."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..common.arrays import Array
from ..common.earth import FIX, Datum
from ..common.geometry import hats
from ..store.tables import SCAN, stacked
from .blending import blend_of
from .pose_graph import Factors
from .submaps import Submap

# A receiver's error is mostly one that wanders, with this time constant. Only the rest of its variance is new in each fix.
_WANDERING_S, _FRESH_SHARE = 30.0, 0.25
_PAIRED_S = (
    3.0  # Over so long the error changes little, so the way between two fixes is known better than either place.
)
_LONGEST_SPAN_S = 5.0
_LONGEST_STEP_S = 2.0  # between two poses, beyond which the path between them is not known
_MOST_PER_NODE = 8
REFUSED_CHI2 = 25.0  # A fix that misses by this much has a quarter of its weight, under the Geman-McClure loss.
_MEDIAN_CHI2 = np.array([2 * math.log(2), 0.455])  # of two numbers that are normally distributed, and of one
_LEAST_SCATTER_M = 0.01  # A submap is not quite rigid, and the antenna sways.
_NARROWING = 4.0
# The receiver's own unknowns are one more node of the graph: its delay, the lever arm's error, and two that are spare.
DELAY, LEVER = 0, slice(1, 4)
_DELAY_SIGMA_S, _KNOWN_LEVER_SIGMA_M, _UNKNOWN_LEVER_SIGMA_M = 0.15, 0.003, 0.7


@dataclass(frozen=True)
class Survey:
    """What places a run on the Earth. It is made often and solved seldom, so its tables are joined only when asked for."""

    fix_chunks: Sequence[Array]  # of rows of FIX. There is at least one row.
    scan_chunks: Sequence[Array]  # of rows of SCAN: all of the run's so far
    lost: int  # the `state` of a scan that has no pose

    @cached_property
    def fixes(self) -> Array:
        return stacked(self.fix_chunks, FIX)


@dataclass(frozen=True)
class Fixes:
    """Those that were taken on the path, in the order of time. The first five have a row for each."""

    times_s: Array
    enu: Array  # from a datum. A height that is not known is NaN.
    variances_m2: Array  # as stated
    nodes: Array  # (n, 2), and
    shares: Array  # as a Blend
    scans: Array  # the path, in the order of time
    origins: Array  # (nodes, 3): of each submap, in the frame `track`
    lever_m: Array  # NaN if it is not known

    @staticmethod
    def of(survey: Survey, submaps: Sequence[Submap], datum: Datum) -> "Fixes":
        scans = stacked(survey.scan_chunks, SCAN)
        indices = np.flatnonzero(scans["state"] != survey.lost)
        indices = indices[np.unique(scans["time_s"][indices], return_index=True)[1]]
        scans, fixes = scans[indices], survey.fixes[np.unique(survey.fixes["time_s"], return_index=True)[1]]
        is_known = np.concatenate(([False], _is_joined(scans), [False]))
        fixes = fixes[is_known[scans["time_s"].searchsorted(fixes["time_s"])]]
        after, places = scans["time_s"].searchsorted(fixes["time_s"]), fixes["place"].copy()
        places[(lacks_height := np.isnan(places[:, 2])), 2] = datum.height_m
        enu = datum.enu_of(places)
        enu[lacks_height, 2] = np.nan
        origins = np.array([np.zeros(3), *(each.T_track_submap[:3, 3] for each in submaps)])
        blend, lever_m = blend_of(submaps, indices[after], scans[after]), survey.fixes["antenna_m"][-1]
        return Fixes(fixes["time_s"], enu, fixes["sigmas_m"] ** 2, *blend, scans, origins, lever_m)

    def only(self, chosen: Array) -> "Fixes":
        each = ("times_s", "enu", "variances_m2", "nodes", "shares")
        return replace(self, **{name: getattr(self, name)[chosen] for name in each})

    def thinned(self) -> "Fixes":
        """A few for each node say as much as all, since their errors are much the same."""
        _, firsts, which, counts = np.unique(self.nodes[:, 0], True, True, True)
        return self.only((np.arange(len(which)) - firsts[which]) % -(-counts[which] // _MOST_PER_NODE) == 0)

    @property
    def spans_s(self) -> Array:
        """(n,): the time that each stands for."""
        steps_s = np.diff(self.times_s, prepend=-math.inf, append=math.inf)
        return np.asarray(np.minimum(steps_s[1:], steps_s[:-1]).clip(max=_LONGEST_SPAN_S))

    @property
    def independence(self) -> Array:
        """(n,): what each says of the place, as a share of a fix whose error is all its own."""
        return self.spans_s / (2 * _WANDERING_S)

    def antennas(self, poses: Array, receiver: Array) -> tuple[Array, Array]:
        """(n, 3): where the graph has the antenna at each fix. (n, 3, 18): by the steps of its nodes and the receiver's."""
        scans, times_s = self.scans, self.times_s - receiver[DELAY]
        after = scans["time_s"].searchsorted(times_s).clip(1, len(scans) - 1)
        after = np.where(_is_joined(scans)[after - 1], after, scans["time_s"].searchsorted(self.times_s))
        steps_s, then = scans["time_s"][after] - scans["time_s"][after - 1], scans["pose"][after - 1]
        rates = (scans["pose"][after] - then) / steps_s[:, None, None]
        T_track_imu = then + rates * (times_s - scans["time_s"][after - 1])[:, None, None]
        lever = np.append(np.nan_to_num(self.lever_m) + receiver[LEVER], 1.0)

        shares, T_map_nodes = np.column_stack((1 - self.shares, self.shares)), poses[self.nodes]
        from_nodes = (T_track_imu @ lever)[:, None] - self.origins[self.nodes]
        from_nodes = np.einsum("nkij,nkj->nki", T_map_nodes[..., :3, :3], from_nodes)
        R_map_track = np.einsum("nk,nkij->nij", shares, T_map_nodes[..., :3, :3])
        jacobians = np.zeros((len(times_s), 3, 18))
        for k in range(2):
            jacobians[:, :, 6 * k : 6 * k + 3] = shares[:, k, None, None] * np.eye(3)
            jacobians[:, :, 6 * k + 3 : 6 * k + 6] = -shares[:, k, None, None] * hats(from_nodes[:, k])
        jacobians[:, :, 12 + DELAY] = -np.einsum("nij,nj->ni", R_map_track, rates @ lever)
        jacobians[:, :, 12:][:, :, LEVER] = R_map_track @ T_track_imu[:, :, :3]
        return np.einsum("nk,nki->ni", shares, T_map_nodes[..., :3, 3] + from_nodes), jacobians

    def chi2(self, misses_m: Array, added_m2: Array) -> Array:
        """(n,): of (n, 3) misses, if these variances are added to the stated ones."""
        return np.asarray(np.nansum(misses_m**2 / (self.variances_m2 + added_m2), axis=1))

    def scatter_m2(self, misses_m: Array) -> Array:
        """(3,): what must be added to the stated variances, for half of the fixes to miss by as little as they should."""
        squares, has_height = misses_m**2, np.isfinite(misses_m[:, 2])
        level = np.median(squares[:, :2].sum(axis=1) / _MEDIAN_CHI2[0] - self.variances_m2[:, :2].mean(axis=1))
        up = (
            np.median((squares[:, 2] / _MEDIAN_CHI2[1] - self.variances_m2[:, 2])[has_height])
            if has_height.any()
            else 0
        )
        return np.asarray(np.maximum((level, level, up), _LEAST_SCATTER_M**2))


class FixFactors:
    """The graph's `Aid`, through one solution.

    It begins with far more scatter than the fixes state, so that the path is stiff, and narrows that. The path then gives
    way to what most fixes agree on, long before it could bend to a reflection.
    """

    def __init__(self, fixes: Fixes, scatter_m2: float) -> None:
        self.fixes, self.scatter_m2, self.receiver = fixes, np.full(3, scatter_m2), np.zeros(6)
        self.doubt_m2: Array = np.zeros(
            3
        )  # of the path at each fix. It widens the loss for a while, and adds no weight.
        self.has_settled = False
        lever_sigma_m = _UNKNOWN_LEVER_SIGMA_M if np.isnan(fixes.lever_m).any() else _KNOWN_LEVER_SIGMA_M
        self._prior = np.diag(1 / np.array([_DELAY_SIGMA_S, *[lever_sigma_m] * 3, 1.0, 1.0]))

    def misses_m(self, poses: Array) -> Array:
        return np.asarray(self.fixes.antennas(poses, self.receiver)[0] - self.fixes.enu)

    def factors(self, poses: Array) -> list[Factors]:
        """The information of a wandering error has two parts: of each place, and of the way from each to a later one."""
        fixes, own_node = self.fixes, len(poses)
        antennas, jacobians = fixes.antennas(poses, self.receiver)
        misses_m = antennas - fixes.enu
        robust = REFUSED_CHI2 / (REFUSED_CHI2 + fixes.chi2(misses_m, self.scatter_m2 + self.doubt_m2))
        robust, variances_m2 = robust[:, None] * np.isfinite(misses_m), fixes.variances_m2 + self.scatter_m2
        rows = np.concatenate((jacobians, np.nan_to_num(misses_m)[:, :, None]), axis=2)
        nodes = np.column_stack((fixes.nodes, np.full(len(fixes.nodes), own_node)))
        of_places = (robust * np.sqrt(fixes.independence[:, None] / variances_m2))[:, :, None] * rows

        later = fixes.times_s.searchsorted(fixes.times_s + _PAIRED_S)
        first, second = np.flatnonzero(later < len(later)), later[later < len(later)]
        # The pairs overlap, and those that do share the same wandering.
        overlaps = np.maximum(_PAIRED_S / fixes.spans_s[first], 1.0)
        changed = (fixes.times_s[second] - fixes.times_s[first]) / _WANDERING_S * overlaps + _FRESH_SHARE
        weights = (
            robust[first] * robust[second] / np.sqrt(changed[:, None] * (variances_m2[first] + variances_m2[second]))
        )
        of_ways = np.concatenate(
            (-rows[first, :, :12], rows[second, :, :12], (rows[second] - rows[first])[:, :, 12:]), 2
        )
        of_ways *= weights[:, :, None]
        return [
            Factors(nodes, of_places[:, :, :-1], of_places[:, :, -1:]),
            Factors(np.column_stack((fixes.nodes[first], nodes[second])), of_ways[:, :, :-1], of_ways[:, :, -1:]),
            Factors(np.array([[own_node]]), self._prior[None], (self._prior @ self.receiver)[None, :, None]),
        ]

    def update(self, poses: Array, step: Array) -> None:
        self.receiver, before_m2 = self.receiver + step, self.scatter_m2
        self.scatter_m2 = np.maximum(before_m2 / _NARROWING, self.fixes.scatter_m2(self.misses_m(poses)))
        self.doubt_m2 = self.doubt_m2 / _NARROWING
        stated_m2 = self.fixes.variances_m2.min(axis=0) + self.scatter_m2
        self.has_settled = bool((np.abs(before_m2 - self.scatter_m2) + self.doubt_m2 < 0.1 * stated_m2).all())


def _is_joined(scans: Array) -> Array:
    """(n - 1,): whether the path from each scan to the next is known."""
    return np.asarray((np.diff(scans["time_s"]) < _LONGEST_STEP_S) & (np.diff(scans["estimator_id"]) == 0))
