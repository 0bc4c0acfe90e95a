"""Putting the graph on the Earth: a first guess from the fixes, the solution with them, and how well that is known."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array, Pose
from ..common.earth import Datum, earth_fixed, places_at
from ..common.geometry import flat_pose, inverse
from ..common.work import Work
from .fixes import DELAY, LEVER, REFUSED_CHI2, Fixes, FixFactors, Survey
from .pose_graph import Kind, Verticals, covariances_of, solved
from .submaps import Submap

_FEWEST_FIXES, _TRIED_PAIRS, _JUDGING_FIXES = 8, 48, 300
_MOST_HEADING_SIGMA_RAD = math.radians(10)
_MOST_MISS_SHARE = 0.5  # of the path's own spread. Fixes that miss by more are not of this path.
_FIRST_SCATTER = 3.0  # times the median miss of the first guess
_FREE_SIGMAS = (100.0, 100.0, 100.0, 0.1, 0.1, 1.0)  # of the run's start, which the fixes now place
_GAP_GAIN = 12.0  # A gap's sigmas are this much narrower than where the rig may have gone.
_MOST_GAIN, _MEDIAN_CHI2 = 2.5, 2.37  # The odometry's sigmas can be this much too small.
_MOST_ROUNDS, _MOST_SAMPLED_NODES = 3, 48
_LASTING_SHARE = 0.5  # of a fix's sigma. The sky changes over hours, so no run averages this part away.
_Fit = tuple[Pose, float]  # T_enu_map, and the fixes' median miss in metres


class Placement(NamedTuple):
    """What the fixes have shown. The datum is where the run began."""

    datum: Datum
    receiver: Array  # see fixes.py
    antenna_m: Array  # in the IMU's frame
    scatter_m2: Array  # (3,): of the fixes, beyond what they state
    stated_m2: Array  # (3,): the median of that
    has_height: bool
    groups: list[int]  # of the graph, those that have fixes of their own
    nodes: Array  # a sample, which ends with the newest
    covariances: Array  # (nodes, 6, 6): of those, on the Earth

    @property
    def delay_s(self) -> float:
        return float(self.receiver[DELAY])

    def variances_m2(self, nodes: Array) -> Array:
        """(n, 3): east, north and up."""
        return np.column_stack([np.interp(nodes, self.nodes, self.covariances[:, k, k]) for k in range(3)])


class Judged(NamedTuple):
    """Each fix that was taken on the path, against that."""

    times_s: Array
    enu: Array
    misses_m: Array  # from the antenna to the fix. Either's height may be NaN.
    is_refused: Array


def placed(
    survey: Survey, submaps: Sequence[Submap], groups: Array, poses: Array, edges: Array, verticals: Verticals
) -> Work[tuple[Array, Placement] | None]:
    """The poses, east, north and up from the datum. None if the fixes cannot yet say how the path is turned.

    `poses` are level, and solved without the fixes. The first edge is that from the map's frame to the first submap.
    """
    middle = _middle_of(survey.fixes)
    fixes = Fixes.of(survey, submaps, middle)
    fixes = fixes.only(fixes.times_s <= submaps[-1].keyframes["time_s"][-1]).thinned()
    fits = {group: _rigid_fit(fixes.only(groups[fixes.nodes[:, 0]] == group), poses) for group in set(groups.tolist())}
    yield 2.0
    if not (found := {group: fit for group, fit in sorted(fits.items()) if fit is not None}):
        return None
    edges = edges.copy()
    edges["covariance"][edges["kind"] == Kind.GAP] *= _GAP_GAIN**2
    poses, found = _first_guess(poses, groups, edges[edges["kind"] == Kind.GAP], found)
    edges["pose"][0], edges["covariance"][0] = poses[1], np.diag(np.square(_FREE_SIGMAS))

    fixes = fixes.only(np.isin(groups[fixes.nodes[:, 0]], list(found)))
    aid = FixFactors(fixes, (_FIRST_SCATTER * max(miss_m for _, miss_m in found.values())) ** 2)
    nodes = np.unique(np.linspace(1, len(submaps), _MOST_SAMPLED_NODES).round().astype(int))
    poses, covariances = yield from _bent(poses, edges, verticals, aid, nodes)
    if not (np.isfinite(poses).all() and (np.einsum("nii->ni", covariances) > 0).all()):
        return None

    stated_m2, has_height = np.median(fixes.variances_m2, axis=0), bool(np.isfinite(fixes.enu[:, 2]).any())
    covariances[:, :3, :3] += np.diag(_LASTING_SHARE**2 * (stated_m2 + aid.scatter_m2))
    sigma_m = math.sqrt(np.einsum("nii->n", covariances[:, : 2 + has_height, : 2 + has_height]).mean())
    datum = Datum(*middle.places_of(poses[1:2, :3, 3])[0].tolist())._replace(sigma_m=round(sigma_m, 3))
    poses[1:] = inverse(datum.T_earth_enu()) @ middle.T_earth_enu() @ poses[1:]
    of_receiver = (
        aid.receiver,
        np.nan_to_num(fixes.lever_m) + aid.receiver[LEVER],
        aid.scatter_m2,
        stated_m2,
        has_height,
    )
    return poses, Placement(datum, *of_receiver, list(found), nodes, covariances)


def judged(survey: Survey, submaps: Sequence[Submap], poses: Array, placement: Placement) -> Judged:
    fixes = Fixes.of(survey, submaps, placement.datum)
    misses_m = fixes.enu - fixes.antennas(poses, placement.receiver)[0]
    return Judged(fixes.times_s, fixes.enu, misses_m, fixes.chi2(misses_m, placement.scatter_m2) > REFUSED_CHI2)


def _first_guess(poses: Array, groups: Array, gaps: Array, fits: dict[int, _Fit]) -> tuple[Array, dict[int, _Fit]]:
    """Each group is put where its fixes have it; or beside the one before, if it has none or the rig cannot have gone so far.

    Also returns the fits that are kept.
    """
    first, (T_enu_map, _) = next(iter(fits.items()))
    poses, kept, moves = poses.copy(), {first: fits[first]}, {first: T_enu_map}
    reach_m2 = REFUSED_CHI2 * np.einsum("nii->", gaps["covariance"][:, :3, :3])
    for node, group in enumerate(groups.tolist()[1:], 1):
        if group in fits and group not in moves:
            T_fitted, miss_m = fits[group]
            if (
                math.dist(T_fitted @ poses[node, :, 3], T_enu_map @ poses[node, :, 3]) ** 2
                < reach_m2 + REFUSED_CHI2 * miss_m**2
            ):
                kept[group], moves[group] = fits[group], T_fitted
        T_enu_map = moves.setdefault(group, T_enu_map)
        poses[node] = T_enu_map @ poses[node]
    return poses, kept


def _bent(poses: Array, edges: Array, verticals: Verticals, aid: FixFactors, nodes: Array) -> Work[tuple[Array, Array]]:
    """From the rigid first guess: the poses, and the covariances of these nodes.

    The odometry is believed less than it claims, but only as far as the fixes prove it wrong. A plain receiver never does.
    """
    fixes, rigid_misses_m, gain = aid.fixes, aid.misses_m(poses), _MOST_GAIN
    for _ in range(_MOST_ROUNDS):
        loosened = edges.copy()
        loosened["covariance"][edges["kind"] == Kind.ODOMETRY] *= gain**2
        # Many nodes share one error of the vertical, and counted singly they would tilt the map against the fixes.
        # Together they must still count as one, since on a straight road nothing else holds the roll.
        shared = min(gain**2, math.sqrt(len(poses) - 1))
        factors = loosened, verticals._replace(sigmas_rad=shared * verticals.sigmas_rad), aid
        poses = yield from solved(poses, *factors)
        covariances = covariances_of(nodes, poses, *factors)
        yield 2.0 + len(poses) / 20
        proven = max(math.sqrt(np.median(fixes.chi2(rigid_misses_m, aid.scatter_m2)) / _MEDIAN_CHI2), 1.0)
        # After an outage the path may have drifted by more than the fixes' sigmas. Those must not be refused for that.
        doubt_m2 = np.column_stack([np.interp(fixes.nodes[:, 1], nodes, covariances[:, k, k]) for k in range(3)])
        misses_m = aid.misses_m(poses)
        is_refused = fixes.chi2(misses_m, aid.scatter_m2) > REFUSED_CHI2
        if (is_refused & (fixes.chi2(misses_m, aid.scatter_m2 + doubt_m2) < REFUSED_CHI2 / 2)).any():
            aid.doubt_m2 = doubt_m2
        elif proven > 0.9 * gain:
            break
        gain = min(gain, proven)
    return poses, covariances


def _middle_of(fixes: Array) -> Datum:
    """Wherever a few of them stray."""
    places, heights_m = fixes["place"].copy(), fixes["place"][np.isfinite(fixes["place"][:, 2]), 2]
    places[:, 2] = height_m = float(np.median(heights_m)) if len(heights_m) else 0.0
    latitude_deg, longitude_deg, _ = places_at(np.median(earth_fixed(places), axis=0)[None])[0].tolist()
    return Datum(latitude_deg, longitude_deg, height_m)


def _rigid_fit(fixes: Fixes, poses: Array) -> _Fit | None:
    """The T_enu_map that most of them agree with, and their median miss. None unless it shows the heading.

    On the level, a place is a complex number. Each of some pairs of fixes gives a turn and a shift, and the best is kept.
    """
    if len(fixes.times_s) < _FEWEST_FIXES:
        return None
    antennas = fixes.antennas(poses, np.zeros(6))[0]
    path, taken = antennas[:, :2] @ (1, 1j), fixes.enu[:, :2] @ (1, 1j)
    # The pairs are spread over the way that has fixes, and not over the time, since a rig may stand for most of that.
    way_m = np.append(0.0, np.abs(np.diff(path)) * np.minimum(fixes.spans_s[1:] / np.diff(fixes.times_s), 1.0)).cumsum()
    marks = np.linspace(0, 1, _TRIED_PAIRS, endpoint=False)
    first, second = (way_m.searchsorted(way_m[-1] * each) for each in (marks, (marks + 0.2 + marks * 7 % 0.3) % 1))
    some = way_m.searchsorted(np.linspace(0, way_m[-1], _JUDGING_FIXES))
    turns = np.exp(1j * np.angle((taken[second] - taken[first]) * (path[second] - path[first]).conj()))
    shifts = (taken[first] + taken[second] - turns * (path[first] + path[second])) / 2
    misses_m = np.median(np.abs(turns[:, None] * path[some] + shifts[:, None] - taken[some]), axis=1)
    turn, shift, miss_m = (each[misses_m.argmin()] for each in (turns, shifts, misses_m))

    variances_m2 = np.maximum(fixes.variances_m2[:, :2].mean(axis=1), miss_m**2)
    weights = (
        fixes.independence / variances_m2 * (np.abs(turn * path + shift - taken) ** 2 < REFUSED_CHI2 * variances_m2)
    )
    information = weights @ np.abs(path - np.average(path, weights=weights)) ** 2
    if information < _MOST_HEADING_SIGMA_RAD**-2 or miss_m > _MOST_MISS_SHARE * path[some].std():
        return None
    T_enu_map, rises_m = flat_pose(shift.real, shift.imag, np.angle(turn)), fixes.enu[:, 2] - antennas[:, 2]
    T_enu_map[2, 3] = np.nanmedian(rises_m) if np.isfinite(rises_m).any() else 0.0
    return T_enu_map, math.hypot(miss_m, np.median(np.nan_to_num(np.abs(rises_m - T_enu_map[2, 3]))))
