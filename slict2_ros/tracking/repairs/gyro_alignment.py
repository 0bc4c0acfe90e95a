"""The ways in which the gyro can be made to agree with the lidar's turns: by a unit, a scale, axes and a time offset."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from ...common.arrays import Array
from ...common.work import Work
from ...sensors.imu_readings import GYRO_SCALES
from ..doubt import SURE_SIGMAS
from .kind import Evidence
from .lidar_path import LidarPath, mean_readings

_SHIFTS_S = np.arange(-600, 601) * 0.002
_NOISE_RAD_S = 0.015  # of the lidar's rates, with an ordinary gyro bias
_MOST_MISMATCH = 0.4
_CLEARLY_BETTER, _AS_GOOD = 0.6, 1.3  # ratios of mismatch
_MOST_ALIGNMENTS = 12
_LEAST_SCALE_ERROR, _FAR_SCALE_ERROR = 0.04, 0.2  # as logarithms. Beyond the second, a search must know of it.
_WIDEST_FACTOR = 100.0
_NOISE_SHARE = 0.04  # of the rates
_RATES_PER_SCAN = 20_000  # that can be compared in the time of one scan
QUARTER_TURNS = sorted(
    (turn for order in itertools.permutations(range(3)) for signs in itertools.product((1, -1), repeat=3)
     if np.linalg.det(turn := np.eye(3)[list(order)] * signs) > 0),
    key=lambda turn: -turn.trace(),
)  # fmt: skip


class Alignment(NamedTuple):
    """gyro_factors * gyro = turn @ R_imu_lidar @ the lidar's rate"""

    mismatch: float  # the share of the lidar's turning that the gyro leaves unexplained
    gyro_unit: str
    gyro_factors: Array  # (3,), positive, on top of the unit and of the present scale
    turn: Array  # (3, 3). It is a mirror if some sign is wrong.
    time_offset_s: float
    handicap: float = 0.0  # from 0 for the best, to 1 for one that is only just as good
    is_blind: bool = False  # whether the rig has turned so little that this only says that nothing speaks against it

    def is_plain(self, evidence: Evidence) -> bool:
        """Whether it changes little but the time offset."""
        is_near = np.abs(np.log(self.gyro_factors)).max() < _FAR_SCALE_ERROR
        is_as_given = is_near and self.gyro_unit == evidence.calibration.units.gyro
        return bool(is_as_given and np.allclose(self.turn, np.eye(3)))


def alignments(path: LidarPath, evidence: Evidence) -> Work[list[Alignment]]:
    """All that fit about as well as the best, which comes first. Turning about one axis alone leaves several."""
    if "alignments" not in evidence.worked_out:
        found = yield from _search(path, evidence)
        least = min((each.mismatch for each in found), default=0.0)
        good = [
            each._replace(handicap=(each.mismatch / least - 1) / (_AS_GOOD - 1))
            for each in found
            if each.mismatch <= _AS_GOOD * least
        ]
        evidence.worked_out["alignments"] = sorted(good, key=lambda each: round(each.handicap, 1))[:_MOST_ALIGNMENTS]
    return list(evidence.worked_out["alignments"])


def _search(path: LidarPath, evidence: Evidence) -> Work[list[Alignment]]:
    """For each unit, scale and turn that explains the lidar's rates at some time offset."""
    from_s, to_s, rates = path.rates()
    if len(rates) < 3:
        return []
    calibration, may_flip = evidence.calibration, evidence.doubts_signs_and_scales
    shifts_s = np.append(_SHIFTS_S, calibration.time_offsets_s[evidence.lidar])  # The present offset is the last.
    samples = evidence.history.imu.between(from_s[0] + shifts_s[0], to_s[-1] + shifts_s[-1])
    readings, pieces = samples[:, 1:4] * calibration.units.gyro_scale, []
    for some_s in np.array_split(shifts_s[:, None], len(rates) // 8 + 1):
        pieces.append(mean_readings(samples[:, 0], readings, from_s + some_s, to_s + some_s))
        yield 3.0
    gyro = np.concatenate(pieces)
    covered = (from_s + shifts_s[:, None] >= samples[0, 0]) & (to_s + shifts_s[:, None] <= samples[-1, 0])
    R_imu_lidar = calibration.extrinsics[evidence.lidar, :3, :3]
    rates = rates @ R_imu_lidar.T
    sizes = np.linalg.norm(rates, axis=1)
    turning, is_covered = np.hypot(sizes, _NOISE_RAD_S) @ covered.T, covered @ sizes > 0.5 * sizes.sum()
    # Axes that are mixed up are far more common than a free rotation, so that one must be clearly better.
    turns = [(turn, 1.0) for turn in QUARTER_TURNS + (_flips(R_imu_lidar) if may_flip else [])]
    turns.append((_free_turn(gyro * covered[..., None], rates), _CLEARLY_BETTER))
    scalings = [(unit, np.ones(3)) for unit in GYRO_SCALES]
    if may_flip:
        scalings += _far_scalings(gyro[-1][covered[-1]], rates[covered[-1]], calibration.units.gyro)
    yield 6.0

    def mismatches_of(errors: Array, at: Array) -> Array:
        # With the noise counted on both sides, a rig at rest has a mismatch of 1 under every alignment.
        mismatches = np.full(len(shifts_s), np.inf)
        mismatches[at] = (np.hypot(errors, _NOISE_RAD_S) * covered[at]).sum(axis=1) / (turning[at] + 1e-9)
        return mismatches

    found = []
    for unit, factors in scalings:
        # No turn changes a rate's size, so the sizes alone rule out most shifts, and usually one unit.
        scaled = gyro * (GYRO_SCALES[unit] * factors)
        by_size = mismatches_of(np.linalg.norm(scaled[is_covered], axis=2) - sizes, is_covered)
        possible = by_size < min(_AS_GOOD * _MOST_MISMATCH, by_size.min() + _MOST_MISMATCH / 2)
        possible[-1] |= by_size[-1] < _AS_GOOD * _MOST_MISMATCH
        yield 1.0
        for turn, handicap in turns if possible.any() else []:
            turned = rates @ turn.T
            mismatches = mismatches_of(np.linalg.norm(scaled[possible] - turned, axis=2), possible)
            best = int(mismatches.argmin()) if mismatches.min() < mismatches[-1] / _AS_GOOD else -1
            if mismatches[best] < _MOST_MISMATCH:
                total = _scale_of(scaled[best][covered[best]] / factors, turned[covered[best]]) if may_flip else factors
                errors = np.linalg.norm(scaled[[best]] * (total / factors) - turned, axis=2)
                mismatch = mismatches_of(errors, np.array([best]))[best] / handicap
                found.append(Alignment(mismatch, unit, total, turn, float(shifts_s[best])))
            yield 0.1 + possible.sum() * len(rates) / _RATES_PER_SCAN
    found = [each for each in found if each.mismatch < _MOST_MISMATCH / _CLEARLY_BETTER]
    unit = calibration.units.gyro
    if not found and np.linalg.norm(GYRO_SCALES[unit] * gyro[-1] - rates, axis=1).mean() < 3 * _NOISE_RAD_S:
        return [Alignment(1.0, unit, np.ones(3), np.eye(3), float(shifts_s[-1]), is_blind=True)]
    return found


def _flips(R_imu_lidar: Array) -> list[Array]:
    """What a wrong sign of the gyro does to the rates, and what a mirrored cloud does if it is not a quarter turn."""
    by_mirrors = [R_imu_lidar * (2 * axis - 1) @ R_imu_lidar.T for axis in np.eye(3)]
    return [-turn for turn in QUARTER_TURNS] + [turn for turn in by_mirrors if np.abs(turn).max(axis=1).min() < 0.999]


def _far_scalings(gyro: Array, rates: Array, unit: str) -> list[tuple[str, Array]]:
    """Units and factors that the sizes of the rates suggest: for all axes, and for the one that is furthest off."""
    lidar_squares, gyro_squares = (
        np.square(each).sum(axis=0) + len(each) * _NOISE_RAD_S**2 + 1e-9 for each in (rates, gyro)
    )
    overall = math.sqrt(lidar_squares.sum() / gyro_squares.sum())
    nearest = min(GYRO_SCALES, key=lambda each: abs(math.log(overall / GYRO_SCALES[each])) - 1.5 * (each == unit))
    by_axis = np.sqrt(lidar_squares / gyro_squares) / GYRO_SCALES[nearest]
    furthest = np.where(np.arange(3) == np.abs(np.log(by_axis)).argmax(), by_axis, 1.0)
    return [
        (nearest, factors)
        for factors in (np.full(3, overall / GYRO_SCALES[nearest]), furthest)
        if _FAR_SCALE_ERROR < np.abs(np.log(factors)).max() < math.log(_WIDEST_FACTOR)
    ]


def _scale_of(gyro: Array, rates: Array) -> Array:
    """(3,): no factor, one for all axes, or one for a single axis, whichever the rates call for."""
    variance = _NOISE_RAD_S**2 + _NOISE_SHARE**2 * np.square(rates).sum(axis=1).mean()
    # Most of the means is taken out, since a bias would pass for a scale on a steady bend.
    gyro, rates = (each - 0.7 * each.mean(axis=0) for each in (gyro, rates))
    best, most_gain = np.ones(3), SURE_SIGMAS**2
    for axes in (np.ones(3), *np.eye(3)):
        power, pull = (axes * gyro**2).sum() + 1e-12, (axes * gyro * (rates - gyro)).sum()
        factor, gain = 1 + pull / power, pull**2 / power / variance
        if factor > 0 and _LEAST_SCALE_ERROR < abs(math.log(factor)) < math.log(_WIDEST_FACTOR) and gain > most_gain:
            best, most_gain = np.where(axes, float(f"{factor:.3g}"), 1.0), gain + SURE_SIGMAS
    return best


def _free_turn(gyro: Array, rates: Array) -> Array:
    """The rotation that best aligns the rates with the gyro's (Kabsch), at the shift where they align best."""
    left, strengths, right = np.linalg.svd(np.einsum("sni,nj->sij", gyro, rates))
    signs = np.ones_like(strengths)
    signs[:, 2] = np.linalg.det(left @ right)
    best = ((strengths * signs).sum(axis=1) / (np.linalg.norm(gyro, axis=(1, 2)) + 1e-9)).argmax()
    turn: Array = left[best] * signs[best] @ right[best]
    return turn
