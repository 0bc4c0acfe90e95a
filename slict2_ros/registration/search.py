"""Where a small, level map may lie in another.

Once the other's vertical is given, the unknowns are x, y, heading and height. The upright surfaces, seen from above, are
correlated at every heading by FFT. The best few places get their heights by vote, and are roughly aligned. See
docs/loops.md.
"""

import math
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array, Pose, Surfels
from ..common.geometry import Z, cell_keys, flat_pose, heading_of, inverse, levelling, shift_by, transform_points
from ..common.work import Work
from ..core.maps.interface import transform_surfels
from .matching import COARSE_SAMPLE, aligned, balanced, narrowing, rough_overlap
from .reference_map import ReferenceMap

_UPRIGHT = 0.5  # a bound on the normal's z
_FARTHEST_M = 70.0
_CELLS_PER_RADIUS = 28
_WIDEST_IMAGE = 640
_FEWEST_UPRIGHT = 60
_LEAST_OVERLAP, _RIVAL_OVERLAP, _SAME_PLACE_M = 0.2, 0.7, 0.5  # The second is a share of the best place's.
_COLUMN_M, _LAYER_M, _LAYERS_APART, _MOST_LAYERS = 0.7, 0.15, 6, 8192
_MOST_STOREYS, _RIVAL_VOTES = 30, 0.65
_CELLS_PER_SCAN, _SURFELS_PER_SCAN = 40_000, 10_000  # that can be worked through in the time of one scan


class Guess(NamedTuple):
    """The search keeps within this distance and heading of a pose."""

    T_old_new: Pose
    radius_m: float
    yaw_rad: float
    yaws_rad: Array | None = None  # If they are given, only these headings are tried.


def search(
    old: ReferenceMap, new: Surfels, guess: Guess | None, count: int, up_old: Array = Z
) -> Work[list[tuple[float, Pose]]]:
    """The overlap and T_old_new of the place that fits best, and of each other that fits nearly as well.

    It tries `count` places, each on every storey that it may be on. `new` must be in random order, and lie about its
    frame's origin.
    """
    new = new[np.abs(new["position"]).max(axis=1) < _FARTHEST_M]
    walls, sample = new[np.abs(new["normal"][:, 2]) < _UPRIGHT], balanced(new, COARSE_SAMPLE)
    if len(walls) < _FEWEST_UPRIGHT:
        return []
    radius_m = max(float(np.percentile(np.hypot(*walls["position"][:, :2].T), 90)), 6.0)
    T_level_old = levelling(up_old)
    near = old.surfels if up_old[2] == 1 else transform_surfels(T_level_old, old.surfels)
    if guess is not None:
        guess = guess._replace(T_old_new=T_level_old @ guess.T_old_new)
        near = _within(near, guess.T_old_new, guess.radius_m + 2 * radius_m)
    yield (len(new) + len(old.positions)) / _SURFELS_PER_SCAN
    places, cell_m = yield from _places(near, walls, radius_m, guess, count)

    found = []
    for place in (yield from _on_storeys(near, sample, places, radius_m, max(cell_m, old.spacing_m))):
        pose = yield from aligned(old, sample, inverse(T_level_old) @ place, narrowing(max(0.7 * cell_m, 0.15)))
        found.append((rough_overlap(old, sample, pose) * (up_old @ pose[:3, 2] > 0.99), pose))
        yield 2.0
    found.sort(key=lambda each: -each[0])
    kept: list[tuple[float, Pose]] = []
    for overlap, pose in found:
        apart_m = (
            np.linalg.norm(transform_points(pose - other, sample["position"]), axis=1).mean() for _, other in kept
        )
        if (
            overlap >= max(_LEAST_OVERLAP, _RIVAL_OVERLAP * found[0][0])
            and min(apart_m, default=math.inf) > _SAME_PLACE_M
        ):
            kept.append((overlap, pose))
    return kept


def _within(surfels: Surfels, pose: Pose, reach_m: float) -> Surfels:
    """Seen from above."""
    x, y, _ = surfels["position"].T
    return surfels[(np.abs(x - pose[0, 3]) < reach_m) & (np.abs(y - pose[1, 3]) < reach_m)]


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
        heading, (x, y) = heading_of(guess.T_old_new), guess.T_old_new[:2, 3] - low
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
        pose = flat_pose(at[0], at[1], yaw)
        if (
            score > 0
            and len(poses) < count
            and all(math.dist(at, other[:2, 3]) > 3 * cell_m or other[:2, 0] @ pose[:2, 0] < 0.98 for other in poses)
        ):
            poses.append(pose)
    return poses, cell_m


def _on_storeys(old: Surfels, new: Surfels, places: list[Pose], radius_m: float, cell_m: float) -> Work[list[Pose]]:
    """Each place at its best height, and at any other that does nearly as well as the best of all."""
    poses, others, most = [], [], 0.0
    for place in places:
        near = _within(old, place, 1.5 * radius_m)
        heights = _heights(near, transform_surfels(place, new), max(2 * cell_m, _COLUMN_M))
        lifted = [(votes, shift_by(height_m * Z) @ place) for votes, height_m in heights]
        poses += [pose for _, pose in lifted[:1]]
        others += lifted[1:]
        most = max(most, lifted[0][0] if lifted else 0.0)
        yield 1.0 + len(near) / _SURFELS_PER_SCAN
    others.sort(key=lambda each: -each[0])
    return poses + [pose for votes, pose in others[:_MOST_STOREYS] if votes >= _RIVAL_VOTES * most]


def _heights(old: Surfels, new: Surfels, column_m: float) -> list[tuple[float, float]]:
    """Votes and heights, best first. Each new surfel votes for every lift that lays it on a like one above or below it."""

    def columns(surfels: Surfels) -> Array:
        return cell_keys(surfels["position"][:, :2], column_m) + (np.abs(surfels["normal"][:, 2]) > _UPRIGHT)

    if not len(old):
        return []
    # The keys have their low bits free, and those take the layer. So each column's layers come out in one run.
    lowest_m = old["position"][:, 2].min()
    layers = np.minimum((old["position"][:, 2] - lowest_m) // _LAYER_M, _MOST_LAYERS - 1).astype(np.int64)
    keys = np.unique(columns(old) + 2 * layers)
    own = columns(new)
    firsts, stops = keys.searchsorted(own & ~1), keys.searchsorted((own & ~1) + 2 * _MOST_LAYERS)
    voters = np.repeat(np.arange(len(new)), stops - firsts)
    ahead = keys[np.arange(len(voters)) + (stops - (stops - firsts).cumsum())[voters]] - own[voters]
    voters, ahead = voters[ahead % 2 == 0], ahead[ahead % 2 == 0]
    lifts = np.rint(ahead // 2 + 0.5 - new["position"][voters, 2] / _LAYER_M).astype(int)
    if not len(lifts):
        return []
    ballots = np.zeros((len(new), np.ptp(lifts) + 3), bool)
    ballots[voters, lifts - lifts.min() + 1] = True
    # A neighbouring layer counts for half, since a surface may lie on the border between two.
    votes = ballots[:, 1:-1].sum(axis=0) + (ballots[:, :-2] | ballots[:, 1:-1] | ballots[:, 2:]).sum(axis=0)
    heights: list[tuple[float, float]] = []
    while len(heights) < _MOST_STOREYS and votes[best := int(votes.argmax())]:
        heights.append((float(votes[best]), lowest_m + (best + lifts.min()) * _LAYER_M))
        votes[max(best - _LAYERS_APART, 0) : best + _LAYERS_APART + 1] = 0
    return heights
