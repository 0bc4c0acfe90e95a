"""Which places the lidar has mostly seen through: whatever was mapped there has moved on.

A *view* is one scan's rays, sorted by direction. For a place, a view counts as a hit if a ray ends there, and otherwise
as a miss if a ray passes right through it. Walls have misses too, at their edges, but far more hits.
"""

import math

import numpy as np

from ...common.arrays import Array, Vector
from ..kernels import so3
from ..kernels.jit import kernel
from ..kernels.rows import row_of
from ..kernels.stack import scratch
from ..kernels.threads import in_parallel
from .planes import POINT, RAY

_COLUMNS, _BANDS = 64, 32  # of azimuth, and of the elevation's sine, along the world's axes
_MOST_RAYS, _UNIT_M = 4096, 0.01
# `firsts` is where each cell of directions begins in `rays`, which are in _UNIT_M from the origin.
VIEW = np.dtype([("origin", "<f8", 3), ("firsts", "<i2", _COLUMNS * _BANDS + 4), ("rays", "<i2", (_MOST_RAYS, 3))])

_NEAREST_M, FARTHEST_M = 0.5, 20.0  # from a view to a place that it may judge
_MOST_VIEWS, _CLUSTER_M = 40, 3.0  # Places this close together are judged by the same views.
_HIT_ALONG_M, _HIT_ACROSS_M, _HIT_AROUND_M = 0.17, 0.04, 0.1  # along and across a plane; and where there is none
_THROUGH_M, _BEYOND_M = 0.12, 0.2  # A miss passes this near to the place, and ends this far behind it.
# A passer-by is hit only while it is there. Many rays just miss a thin post too, but that is hit again and again.
_FEWEST_MISSES, _MISSES_PER_HIT = 2, 4


def view_of(deskewed: Array) -> Array:
    """One VIEW, of at least one deskewed point. All its rays are taken to start at their mean origin."""
    view = np.zeros(1, VIEW)
    chosen = np.ascontiguousarray(deskewed[:: (len(deskewed) - 1) // _MOST_RAYS + 1])
    _fill(chosen, view["origin"][0], view["firsts"][0], view["rays"][0])
    return view


def seen_through(views: Array, positions: Array, normals: Array, sigmas_m: Array) -> tuple[Array, Array]:
    """For (n, 3) places with their planes: whether each is gone, and whether any view has hit or missed it.

    A sigma of 0 means no plane. Neighbours should be listed together.
    """
    if not len(positions) == len(normals) == len(sigmas_m):
        raise ValueError("each position needs a normal and a sigma")
    places = np.column_stack((positions, normals, sigmas_m)).astype(float)
    votes, starts = np.zeros((len(places), 2), np.int64), np.empty(len(places) + 1, np.int64)
    if len(views):
        _vote(views["origin"].copy(), np.frombuffer(views, np.int16).reshape(len(views), -1), places, starts, votes)
    hits, misses = votes.T
    return (misses >= _FEWEST_MISSES) & (misses > _MISSES_PER_HIT * hits), hits + misses > 0


_FIRSTS_AT, _RAYS_AT = (VIEW.fields[name][1] // 2 for name in ("firsts", "rays"))  # type: ignore[index]


@kernel
def _direction(ray: Vector, range_m: float) -> tuple[float, float]:
    """In columns and bands. A cubic stands in for the arc tangent, which is slow. It is good to a tenth of a column."""
    x, y = abs(ray[0]), abs(ray[1])
    tangent = (y - x) / (y + x + 1e-12)  # of the angle from the diagonal
    in_quadrant = math.pi / 4 + tangent * (math.pi / 4 + 0.19 * (1 - tangent * tangent))
    azimuth = math.copysign(math.pi / 2 + math.copysign(math.pi / 2 - in_quadrant, -ray[0]), ray[1])
    return (azimuth / math.tau + 0.5) * _COLUMNS, (ray[2] / range_m + 1) * (_BANDS / 2)


@kernel
def _fill(chosen: Array, origin: Array, firsts: Array, rays: Array) -> None:
    centre = so3.ZERO
    for row in chosen:
        centre = so3.add_scaled(centre, 1 / len(chosen), so3.sub(so3.vector_at(row, POINT), so3.vector_at(row, RAY)))
    so3.put_vector(origin, 0, centre)
    cells, unsorted = scratch((_MOST_RAYS,), np.uint16), scratch((_MOST_RAYS, 3), np.int16)
    for i in range(len(chosen)):
        ray = so3.sub(so3.vector_at(chosen[i], POINT), centre)
        range_m = math.sqrt(so3.dot(ray, ray)) + 1e-9
        column, band = _direction(ray, range_m)
        cells[i] = min(max(int(band), 0), _BANDS - 1) * _COLUMNS + int(column) % _COLUMNS
        x, y, z = so3.scale(min(1 / _UNIT_M, 32000 / range_m), ray)
        unsorted[i, 0], unsorted[i, 1], unsorted[i, 2] = np.rint(x), np.rint(y), np.rint(z)
        firsts[cells[i] + 2] += 1
    for cell in range(2, len(firsts)):
        firsts[cell] += firsts[cell - 1]
    for i in range(len(chosen)):
        target = row_of(rays, 3, firsts[cells[i] + 1])
        target[0], target[1], target[2] = unsorted[i, 0], unsorted[i, 1], unsorted[i, 2]
        firsts[cells[i] + 1] += 1


@kernel
def _vote(origins: Array, views: Array, places: Array, starts: Array, votes: Array) -> None:
    """Add each place's hits and misses to `votes`. `starts` is scratch, for where each cluster of places begins."""
    clusters = 0
    for i in range(len(places)):
        centre = so3.vector_at(places[starts[clusters - 1] if clusters else i], 0)
        if not (clusters and _distance_m(so3.vector_at(places[i], 0), centre) < _CLUSTER_M):
            starts[clusters], clusters = i, clusters + 1
    starts[clusters] = len(places)
    _vote_on_clusters(clusters, (origins, views, places, starts, votes))


@in_parallel
def _vote_on_clusters(cluster: int, origins: Array, views: Array, places: Array, starts: Array, votes: Array) -> None:
    """By an even choice of the views near it."""
    centre, near = so3.vector_at(places[starts[cluster]], 0), 0
    for k in range(len(origins)):
        near += _distance_m(so3.vector_at(origins[k], 0), centre) < FARTHEST_M
    passed, choice, choices = 0, 0, min(near, _MOST_VIEWS)
    for k in range(len(origins)):
        if choice == choices:
            break
        if _distance_m(so3.vector_at(origins[k], 0), centre) < FARTHEST_M:
            if passed == choice * near // choices:
                choice += 1
                for i in range(starts[cluster], starts[cluster + 1]):
                    if votes[i, 0] * _MISSES_PER_HIT < _MOST_VIEWS - votes[i, 0]:
                        verdict = _judge(so3.vector_at(origins[k], 0), views[k], places[i])
                        votes[i, 0] += verdict > 0
                        votes[i, 1] += verdict < 0
            passed += 1


@kernel
def _distance_m(a: Vector, b: Vector) -> float:
    return math.sqrt(so3.dot(so3.sub(a, b), so3.sub(a, b)))


@kernel
def _judge(origin: Vector, view: Array, place: Array) -> int:
    """1 for a hit, -1 for a miss, and 0 if the view shows neither."""
    target, normal, sigma_m = so3.sub(so3.vector_at(place, 0), origin), so3.vector_at(place, 3), place[6]
    range_m = math.sqrt(so3.dot(target, target))
    if not range_m > _NEAREST_M:
        return 0
    (column, band), reach = _direction(target, range_m), _HIT_ALONG_M / range_m
    level = math.sqrt(max(1 - (target[2] / range_m) ** 2, 1e-6))
    columns, bands, verdict = min(reach / level / math.tau, 0.49) * _COLUMNS, reach * _BANDS / 2, 0
    for b in range(max(int(band - bands), 0), min(int(band + bands) + 1, _BANDS)):
        for c in range(math.floor(column - columns), int(column + columns) + 1):
            cell = _FIRSTS_AT + b * _COLUMNS + c % _COLUMNS
            for i in range(view[cell], view[cell + 1]):
                at = _RAYS_AT + 3 * i
                ray = (view[at] * _UNIT_M, view[at + 1] * _UNIT_M, view[at + 2] * _UNIT_M)
                own = _on_plane(ray, target, normal, sigma_m) if sigma_m > 0 else _at_point(ray, target)
                if own > 0:
                    return 1
                verdict = min(verdict, own)
    return verdict


@kernel
def _on_plane(ray: Vector, target: Vector, normal: Vector, sigma_m: float) -> int:
    end, ahead_m = so3.sub(ray, target), so3.dot(normal, target)
    off_m = so3.dot(normal, end)
    if abs(off_m) < _HIT_ACROSS_M + sigma_m:
        return int(so3.dot(end, end) < _HIT_ALONG_M**2)
    if off_m * ahead_m <= 0 or abs(off_m) < _BEYOND_M + sigma_m:
        return 0
    crossing = so3.add_scaled(target, -ahead_m / (ahead_m + off_m), ray)
    return -int(so3.dot(crossing, crossing) < _THROUGH_M**2)


@kernel
def _at_point(ray: Vector, target: Vector) -> int:
    end, share = so3.sub(ray, target), so3.dot(ray, target) / so3.dot(ray, ray)
    if so3.dot(end, end) < _HIT_AROUND_M**2:
        return 1
    aside = so3.add_scaled(target, -share, ray)
    # A ray that skims the ground ends far behind a place on it, so this asks for more than a plane does.
    is_beyond = share < 1 and so3.dot(end, end) > (2 * _BEYOND_M) ** 2
    return -int(is_beyond and so3.dot(aside, aside) < (0.7 * _THROUGH_M) ** 2)
