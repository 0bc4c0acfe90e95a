"""Each ring of a spinning lidar has a lasting error of elevation and of range. They are learnt, and taken out.

The map is the work of many rings, so a ring's residuals against it show how that ring differs from the others. Rings are
told apart by their elevations, since not every driver numbers them. See "Rings" in docs/mathematics.md.
"""

import math
from typing import NamedTuple

import numpy as np

from ...common.arrays import Array, Vector
from ..inputs.cloud import Cloud
from ..inputs.settings import Settings
from ..kernels import so3
from ..kernels.jit import kernel, ordered_kernel
from ..kernels.rows import row_of
from ..maps.planes import CROWDING, NORMAL, POINT, RAY, VARIANCE, residual_of, robust_weight
from .elevation import Elevation, residual_jacobian
from .fine_elevation import FineElevation

_BINS = 1024  # of the elevation's sine, so 0.11 degrees each at the horizon
# A bin's sums: its points, and the normal equations H e = g for its errors e of elevation (rad) and range (m).
_COUNT, _H, _G, _SUMS_COLUMNS = 0, 1, 4, 6
_SIGMAS, _MOST_SIGMAS = np.array([math.radians(0.03), 0.01]), 4.0
_STRIDE = 3  # One point in this many is enough. A prime does not fall in step with the rings.
_INDEPENDENT_SHARE = 0.15  # of those. The rest repeat the errors of the same surfels and poses.
_KEYFRAMES_PER_FIT, _KEPT_PER_FIT = 10, 0.8  # Old residuals are forgotten, because the map then had the errors too.
_FEWEST_RINGS = 8
_PAUSE = 100  # keyframes
_SMOOTH_DEGREE = 2


class Applied(NamedTuple):
    """How one cloud was corrected."""

    measured: Array  # its points before that
    corrections: Array  # (bins, 2): each ring's own, of elevation (rad) and range (m)
    common_rad: float  # that of elevation which all rings share


class Rings:
    """Of one lidar. One whose pattern has no distinct rings gets only the correction that all its beams share."""

    def __init__(self, settings: Settings) -> None:
        self._coarse, self._fine, self._common_rad = Elevation(settings), FineElevation(), 0.0
        self._sums, self._keyframes = np.zeros((_BINS, _SUMS_COLUMNS)), 0
        self._own = np.zeros((_BINS, 2), np.float32)
        self._are_found: bool | None = None  # by the last fit; None before the first

    @property
    def _is_ringless(self) -> bool:
        return self._are_found is False

    def correct(self, cloud: Cloud) -> tuple[Cloud, Applied]:
        applied = Applied(cloud.points, self._own, self._common_rad)
        is_needed = self._are_found or applied.common_rad
        return cloud.with_points(corrected_points(*applied)) if is_needed else cloud, applied

    def learn(self, applied: Applied, deskewed: Array, planes: Array, lidar_z: Vector) -> None:
        """From a corrected cloud at its final pose, before it joins the map. `lidar_z` is that axis in the world."""
        stage = self._coarse.is_suspected + bool(self._coarse.correction_rad)
        self._coarse.learn(deskewed, planes, lidar_z, applied.common_rad)
        if self._coarse.is_suspected + bool(self._coarse.correction_rad) > stage:
            # Until the rig has left the bent map, the rings that see the ground would learn the bend as their own.
            # That would also hide it from the fits that are still needed to be sure of it.
            self._own, self._sums, self._keyframes = np.zeros_like(self._own), np.zeros_like(self._sums), -_PAUSE
        self._keyframes += 1
        if self._is_ringless and self._coarse.looks_far_ahead:
            self._fine.learn(deskewed, planes, lidar_z, applied.common_rad)
        if self._keyframes > 0:
            self._learn_own(applied, deskewed, planes, lidar_z)
        self._common_rad = self._coarse.correction_rad or self._fine.correction_rad * self._is_ringless

    def _learn_own(self, applied: Applied, deskewed: Array, planes: Array, lidar_z: Vector) -> None:
        _add_residuals(applied.measured, applied.corrections, deskewed, planes, lidar_z, self._sums)
        if self._keyframes % _KEYFRAMES_PER_FIT == 0:
            self._own = _fitted(self._sums)
            self._are_found = bool(self._own.any())
            self._sums *= _KEPT_PER_FIT
            if not self._are_found:  # Another look is unlikely to find any, and takes time.
                self._keyframes = -_PAUSE


def raised(cloud: Cloud, elevation_rad: float) -> Cloud:
    """With the correction that all beams share, and no other."""
    none = np.zeros((_BINS, 2), np.float32)
    return cloud.with_points(corrected_points(cloud.points, none, elevation_rad)) if elevation_rad else cloud


def _fitted(sums: Array) -> Array:
    """(bins, 2): each ring's errors, in each of its bins."""
    corrections, bins = np.zeros((_BINS, 2), np.float32), _bins_on_rings(sums[:, _COUNT])
    starts_ring = np.diff(bins, prepend=-2) > 1
    if starts_ring.sum() < _FEWEST_RINGS:
        return corrections
    rings = np.add.reduceat(sums[bins], np.flatnonzero(starts_ring))
    information = rings[:, [_H, _H + 1, _H + 1, _H + 2]].reshape(-1, 2, 2) + np.diag(_SIGMAS**-2)
    errors = np.linalg.solve(information, rings[:, _G:, None])[..., 0]
    # Errors that change smoothly from ring to ring only stretch or bend the map, so nothing would hold their estimates.
    smooth = np.vander(bins[starts_ring] / _BINS - 0.5, _SMOOTH_DEGREE + 1)
    errors -= smooth @ np.linalg.solve(smooth.T @ smooth, smooth.T @ errors)
    corrections[bins] = errors.clip(-_MOST_SIGMAS * _SIGMAS, _MOST_SIGMAS * _SIGMAS)[starts_ring.cumsum() - 1]
    return corrections


def _bins_on_rings(counts: Array) -> Array:
    """The well-filled bins, if they take up less than half of the view, and otherwise none."""
    seen = np.flatnonzero(counts)
    span = seen[-1] - seen[0] + 1 if len(seen) else 1
    filled = np.flatnonzero(counts > 0.25 * counts.sum() / span)
    return filled if len(filled) and 2 * len(filled) < filled[-1] - filled[0] else filled[:0]


@kernel
def _locate(point: Array) -> tuple[float, float, int]:
    """Its range, its elevation's sine, and its bin."""
    range_m = math.sqrt(point[0] * point[0] + point[1] * point[1] + point[2] * point[2] + np.float32(1e-12))
    sine = point[2] / range_m
    return range_m, sine, min(max(int((sine + 1) * (_BINS / 2)), 0), _BINS - 1)


def corrected_points(measured: Array, corrections: Array, common_rad: float) -> Array:
    points = np.empty_like(measured)
    _correct(measured, corrections, float(common_rad), points)
    return points


@ordered_kernel
def _correct(measured: Array, corrections: Array, common_rad: float, points: Array) -> None:
    for i in range(len(points)):
        range_m, sine, k = _locate(measured[i])
        lift = corrections[k, 0] + np.float32(common_rad)
        gain = np.float32(1) + corrections[k, 1] / range_m - lift * sine
        points[i, 2] = lift * range_m  # Stored first, so that this is the product that gets rounded.
        points[i, 0], points[i, 1] = gain * measured[i, 0], gain * measured[i, 1]
        points[i, 2], points[i, 3] = points[i, 2] + gain * measured[i, 2], measured[i, 3]


@kernel
def _add_residuals(
    measured: Array, corrections: Array, deskewed: Array, planes: Array, lidar_z: Vector, sums: Array
) -> None:
    for i in range(0, len(measured), _STRIDE):
        own_bin = _locate(row_of(measured, measured.shape[1], i))[2]
        own, applied = row_of(sums, sums.shape[1], own_bin), row_of(corrections, corrections.shape[1], own_bin)
        point, plane = row_of(deskewed, deskewed.shape[1], i), row_of(planes, planes.shape[1], i)
        variance = plane[VARIANCE]
        own[_COUNT] += 1
        if variance > 0:
            normal = so3.vector_at(plane, NORMAL)
            residual = residual_of(plane, so3.vector_at(point, POINT))
            weight = _INDEPENDENT_SHARE * robust_weight(residual**2, variance) / (variance + plane[CROWDING])
            a, b = residual_jacobian(normal, so3.vector_at(point, RAY), lidar_z)
            wanted = a * applied[0] + b * applied[1] - residual  # the shift that would put the raw point on its plane
            terms = (a * a, a * b, b * b, a * wanted, b * wanted)
            for k in range(len(terms)):
                own[_H + k] += weight * terms[k]
