"""Returns from dust, fog or spray.

Along a scan line a surface's ranges change smoothly. A return from the air is a *spike*: no neighbour is on one surface
with it, and some neighbour sees past it. Leaves and thin poles make a few spikes too, so points are dropped only in
sectors that have many. See "Haze" in docs/mathematics.md.
"""

import math

import numpy as np

from ...common.arrays import Array
from ..kernels.jit import kernel
from ..kernels.rows import fill, row_of
from ..kernels.stack import scratch

_FARTHEST_M = 20.0  # The air's echo is weak, and foliage farther away looks like it.
_BANDS, _COLUMNS = 320, 32  # of the elevation's sine and of azimuth. The points of one cell lie on a scan line.
_SECTORS, _SHELLS = 8, 28  # The last shell holds all that is too far.
_NEIGHBOURS = 3  # to each side
_NOISE_M, _NOISE_SHARE = 0.04, 0.01  # how far two ranges on one surface may differ
_PAST_TOLERANCES = 3.0
_HAZY_SHARE, _FILLED_SHARE = 0.25, 0.35  # of spikes, in a sector and in a shell of it
_SOLID_PARTNERS = 4
_GLANCE_RUN, _GLANCE_EVERY = 192, 4000
_FEW = 30  # added to a sector's count, so that a handful of points proves nothing
# What is found of each point: its sector and shell, how many neighbours it has, how many are on one surface with it,
# whether one sees past it, and the point before it in its cell.
_PLACE, _COMPARED, _PARTNERS, _SEEN_PAST, _EARLIER = range(5)
_NO_VERDICTS = np.zeros(0, np.bool_)


def seems_hazy(points: Array) -> bool:
    """A quick look at short runs of the points that `in_the_air` would be given."""
    return _look(points, _GLANCE_RUN, _GLANCE_EVERY, 0.7 * _HAZY_SHARE, _NO_VERDICTS)


def in_the_air(points: Array) -> Array:
    """(n,) bool, of valid (n, 3 or more) float32 points in the sensor's order and frame."""
    is_air = np.zeros(len(points), np.bool_)
    _look(np.ascontiguousarray(points), len(points), max(len(points), 1), _HAZY_SHARE, is_air)
    return is_air


def _look(points: Array, run: int, every: int, least_share: float, is_air: Array) -> bool:
    """At the first `run` of each `every` points. Returns whether any sector is hazy, and fills in `is_air`."""
    most = (len(points) // every + 1) * run
    return bool(_judge(points, run, every, least_share, np.zeros((most, 5), np.int32), np.empty((2, most)), is_air))


@kernel
def _judge(points: Array, run: int, every: int, least_share: float, found: Array, polar: Array, is_air: Array) -> bool:
    count = _compare(points, run, every, found, polar[0], polar[1])
    in_sector, in_shell = scratch((_SECTORS,), np.float64), scratch((_SECTORS * _SHELLS,), np.float64)
    fill(in_sector, -least_share * _FEW)
    fill(in_shell, 0.0)
    for i in range(count):  # Each gets its surplus of spikes.
        place, is_compared, is_spike = (
            found[i, _PLACE],
            found[i, _COMPARED] > 0,
            _is_spike(row_of(found, found.shape[1], i)),
        )
        in_sector[place // _SHELLS] += is_compared * (is_spike - least_share)
        in_shell[place] += is_compared * (is_spike - _FILLED_SHARE)
    for i in range(len(is_air)):
        sector, shell = found[i, _PLACE] // _SHELLS, found[i, _PLACE] % _SHELLS
        if in_sector[sector] > 0 and shell < _SHELLS - 1:
            # Little sees past a cloud's far side, so the shells just behind a filled one count as filled too.
            is_filled = False
            for nearer in range(max(shell - 2, 0), shell + 1):
                is_filled |= in_shell[sector * _SHELLS + nearer] > 1
            is_air[i] = (
                found[i, _PARTNERS] < _SOLID_PARTNERS if is_filled else _is_spike(row_of(found, found.shape[1], i))
            )
    is_hazy = False
    for surplus in in_sector:
        is_hazy |= surplus > 0
    return is_hazy


@kernel
def _is_spike(own: Array) -> bool:
    return bool(own[_SEEN_PAST] and own[_PARTNERS] == 0 and own[_PLACE] % _SHELLS < _SHELLS - 1)


@kernel
def _compare(points: Array, run: int, every: int, found: Array, ranges_m: Array, azimuths: Array) -> int:
    """Fills a row of `found`, which must be zeros, for each point that is looked at. Returns their count."""
    last_in_cell, i = scratch((_BANDS * _COLUMNS,), np.int32), 0
    fill(last_in_cell, -1)
    for first in range(0, len(points), every):
        for at in range(first, min(first + run, len(points))):
            point = row_of(points, points.shape[1], at)
            ranges_m[i], azimuths[i], cell, found[i, _PLACE] = _place_of(point)
            j = found[i, _EARLIER] = last_in_cell[cell]
            last_in_cell[cell], tolerance_m = i, _NOISE_M + _NOISE_SHARE * ranges_m[i]
            for nearness in range(_NEIGHBOURS):
                if j < 0:
                    break
                k, farther_m = found[j, _EARLIER], ranges_m[i] - ranges_m[j]
                is_partner = abs(farther_m) < tolerance_m
                if not is_partner and nearness == 0 and k >= 0:
                    is_partner = abs(ranges_m[i] - _carried_on(ranges_m, azimuths, i, j, k)) < tolerance_m
                for own, nearer_m in ((i, -farther_m), (np.int64(j), farther_m)):
                    found[own, _COMPARED] += 1
                    found[own, _PARTNERS] += is_partner
                    found[own, _SEEN_PAST] |= nearer_m > _PAST_TOLERANCES * tolerance_m
                j = k
            i += 1
    return i


@kernel
def _place_of(point: Array) -> tuple[float, float, int, int]:
    """Its range, its azimuth from 0 to 1, its cell, and its sector and shell. The azimuth is uneven, but quick."""
    x, y, z = point[0], point[1], point[2]
    range_m = math.sqrt(x * x + y * y + z * z)
    azimuth = 0.5 + math.copysign(1 - x / (abs(x) + abs(y) + 1e-9), y) / 4
    band = min(max(int((z / (range_m + 1e-9) + 1) * (_BANDS / 2) + 0.5), 0), _BANDS - 1)
    column = min(max(int(azimuth * _COLUMNS), 0), _COLUMNS - 1)
    shell = min(max(int(math.sqrt(range_m / _FARTHEST_M) * (_SHELLS - 1)), 0), _SHELLS - 1)
    return range_m, azimuth, band * _COLUMNS + column, column * _SECTORS // _COLUMNS * _SHELLS + shell


@kernel
def _carried_on(ranges_m: Array, azimuths: Array, i: int, j: int, k: int) -> float:
    """The range that point i has if it lies on the line through k and j, as on a wall that is seen at a slant."""
    beyond = (azimuths[i] - azimuths[j]) / (azimuths[j] - azimuths[k])
    return float(1 / (1 / ranges_m[j] + beyond * (1 / ranges_m[j] - 1 / ranges_m[k])))
