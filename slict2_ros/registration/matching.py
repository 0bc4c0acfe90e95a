"""Laying a submap on an older map, and judging whether the two show one place."""

from typing import NamedTuple

import numpy as np

from ..common.arrays import Array, Pose, Surfels
from ..common.geometry import transform_points
from ..common.work import Work
from ..core.maps.planes import NORMAL, VARIANCE, residuals_of
from ..core.maps.seen_through import seen_through
from .reference_map import ReferenceMap, rigid_system, stepped

UPRIGHT, _PARALLEL = 0.7, 0.85  # bounds on a normal's z, and on the cosine between two normals
COARSE_SAMPLE, JUDGED_SAMPLE, _FINE_SAMPLE = 500, 1500, 3000
_FINE_SIGMAS_M = (0.03, 0.01, 0.0)
_NEAR_SIGMAS, _ROUGH_M = 2.5, 0.03
_FEWEST_FITTING = 150
_SLAB_M = 0.1  # the thinnest between two storeys
_LEAST_OVERLAP = 0.25  # the share of the upright surfels that must fit
_LEAST_AGREEMENT = 0.6  # the share that must fit, of those that are near a like one, in each direction
# Walls that face every way equally hold each direction by a third, and a bare tunnel holds its length by 0.
_LEAST_HOLD, _UNHELD_SIGMA_M = 0.012, 5.0
_INDEPENDENT_SURFELS = 100  # Surfels share the errors of their keyframes, so that more than these add nothing.
_DAMPING = np.diag([1.0, 1.0, 1.0, 2500.0, 2500.0, 100.0])  # Both maps are level to about a degree.
_FEWEST_JUDGED = 100


class Match(NamedTuple):
    T_old_new: Pose
    covariance: Array  # (6, 6): of the new map's origin, along the old one's axes
    overlap: float  # the share of the new map's upright surfels that fit
    is_firm: bool  # whether they hold every direction. In a bare corridor they do not.


def registered(old: ReferenceMap, new: Surfels, T_old_new: Pose, sigma_m: float) -> Work[Match | None]:
    """The match near a first guess, whose error at a typical surfel is `sigma_m`. None unless the surfels agree.

    `new` must be in random order.
    """
    if min(len(new), len(old.positions)) < _FEWEST_FITTING:
        return None
    fine = balanced(new, _FINE_SAMPLE)
    T_old_new = yield from aligned(old, balanced(new, COARSE_SAMPLE), T_old_new, narrowing(sigma_m))
    T_old_new = yield from aligned(old, fine, T_old_new, np.array(_FINE_SIGMAS_M))
    return _judged(_paired(old, fine, T_old_new, 0.0), T_old_new)


def aligned(old: ReferenceMap, new: Surfels, T_old_new: Pose, gates_m: Array) -> Work[Pose]:
    """Point-to-plane ICP, with one round for each gate."""
    for gate_m in gates_m.tolist():
        pairs, pivot = _paired(old, new, T_old_new, gate_m), T_old_new[:3, 3]
        information, gradient, _ = rigid_system(pairs.points, pairs.planes, pivot, gate_m)
        T_old_new = stepped(T_old_new, -np.linalg.solve(information + _DAMPING, gradient), pivot)
        yield 0.3 + len(new) / 2000
    return T_old_new


def narrowing(sigma_m: float) -> Array:
    """Gates that lead from so wide a doubt to a few centimetres."""
    gates_m = max(sigma_m, 0.1) * 0.7 ** np.arange(14)
    return np.asarray(gates_m[gates_m > 0.04])


def rough_overlap(old: ReferenceMap, new: Surfels, T_old_new: Pose) -> float:
    """For a pose that is still a few centimetres out."""
    pairs = _paired(old, new, T_old_new, 0.0)
    return pairs.overlap(pairs.fits(_ROUGH_M))


def fitting(old: ReferenceMap, new: Surfels, T_old_new: Pose) -> Array:
    """(n,) bool, likewise."""
    return _paired(old, new, T_old_new, 0.0).fits(_ROUGH_M)


def other_faces(old: ReferenceMap, new: Surfels, T_old_new: Pose) -> Array:
    """(n,) bool: whether each is the back of a thing that the old map has seen from the front. Without sides, none is."""
    points, normals = transform_points(T_old_new, new["position"]), new["normal"] @ T_old_new[:3, :3].T
    planes = old.associate(points, 0.0)
    is_opposed = np.einsum("ij,ij->i", normals, planes[:, NORMAL : NORMAL + 3]) < -_PARALLEL
    return np.asarray(old.has_sides & is_opposed & (residuals_of(planes, points) < _ROUGH_M))


def contradiction(surfels: Surfels, views: Array) -> float:
    """Of one map's surfels that another's views have hit or passed, the share that they have seen through."""
    is_gone, is_judged = seen_through(views, surfels["position"], surfels["normal"], surfels["sigma"])
    return float(is_gone.sum() / max(is_judged.sum(), _FEWEST_JUDGED))


def lasting(surfels: Surfels, views: Array) -> Surfels:
    """A sample for `contradiction`, without the passers-by that their own map's views have seen through."""
    sample = balanced(surfels, JUDGED_SAMPLE)
    return sample[~seen_through(views, sample["position"], sample["normal"], sample["sigma"])[0]]


def balanced(surfels: Surfels, count: int) -> Surfels:
    """Two thirds are upright, since only those hold the position and the heading."""
    is_upright = np.abs(surfels["normal"][:, 2]) < UPRIGHT
    upright, level = np.flatnonzero(is_upright)[: 2 * count // 3], np.flatnonzero(~is_upright)[: count // 3]
    return surfels[np.concatenate((upright, level))]


class _Pairs(NamedTuple):
    """New surfels in the old map's frame."""

    points: Array
    normals: Array
    planes: Array  # of the nearest old surfels. The variance is 0 where none is near, or that one is not parallel.
    is_upright: Array  # as the new map has it, since the old one may not be level

    def fits(self, sigma_m: float = 0.0) -> Array:
        residuals, variances = residuals_of(self.planes, self.points), self.planes[:, VARIANCE]
        return np.asarray((variances > 0) & (np.square(residuals) < _NEAR_SIGMAS**2 * (variances + sigma_m**2)))

    def overlap(self, fits: Array) -> float:
        return float((fits & self.is_upright).sum() / max(self.is_upright.sum(), 1))


def _paired(old: ReferenceMap, new: Surfels, T_old_new: Pose, gate_m: float) -> _Pairs:
    """The two sides of a thin wall are never paired, if the normals tell them apart."""
    points, normals = transform_points(T_old_new, new["position"]), new["normal"] @ T_old_new[:3, :3].T
    planes = old.associate(points, gate_m)
    cosines = np.einsum("ij,ij->i", normals, planes[:, NORMAL : NORMAL + 3])
    planes[:, VARIANCE] += np.square(new["sigma"])
    planes[(cosines if old.has_sides else np.abs(cosines)) < _PARALLEL, VARIANCE] = 0.0
    is_upright = np.abs(new["normal"][:, 2]) < UPRIGHT
    # Where the map lacks a floor, the nearest plane is the ceiling under it, and the other way round.
    if not old.has_sides:
        ahead_m = np.sign(cosines) * residuals_of(planes, points)
        planes[~is_upright & (ahead_m > _SLAB_M + 2 * gate_m), VARIANCE] = 0.0
    return _Pairs(points, np.where(cosines[:, None] < 0, -normals, normals), planes, is_upright)


def _judged(pairs: _Pairs, T_old_new: Pose) -> Match | None:
    (points, normals, planes, _), fits = pairs, pairs.fits()
    if fits.sum() < _FEWEST_FITTING or pairs.overlap(fits) < _LEAST_OVERLAP:
        return None

    # How each of the six ways to move would show at each surfel. A turn counts by the arc at a typical one.
    levers = points - points[fits].mean(axis=0)
    levers /= np.sqrt(np.square(levers[fits]).mean())
    by_own, by_theirs = (np.hstack((n, np.cross(levers, n))) for n in (normals, planes[:, NORMAL : NORMAL + 3]))
    # The noise in the normals would seem to hold a direction. It differs between the maps, so this product loses it.
    product = by_own[fits].T @ by_theirs[fits] / fits.sum()
    holds, directions = np.linalg.eigh((product + product.T) / 2)
    is_held = holds >= _LEAST_HOLD
    # Ground and long walls fit at many places. So the few surfels that hold a weak direction must agree by themselves.
    shown = np.square(by_theirs @ directions[:, is_held])
    if (shown[fits].sum(axis=0) < _LEAST_AGREEMENT * shown[planes[:, VARIANCE] > 0].sum(axis=0)).any():
        return None
    information = rigid_system(points, planes, T_old_new[:3, 3], 0.0).information
    covariance, slides = (
        np.linalg.inv(information * _INDEPENDENT_SURFELS / fits.sum() + _DAMPING),
        directions[:3, ~is_held],
    )
    covariance[:3, :3] += _UNHELD_SIGMA_M**2 * slides @ slides.T
    return Match(T_old_new, covariance, pairs.overlap(fits), bool(is_held.all()))
