"""Laying one local map on another, and judging whether that proves them to be one place."""

from typing import NamedTuple

import numpy as np

from ...common.arrays import Array
from ...common.geometry import inverse, transform_points
from ...common.work import Work
from ...core.maps.interface import transform_surfels
from ...core.maps.planes import MU, NORMAL, VARIANCE
from ...core.maps.seen_through import seen_through
from ...registration.reference_map import ReferenceMap, rigid_system, stepped

_UPRIGHT, _PARALLEL = 0.7, 0.85  # bounds on a normal's z, and on the cosine between two normals
_COARSE_SAMPLE, _FINE_SAMPLE = 500, 3000
_FINE_SIGMAS_M = (0.03, 0.01, 0.0)
_NEAR_SIGMAS = 2.5
_FEWEST_FITTING = 150
_LEAST_OVERLAP = 0.25  # the share of the upright surfels that must fit
_LEAST_AGREEMENT = 0.6  # the share that must fit, of those that are near a like one, in each direction
_LEAST_HOLD = (
    0.012  # Walls that face every way equally hold each direction by a third, and a bare tunnel its length by 0.
)
_INDEPENDENT_SURFELS = 100  # Surfels share the errors of their keyframes, so that more than these add nothing.
_DAMPING = np.diag([1.0, 1.0, 1.0, 100.0, 100.0, 100.0])


class Match(NamedTuple):
    T_old_new: Array
    covariance: Array  # (6, 6): of the new map's origin, along the old one's axes


def registered(
    old: ReferenceMap, new: Array, T_old_new: Array, sigma_m: float, has_sides: bool = True
) -> Work[Match | None]:
    """The match near a first guess, whose error at a typical surfel is `sigma_m`. None unless it is beyond doubt.

    `new` are surfels in random order. `has_sides`: the old map's normals face the lidar, as the new one's do.
    """
    if min(len(new), len(old.positions)) < _FEWEST_FITTING:
        return None
    coarse, fine = _balanced(new, _COARSE_SAMPLE), _balanced(new, _FINE_SAMPLE)
    coarse_sigmas_m = max(sigma_m, 0.1) * 0.6 ** np.arange(12)
    steps = [(coarse, each) for each in coarse_sigmas_m[coarse_sigmas_m > 0.04]]
    for sample, gate_m in [*steps, *((fine, each) for each in _FINE_SIGMAS_M)]:
        pairs = _paired(old, sample, T_old_new, gate_m, has_sides)
        information, gradient, _ = rigid_system(pairs.points, pairs.planes, T_old_new[:3, 3], gate_m)
        T_old_new = stepped(T_old_new, -np.linalg.solve(information + _DAMPING, gradient), T_old_new[:3, 3])
        yield 0.2 + len(sample) / 2500
    return _judged(_paired(old, fine, T_old_new, 0.0, has_sides), T_old_new)


def contradiction(old: Array, old_views: Array, new: Array, new_views: Array, T_old_new: Array) -> float:
    """The share of either map's surfels that the other's lidar has seen through, if they lie so."""
    shares = []
    for surfels, T_theirs_own, views in ((new, T_old_new, old_views), (old, inverse(T_old_new), new_views)):
        moved = transform_surfels(T_theirs_own, _balanced(surfels, _COARSE_SAMPLE))
        shares.append(float(seen_through([views], moved["position"], moved["normal"], moved["sigma"]).mean()))
    return max(shares)


class _Pairs(NamedTuple):
    """New surfels in the old map's frame."""

    points: Array
    normals: Array
    planes: Array  # of the nearest old surfels. The variance is 0 where none is near, or that one is not parallel.


def _balanced(surfels: Array, count: int) -> Array:
    """Two thirds are upright, since only those hold the position and the heading."""
    is_upright = np.abs(surfels["normal"][:, 2]) < _UPRIGHT
    upright, level = np.flatnonzero(is_upright)[: 2 * count // 3], np.flatnonzero(~is_upright)[: count // 3]
    return surfels.take(np.concatenate((upright, level)))


def _paired(old: ReferenceMap, new: Array, T_old_new: Array, gate_m: float, has_sides: bool) -> _Pairs:
    """The two sides of a thin wall are never paired, if the normals tell them apart."""
    points, normals = transform_points(T_old_new, new["position"]), new["normal"] @ T_old_new[:3, :3].T
    planes = old.associate(points, gate_m)
    cosines = np.einsum("ij,ij->i", normals, planes[:, NORMAL : NORMAL + 3])
    planes[:, VARIANCE] += np.square(new["sigma"])
    planes[(cosines if has_sides else np.abs(cosines)) < _PARALLEL, VARIANCE] = 0.0
    return _Pairs(points, normals * np.sign(cosines)[:, None] if not has_sides else normals, planes)


def _judged(pairs: _Pairs, T_old_new: Array) -> Match | None:
    points, normals, planes = pairs
    theirs, is_paired = planes[:, NORMAL : NORMAL + 3], planes[:, VARIANCE] > 0
    residuals = np.einsum("ij,ij->i", theirs, points) + planes[:, MU]
    fits = np.square(residuals) < _NEAR_SIGMAS**2 * planes[:, VARIANCE]
    is_upright = np.abs(normals[:, 2]) < _UPRIGHT
    overlap = (fits & is_upright).sum() / max(is_upright.sum(), 1)
    if fits.sum() < _FEWEST_FITTING or overlap < _LEAST_OVERLAP:
        return None

    # How each of the six ways to move would show at each surfel. A turn counts by the arc at a typical one.
    levers = points - points[fits].mean(axis=0)
    levers /= np.sqrt(np.square(levers[fits]).mean())
    by_own, by_theirs = (np.hstack((each, np.cross(levers, each))) for each in (normals, theirs))
    # The noise in the normals would seem to hold a direction. It differs between the maps, so this product loses it.
    product = by_own[fits].T @ by_theirs[fits] / fits.sum()
    holds, directions = np.linalg.eigh((product + product.T) / 2)
    # Ground and long walls fit at many places. So the few surfels that hold a weak direction must agree by themselves.
    feeling = np.square(by_theirs @ directions)
    agreement = feeling[fits].sum(axis=0) / np.maximum(feeling[is_paired].sum(axis=0), 1e-9)
    if holds[0] < _LEAST_HOLD or agreement.min() < _LEAST_AGREEMENT:
        return None
    information = rigid_system(points, planes, T_old_new[:3, 3], 0.0).information
    return Match(T_old_new, np.linalg.inv(information * _INDEPENDENT_SURFELS / fits.sum()))
