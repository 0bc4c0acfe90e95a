"""Where a small, level map may lie in another.

Both have z up, so the unknowns are x, y, heading and height. The upright surfaces, seen from above, are correlated at
every heading by FFT. The best few places get a height by vote, and are roughly aligned. See docs/loops.md.
"""

import math
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array, Pose, Surfels
from ..common.geometry import cell_keys, identity, transform_points
from ..common.work import Work
from .matching import COARSE_SAMPLE, aligned, balanced, narrowing, rough_overlap
from .reference_map import ReferenceMap, kd_tree

_UPRIGHT, _LEVEL = 0.5, 0.85  # bounds on the normal's z
_FARTHEST_M = 70.0
_CELLS_PER_RADIUS = 28
_WIDEST_IMAGE = 640
_FEWEST_UPRIGHT = 60
_LEAST_OVERLAP, _RIVAL_OVERLAP, _SAME_PLACE_M = 0.2, 0.7, 0.5  # The second is a share of the best place's.
_CELLS_PER_SCAN, _SURFELS_PER_SCAN = 40_000, 10_000  # that can be worked through in the time of one scan


class Guess(NamedTuple):
    """The search keeps within this distance and heading of a pose."""

    T_old_new: Pose
    radius_m: float
    yaw_rad: float
    yaws_rad: Array | None = None  # If they are given, only these headings are tried.


def search(old: ReferenceMap, new: Surfels, guess: Guess | None, count: int) -> Work[list[Pose]]:
    """T_old_new of the place that fits best, and of each other that fits nearly as well. It tries `count` places.

    `new` must be in random order, and lie about its frame's origin.
    """
    new = new[np.abs(new["position"]).max(axis=1) < _FARTHEST_M]
    walls, sample = new[np.abs(new["normal"][:, 2]) < _UPRIGHT], balanced(new, COARSE_SAMPLE)
    if len(walls) < _FEWEST_UPRIGHT:
        return []
    radius_m = max(float(np.percentile(np.hypot(*walls["position"][:, :2].T), 90)), 6.0)
    near = old.surfels
    if guess is not None:
        near = near[np.abs(old.positions - guess.T_old_new[:3, 3])[:, :2].max(axis=1) < guess.radius_m + 2 * radius_m]
    yield (len(new) + len(old.positions)) / _SURFELS_PER_SCAN
    places, cell_m = yield from _places(near, walls, radius_m, guess, count)
    if not places:
        return []

    floors, found = _Floors(near), []
    yield len(near) / _SURFELS_PER_SCAN
    for place in places:
        pose = yield from aligned(old, sample, floors.lifted(place, sample), narrowing(max(0.7 * cell_m, 0.15)))
        found.append((rough_overlap(old, sample, pose) * (pose[2, 2] > 0.99), pose))
        yield 2.0
    found.sort(key=lambda each: -each[0])
    poses: list[Pose] = []
    for overlap, pose in found:
        apart_m = (np.linalg.norm(transform_points(pose - other, sample["position"]), axis=1).mean() for other in poses)
        if (
            overlap >= max(_LEAST_OVERLAP, _RIVAL_OVERLAP * found[0][0])
            and min(apart_m, default=math.inf) > _SAME_PLACE_M
        ):
            poses.append(pose)
    return poses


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
    old: Surfels, walls: Surfels, radius_m: float, guess: Guess | None, count: int
) -> Work[tuple[list[Pose], float]]:
    """The best few distinct poses of the walls at height 0, and the size of the cells that they were found on."""
    from scipy import fft  # Like the k-d tree, it is slow to import.

    old, points, normals = old[np.abs(old["normal"][:, 2]) < _UPRIGHT], walls["position"], walls["normal"].astype(float)
    if len(old) < _FEWEST_UPRIGHT:
        return [], 0.0
    xy = old["position"][:, :2]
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
    spectrum = fft.fft2(_image(xy - low, _bearings(old["normal"]), cell_m, shape)) * blur

    yaws = np.linspace(-np.pi, np.pi, round(2 * np.pi * radius_m / (1.5 * cell_m)), endpoint=False)
    barred = np.zeros(shape, np.float32)
    if guess is not None:
        heading, (x, y) = math.atan2(guess.T_old_new[1, 0], guess.T_old_new[0, 0]), guess.T_old_new[:2, 3] - low
        yaws = yaws + heading if guess.yaws_rad is None else guess.yaws_rad
        yaws = yaws[np.cos(yaws - heading) >= math.cos(min(guess.yaw_rad, math.pi))]
        away_m = np.hypot(np.arange(shape[0])[:, None] * cell_m - x, np.arange(shape[1]) * cell_m - y)
        barred[away_m > guess.radius_m + cell_m] = np.inf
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

    poses: list[Pose] = []
    for score, yaw, at in sorted(peaks, key=lambda peak: -peak[0]):
        pose = identity()
        pose[:2] = ((math.cos(yaw), -math.sin(yaw), 0, at[0]), (math.sin(yaw), math.cos(yaw), 0, at[1]))
        if (
            score > 0
            and len(poses) < count
            and all(math.dist(at, other[:2, 3]) > 3 * cell_m or other[:2, 0] @ pose[:2, 0] < 0.98 for other in poses)
        ):
            poses.append(pose)
    return poses, cell_m


class _Floors:
    """The map's level surfaces, looked up from above."""

    def __init__(self, surfels: Surfels) -> None:
        points = _level_points(surfels)
        self._points = points[np.unique(cell_keys(points - points[0], 0.7), return_index=True)[1]]
        self._tree = kd_tree(self._points[:, :2])

    def lifted(self, pose: Pose, surfels: Surfels) -> Pose:
        """`pose` at the height that lays most level surfels on the map's."""
        points = transform_points(pose, _level_points(surfels))
        nearest = self._tree.query(points[:, :2], k=min(8, len(self._points)))[1].reshape(len(points), -1)
        rises = self._points[nearest, 2] - points[:, 2:]
        tried = rises.ravel()[:: rises.size // 100 + 1]
        pose[2, 3] = tried[(np.abs(rises - tried[:, None, None]) < 0.25).any(axis=2).sum(axis=1).argmax()]
        return pose


def _level_points(surfels: Surfels) -> Array:
    """Or all, if there are hardly any."""
    is_level = np.abs(surfels["normal"][:, 2]) > _LEVEL
    return (surfels[is_level] if is_level.sum() > 10 else surfels)["position"]
