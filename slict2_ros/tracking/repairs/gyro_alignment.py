"""The gyro disagrees with the lidar's turns: its unit, the extrinsic's rotation or the time offset is far off.

The three are searched together, since none can be checked while another is wrong.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...common.arrays import Array
from ...common.geometry import angle_of, rounded, to_seven
from ...common.work import Work
from ...sensors.imu_readings import GYRO_SCALES
from ..calibration import Calibration
from .kind import Change, Evidence, Trigger
from .lidar_rates import lidar_rates

LEAST_GAIN = 1.08
_SHIFTS_S = np.arange(-600, 601) * 0.002
_NOISE_RAD_S = 0.015  # of the lidar's rates, with an ordinary gyro bias
_MOST_MISMATCH = 0.4
_CLEARLY_BETTER, _AS_GOOD = 0.6, 1.3  # ratios of mismatch
_MOST_CANDIDATES = 4
_RATES_PER_SCAN = 20_000  # that can be compared in the time of one scan
QUARTER_TURNS = sorted(
    (turn for order in itertools.permutations(range(3)) for signs in itertools.product((1, -1), repeat=3)
     if np.linalg.det(turn := np.eye(3)[list(order)] * signs) > 0),
    key=lambda turn: -turn.trace(),
)  # fmt: skip


class _Alignment(NamedTuple):
    mismatch: float  # the share of the lidar's turning that the gyro leaves unexplained
    gyro_unit: str
    turn: Array  # (3, 3), applied to R_imu_lidar from the left
    time_offset_s: float


def is_suspected(evidence: Evidence) -> bool:
    """Also as a routine, if the time offset is fixed or rests on guessed point times.

    It may then be wrong unnoticed.
    """
    if evidence.trigger is Trigger.ROUTINE:
        return evidence.times_are_guessed or f"{evidence.lidar_name}_time_offset_s" in evidence.set_by_user
    return evidence.trigger is Trigger.POOR_FIT


def candidates(evidence: Evidence) -> Work[list[Calibration]]:
    """All that fit about as well as the best.

    Turning about one axis alone leaves several, which a replay tells apart.
    """
    old, lidar = evidence.calibration, evidence.lidar
    alignments = yield from _alignments(evidence)
    least = min((each.mismatch for each in alignments), default=0.0)
    present = (old.units.gyro, 3, old.time_offsets_s[lidar])  # No turn at all has the trace 3.
    good = [
        each
        for each in alignments
        if each.mismatch <= _AS_GOOD * least and (each.gyro_unit, each.turn.trace(), each.time_offset_s) != present
    ]
    return [_applied(each, old, lidar) for each in good[:_MOST_CANDIDATES]]


def changes(evidence: Evidence, chosen: Calibration) -> Iterator[Change]:
    old, lidar, name = evidence.calibration, evidence.lidar, evidence.lidar_name
    if chosen.units.gyro != old.units.gyro:
        yield Change("gyro_unit", chosen.units.gyro, "gyro_unit", {"unit": chosen.units.gyro})
    degrees = math.degrees(angle_of(chosen.extrinsics[lidar, :3, :3] @ old.extrinsics[lidar, :3, :3].T))
    if degrees > 0.01:
        seven = rounded(to_seven(chosen.extrinsics[lidar]))
        yield Change(
            f"{name}_extrinsic", seven, "extrinsic_turned", {"lidar": name, "degrees": degrees, "value": seven}
        )
    if shift_s := chosen.time_offsets_s[lidar] - old.time_offsets_s[lidar]:
        # Its finding comes later, once the estimator has refined it.
        yield Change(f"{name}_time_offset_s", f"a value {shift_s:+.3f} s from it")


def _applied(alignment: _Alignment, old: Calibration, lidar: int) -> Calibration:
    adjusted = old.adjusted(lidar, alignment.turn, alignment.time_offset_s)
    return replace(adjusted, units=old.units._replace(gyro=alignment.gyro_unit))


def _alignments(evidence: Evidence) -> Work[list[_Alignment]]:
    """For each unit and turn that explains the lidar's rates at some time offset."""
    from_s, to_s, rates = yield from lidar_rates(evidence)
    if len(rates) < 3:
        return []
    calibration = evidence.calibration
    shifts_s = np.append(_SHIFTS_S, calibration.time_offsets_s[evidence.lidar])  # The present offset is the last.
    samples = evidence.history.imu.between(from_s[0] + shifts_s[0], to_s[-1] + shifts_s[-1])
    pieces = []
    for some_s in np.array_split(shifts_s, len(rates) // 8 + 1):
        pieces.append(_mean_gyro(samples, from_s, to_s, some_s))
        yield 3.0
    gyro, covered = map(np.concatenate, zip(*pieces, strict=True))
    rates = rates @ calibration.extrinsics[evidence.lidar, :3, :3].T
    sizes, gyro_sizes = np.linalg.norm(rates, axis=1), np.linalg.norm(gyro, axis=2)
    turning, is_covered = np.hypot(sizes, _NOISE_RAD_S) @ covered.T, covered @ sizes > 0.5 * sizes.sum()
    # Axes that are mixed up are far more common than a free rotation, so that one must be clearly better.
    turns = [*((turn, 1.0) for turn in QUARTER_TURNS), (_free_turn(gyro * covered[..., None], rates), _CLEARLY_BETTER)]
    yield 6.0

    def mismatches_of(errors: Array, at: Array) -> Array:
        # With the noise counted on both sides, a rig at rest has a mismatch of 1 under every alignment.
        mismatches = np.full(len(shifts_s), np.inf)
        mismatches[at] = (np.hypot(errors, _NOISE_RAD_S) * covered[at]).sum(axis=1) / (turning[at] + 1e-9)
        return mismatches

    alignments = []
    for unit, scale in GYRO_SCALES.items():
        # No turn changes a rate's size, so the sizes alone rule out most shifts, and usually one unit.
        by_size = mismatches_of(scale * gyro_sizes[is_covered] - sizes, is_covered)
        possible = by_size < _AS_GOOD * _MOST_MISMATCH
        for turn, handicap in turns if possible.any() else []:
            mismatches = mismatches_of(np.linalg.norm(scale * gyro[possible] - rates @ turn.T, axis=2), possible)
            best = int(mismatches.argmin()) if mismatches.min() < mismatches[-1] / _AS_GOOD else -1
            if mismatches[best] < _MOST_MISMATCH:
                alignments.append(_Alignment(mismatches[best] / handicap, unit, turn, float(shifts_s[best])))
            yield 0.1 + possible.sum() * len(rates) / _RATES_PER_SCAN
    return alignments


def _mean_gyro(samples: Array, from_s: Array, to_s: Array, shifts_s: Array) -> tuple[Array, Array]:
    """For each shift and interval: the gyro's mean (shifts, intervals, 3), and whether the samples cover it."""
    times_s = samples[:, 0]
    angles = np.cumsum(
        np.diff(times_s, prepend=times_s[0])[:, None] * (samples[:, 1:4] + np.roll(samples[:, 1:4], 1, axis=0)) / 2,
        axis=0,
    )
    starts_s, ends_s = from_s + shifts_s[:, None], to_s + shifts_s[:, None]
    turns = np.stack(
        [np.interp(ends_s, times_s, angle) - np.interp(starts_s, times_s, angle) for angle in angles.T], axis=2
    )
    return turns / (to_s - from_s)[:, None], (starts_s >= times_s[0]) & (ends_s <= times_s[-1])


def _free_turn(gyro: Array, rates: Array) -> Array:
    """The rotation that best aligns the rates with the gyro's (Kabsch), at the shift where they align best."""
    left, strengths, right = np.linalg.svd(np.einsum("sni,nj->sij", gyro, rates))
    signs = np.ones_like(strengths)
    signs[:, 2] = np.linalg.det(left @ right)
    best = ((strengths * signs).sum(axis=1) / (np.linalg.norm(gyro, axis=(1, 2)) + 1e-9)).argmax()
    turn: Array = left[best] * signs[best] @ right[best]
    return turn
