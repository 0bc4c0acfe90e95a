"""Where a small, level map lies in a large one.

Both have z up, so the unknowns are x, y, heading and height. The upright surfaces, seen from above,
are correlated at every heading by FFT. The best few places get a height by vote, are refined by ICP,
and one is accepted only if it fits well and clearly better than the others. See "Localisation" in docs/mathematics.md.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from ..common.geometry import cell_keys, transform_points
from ..common.work import Work
from ..core.maps.planes import MU, NORMAL
from .reference_map import ReferenceMap, rigid_system, stepped

_UPRIGHT, _LEVEL = 0.5, 0.85  # bounds on the normal's z
_FARTHEST_M = 70.0
_CELLS_PER_RADIUS = 28
_WIDEST_IMAGE = 640
_CANDIDATES = 14
_SAMPLES = 500  # of upright surfels, and half as many of the others
_FEWEST_UPRIGHT = 60
_FITS_M, _PARALLEL = 0.08, 0.85
# A match is accepted if, for some row, this share of the upright surfels fit it, and at most that
# fraction as many fit any other place.
_ACCEPTANCE = ((0.35, 0.45), (0.55, 0.7), (0.75, 0.85))
_LEAST_CROSS_SHARE = 0.03  # The fitting walls must face two ways, or the match could slide.
_CELLS_PER_SCAN, _SURFELS_PER_SCAN = 40_000, 10_000  # that can be worked through in the time of one scan


@dataclass(frozen=True)
class Guess:
    """The search keeps within this distance and heading of a pose."""

    T_map_odom: Array
    radius_m: float
    yaw_rad: float
    turns_rad: tuple[float, ...] = ()  # If there are any, only these turns from that heading are tried.


class Effort(NamedTuple):
    candidates: int  # how many of the best places are refined
    stride: int  # They are refined on one sampled surfel in this many, and then judged on all.


_THOROUGH = Effort(_CANDIDATES, 1)


def search(
    reference: ReferenceMap, surfels: Array, position: Array, guess: Guess | None, effort: Effort = _THOROUGH
) -> Work[Array | None]:
    """T_map_odom, or None unless one place is clearly right.

    `surfels` and the rig's `position` are in the odom frame.
    """
    surfels = surfels[(surfels["sigma"] > 0) & (np.abs(surfels["position"] - position).max(axis=1) < _FARTHEST_M)]
    points, normals = surfels["position"] - position, surfels["normal"].astype(float)
    upright = np.abs(normals[:, 2]) < _UPRIGHT
    if upright.sum() < _FEWEST_UPRIGHT:
        return None
    radius_m = max(float(np.percentile(np.hypot(*points[upright, :2].T), 90)), 6.0)
    cell_m = radius_m / _CELLS_PER_RADIUS
    walls, rest = even_sample(points, upright, cell_m, _SAMPLES), even_sample(points, ~upright, cell_m, _SAMPLES // 2)
    sample = np.concatenate((walls, rest))[:: effort.stride]
    near = np.ones(len(reference.positions), bool)
    if guess is not None:
        near = (
            np.abs(reference.positions - transform_points(guess.T_map_odom, position))[:, :2].max(axis=1)
            < guess.radius_m + 2 * radius_m
        )
    yield (len(surfels) + len(reference.positions)) / _SURFELS_PER_SCAN
    places, cell_m = yield from _places(reference, near, points[upright], normals[upright], radius_m, guess, position)
    if not places:
        return None

    floors = _Floors(reference, near)
    yield near.sum() / _SURFELS_PER_SCAN
    poses, shares = [], []
    for place in places[: effort.candidates]:
        lifted = floors.lifted(place, points[sample], normals[sample])
        poses.append((yield from _refined(reference, lifted, points[sample], cell_m)))
        shares.append(_fitting_share(reference, poses[-1], points[walls], normals[walls]))
        yield 2.0
    best = poses[int(np.argmax(shares))]
    apart_m = [
        np.linalg.norm(transform_points(pose, points[walls]) - transform_points(best, points[walls]), axis=1).mean()
        for pose in poses
    ]
    rival = max((share for share, distance_m in zip(shares, apart_m, strict=True) if distance_m > 0.5), default=0.0)
    if not any(max(shares) >= least and rival <= most * max(shares) for least, most in _ACCEPTANCE):
        return None
    best[:3, 3] -= best[:3, :3] @ position
    return best


def even_sample(points: Array, chosen: Array, cell_m: float, count: int) -> Array:
    """Indices of `chosen` points, spread evenly over space so that the many near ones do not outweigh the rest."""
    indices = np.flatnonzero(chosen)
    indices = indices[np.unique(cell_keys(points[indices], cell_m), return_index=True)[1]]
    return np.random.default_rng(0).permutation(indices)[:count]


def _bearings(normals: Array) -> Array:
    """Which way a wall runs, as a unit complex number that is the same for both its sides."""
    flat = normals[:, 0] + 1j * normals[:, 1]
    result: Array = (flat / np.abs(flat)) ** 2
    return result


def _image(xy: Array, bearings: Array, cell_m: float, shape: tuple[int, int]) -> Array:
    """The mean bearing in each cell. In a correlation, walls that cross by chance then cancel out."""
    cells = np.ravel_multi_index(tuple(np.rint(xy / cell_m).astype(int).T), shape, "wrap")
    cells, which, counts = np.unique(cells, return_inverse=True, return_counts=True)
    image = np.zeros(shape, np.complex64)
    image.put(cells, (np.bincount(which, bearings.real) + 1j * np.bincount(which, bearings.imag)) / (counts + 0.5))
    return image


def _places(
    reference: ReferenceMap,
    near: Array,
    points: Array,
    normals: Array,
    radius_m: float,
    guess: Guess | None,
    position: Array,
) -> Work[tuple[list[Array], float]]:
    """The best few distinct poses of `points` at height 0, and the size of the cells that they were found on."""
    from scipy import fft  # Like the k-d tree, it is slow to import.

    walls = near & (np.abs(reference.normals[:, 2]) < _UPRIGHT)
    if walls.sum() < _FEWEST_UPRIGHT:
        return [], 0.0
    xy = reference.positions[walls, :2]
    low, size = xy.min(axis=0) - radius_m, np.ptp(xy, axis=0) + 2 * radius_m
    cell_m = max(
        radius_m / _CELLS_PER_RADIUS,
        min(math.sqrt(size.prod()) / _WIDEST_IMAGE, radius_m / 10),
        math.sqrt(size.prod()) / 4096,
    )
    shape = (fft.next_fast_len(int(size[0] / cell_m) + 1), fft.next_fast_len(int(size[1] / cell_m) + 1))
    blur = np.exp(-2 * (np.pi * 0.6) ** 2 * (fft.fftfreq(shape[0])[:, None] ** 2 + fft.fftfreq(shape[1]) ** 2)).astype(
        np.float32
    )
    spectrum = fft.fft2(_image(xy - low, _bearings(reference.normals[walls]), cell_m, shape)) * blur

    yaws = np.linspace(-np.pi, np.pi, round(2 * np.pi * radius_m / (1.5 * cell_m)), endpoint=False)
    barred = np.zeros(shape, np.float32)
    if guess is not None:
        yaws = np.array(guess.turns_rad) if guess.turns_rad else yaws
        yaws = yaws[np.abs(yaws) <= guess.yaw_rad] + math.atan2(guess.T_map_odom[1, 0], guess.T_map_odom[0, 0])
        x, y = transform_points(guess.T_map_odom, position)[:2] - low
        barred[
            np.hypot(np.arange(shape[0])[:, None] * cell_m - x, np.arange(shape[1]) * cell_m - y)
            > guess.radius_m + cell_m
        ] = np.inf
    kept = np.unique(cell_keys(points, cell_m / 2), return_index=True)[1]
    kept = kept[np.hypot(*points[kept, :2].T) < 1.5 * radius_m]
    flat, bearings, peaks = points[kept, 0] + 1j * points[kept, 1], _bearings(normals[kept]), []
    for yaw in yaws:
        yield 0.3 + spectrum.size / _CELLS_PER_SCAN
        turned = flat * np.exp(1j * yaw)
        image = _image(np.column_stack((turned.real, turned.imag)), bearings * np.exp(2j * yaw), cell_m, shape)
        scores = fft.ifft2(spectrum * fft.fft2(image, overwrite_x=True).conj(), overwrite_x=True).real - barred
        for _ in range(3):
            i, j = np.unravel_index(scores.argmax(), shape)
            peaks.append((float(scores[i, j]), yaw, low + np.array([i, j]) * cell_m))
            scores[max(i - 3, 0) : i + 4, max(j - 3, 0) : j + 4] = -np.inf

    poses: list[Array] = []
    for score, yaw, at in sorted(peaks, key=lambda peak: -peak[0]):
        pose = np.eye(4)
        pose[:2] = ((math.cos(yaw), -math.sin(yaw), 0, at[0]), (math.sin(yaw), math.cos(yaw), 0, at[1]))
        if (
            score > 0
            and len(poses) < _CANDIDATES
            and all(math.dist(at, other[:2, 3]) > 3 * cell_m or other[:2, 0] @ pose[:2, 0] < 0.98 for other in poses)
        ):
            poses.append(pose)
    return poses, cell_m


class _Floors:
    """The map's level surfaces, looked up from above."""

    def __init__(self, reference: ReferenceMap, near: Array) -> None:
        from scipy.spatial import cKDTree

        level = near & (np.abs(reference.normals[:, 2]) > _LEVEL)
        points = reference.positions[level if level.sum() > 10 else near]
        self._points = points[np.unique(cell_keys(points - points[0], 0.7), return_index=True)[1]]
        self._tree = cKDTree(self._points[:, :2], balanced_tree=False, compact_nodes=False)

    def lifted(self, pose: Array, points: Array, normals: Array) -> Array:
        """`pose` at the height that lays most level surfels on the map's."""
        level = np.abs(normals[:, 2]) > _LEVEL
        points = transform_points(pose, points[level] if level.sum() > 10 else points)
        nearest = self._tree.query(points[:, :2], k=min(8, len(self._points)))[1].reshape(len(points), -1)
        rises = self._points[nearest, 2] - points[:, 2:]
        tried = rises.ravel()[:: rises.size // 100 + 1]
        pose[2, 3] = tried[(np.abs(rises - tried[:, None, None]) < 0.25).any(axis=2).sum(axis=1).argmax()]
        return pose


def _refined(reference: ReferenceMap, pose: Array, points: Array, cell_m: float) -> Work[Array]:
    """Point-to-plane ICP, with a gate that narrows from a cell's size."""
    damping = np.diag([1.0, 1.0, 1.0, 2500.0, 2500.0, 100.0])  # Both maps are level to about a degree.
    for sigma_m in np.geomspace(max(0.7 * cell_m, 0.15), 0.03, 9):
        moved = transform_points(pose, points)
        information, gradient, _ = rigid_system(moved, reference.associate(moved, sigma_m), pose[:3, 3], sigma_m)
        pose = stepped(pose, -np.linalg.solve(information + damping, gradient), pose[:3, 3])
        yield 0.5
    return pose


def _fitting_share(reference: ReferenceMap, pose: Array, points: Array, normals: Array) -> float:
    """Of upright surfels, the share that lie on a parallel one of the map's.

    It is 0 if they could slide, or are tilted.
    """
    moved = transform_points(pose, points)
    planes = reference.associate(moved, 0.0)
    theirs = planes[:, NORMAL : NORMAL + 3]  # zero where there is no plane
    is_near = np.abs((theirs * moved).sum(axis=1) + planes[:, MU]) < _FITS_M
    is_parallel = np.abs(np.einsum("ij,nj,ni->n", pose[:3, :3], normals, theirs)) > _PARALLEL
    fitting = theirs[is_near & is_parallel, :2]
    weakest, strongest = np.linalg.eigvalsh(fitting.T @ fitting)
    return len(fitting) / len(points) if weakest > _LEAST_CROSS_SHARE * strongest and pose[2, 2] > 0.99 else 0.0
