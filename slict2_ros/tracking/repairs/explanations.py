"""The simplest faults that make the gyro and the accelerometer both agree with the lidar's own path.

Several may be exactly as good. A cloud that is mirrored in y turns as if it were mounted upside down, and then
accelerates as if all three of the accelerometer's signs were wrong. So each fault has a price, and the cheapest wins.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from ...common.arrays import Array
from ...common.geometry import angle_of
from ...common.work import Work
from ...parameters.scale import UNSCALED, known_unit_near, times
from ..calibration import Calibration
from .accel_fit import ALL_AXES, CLOUD, AccelFit, AccelSpans, accel_spans
from .gyro_alignment import Alignment
from .kind import Evidence
from .lidar_path import LidarPath
from .proof import contradicts

FAULT = 16.0  # as a chi-square: a fault must be worth four sigmas
# In faults. Axes that are mixed up are the most common, and what the user set is the least likely to be wrong.
_TURN, _MIRROR, _SIGN, _SCALE, _SET_BY_USER = 1.0, 1.05, 1.1, 1.2, 0.4
_SIGNS = np.array(list(itertools.product((1.0, -1.0), repeat=3)))
_MIRRORS = [np.ones(3), *(1 - 2 * np.eye(3))]
_NO_TURN_RAD = math.radians(5)
_MOST_FRAMES, _MOST_WITH_SCALES = 24, 3
_PRICE = attrgetter("price")
_LEAST_SCALE_ERROR, _MOST_SCALE_SIGMA = 0.06, 0.08  # as logarithms
_WIDEST_ACCEL_FACTOR = 5.0


class Explanation(NamedTuple):
    calibration: Calibration
    price: float  # of its faults and of the misfit that is left, as a chi-square
    may_flip: bool  # whether signs may be changed too
    spans: AccelSpans | None = None  # under its gyro, frame and signs. None if the path is too short.
    fit: AccelFit | None = None

    @property
    def misfit(self) -> float:
        return 0.0 if self.fit is None else self.fit.misfit

    def is_mirror_of(self, other: "Explanation", lidar: int) -> bool:
        return math.prod(self.calibration.cloud_scales[lidar]) * math.prod(other.calibration.cloud_scales[lidar]) < 0


def explanations(alignments: list[Alignment], path: LidarPath, evidence: Evidence) -> Work[list[Explanation]]:
    """The cheapest first. If none satisfies the accelerometer, the path may be at fault, and the gyro decides alone."""
    frames: list[Explanation] = []
    for alignment in alignments:
        frames += _frames(alignment, evidence)
        yield 2.5 if evidence.doubts_signs_and_scales else 0.5
    frames = sorted(_possible(frames, evidence), key=_PRICE)[:_MOST_FRAMES]
    if not evidence.doubts_signs_and_scales:
        return frames
    found: list[Explanation] = []
    for k, frame in enumerate(frames):
        mirror = np.sign(np.divide(frame.calibration.cloud_scales, evidence.calibration.cloud_scales))[evidence.lidar]
        spans = accel_spans(path.mirrored(mirror), evidence.history.imu, frame.calibration, evidence.lidar)
        frames[k] = frame._replace(spans=spans)
        found += _with_signs(frames[k], evidence)
        yield 1.5
    # A wrong scale spoils every fit, so the simplest faults are tried with one as well as the best.
    simplest = sorted(found, key=lambda each: each.price - each.misfit)
    bases = {id(each): each for ranked in (sorted(found, key=_PRICE), simplest) for each in ranked[:_MOST_WITH_SCALES]}
    for base in bases.values():
        found += _with_scales(base, evidence)
        yield 1.0
    sound = (each for each in _possible(found, evidence) if each.fit is not None and each.fit.is_sound)
    return sorted(sound, key=_PRICE) or frames


def _possible(found: list[Explanation], evidence: Evidence) -> list[Explanation]:
    return [each for each in found if not contradicts(evidence.proven_axes, evidence.calibration, each.calibration)]


def _frames(alignment: Alignment, evidence: Evidence) -> Iterator[Explanation]:
    """Each way to share the alignment's turn out among the gyro's signs, a mirrored cloud and the extrinsic."""
    old, lidar = evidence.calibration, evidence.lidar
    R_imu_lidar, given = old.extrinsics[lidar, :3, :3], old.given_extrinsics[lidar, :3, :3]
    may_flip = evidence.doubts_signs_and_scales and not alignment.is_blind
    for signs, mirror in itertools.product(_SIGNS, _MIRRORS) if may_flip else [(_SIGNS[0], _MIRRORS[0])]:
        # A rate is an axial vector, so a mirror keeps the one along its own axis and turns the other two.
        rotation = signs[:, None] * alignment.turn @ R_imu_lidar * (mirror * mirror.prod())
        if np.linalg.det(rotation) > 0:
            is_flipped = signs.min() < 0 or mirror.min() < 0
            near = (each for each in (R_imu_lidar, given) if is_flipped and angle_of(each.T @ rotation) < _NO_TURN_RAD)
            turned = old.adjusted(lidar, next(near, rotation) @ R_imu_lidar.T, alignment.time_offset_s)
            gyro_scale = times(old.units.gyro_scale, signs * alignment.gyro_factors)
            units = old.units._replace(gyro=alignment.gyro_unit, gyro_scale=gyro_scale)
            new = replace(turned, units=units).with_cloud_scale(lidar, times(old.cloud_scales[lidar], mirror))
            yield Explanation(new, _price(new, evidence) + alignment.handicap * FAULT, may_flip)


def _with_signs(frame: Explanation, evidence: Evidence) -> Iterator[Explanation]:
    if frame.spans is None:
        return
    choices = _SIGNS if frame.may_flip else _SIGNS[:1]
    for signs, fit in zip(choices, frame.spans.fits(choices), strict=True):
        spans = frame.spans._replace(by_axis=frame.spans.by_axis * signs)
        yield _changed(frame._replace(spans=spans), _accel_times(frame.calibration, signs), fit, evidence)


def _with_scales(base: Explanation, evidence: Evidence) -> Iterator[Explanation]:
    assert base.spans is not None
    old, lidar = base.calibration, evidence.lidar
    for unknown in (ALL_AXES, 0, 1, 2, CLOUD):
        fit = base.spans.fit(unknown)
        if not fit.factor_sigma < _MOST_SCALE_SIGMA * fit.factor or abs(math.log(fit.factor)) < _LEAST_SCALE_ERROR:
            continue
        so_far = abs(evidence.scan_scale[0] * old.cloud_scales[lidar][0])
        # A lidar's ranges are never wrong by some odd factor. An accelerometer's readings may be.
        if unknown == CLOUD and (unit_m := known_unit_near(so_far * fit.factor)) and unit_m != so_far:
            yield _changed(
                base, old.with_cloud_scale(lidar, times(old.cloud_scales[lidar], [unit_m / so_far] * 3)), fit, evidence
            )
        elif unknown != CLOUD and 1 / _WIDEST_ACCEL_FACTOR < fit.factor < _WIDEST_ACCEL_FACTOR:
            factors = np.where((np.arange(3) == unknown) | (unknown == ALL_AXES), float(f"{fit.factor:.3g}"), 1.0)
            yield _changed(base, _accel_times(old, factors), fit, evidence)


def _accel_times(old: Calibration, factors: Array) -> Calibration:
    return replace(old, units=old.units._replace(accel_scale=times(old.units.accel_scale, factors)))


def _changed(old: Explanation, new: Calibration, fit: AccelFit, evidence: Evidence) -> Explanation:
    price = old.price + fit.misfit - old.misfit + _price(new, evidence) - _price(old.calibration, evidence)
    return old._replace(calibration=new, price=price, fit=fit)


def _price(calibration: Calibration, evidence: Evidence) -> float:
    """Of all that differs from what was given, so that one repair may undo another that came too soon."""
    lidar, name, units, old = evidence.lidar, evidence.lidar_name, calibration.units, evidence.calibration
    turn_rad = angle_of(calibration.extrinsics[lidar, :3, :3].T @ calibration.given_extrinsics[lidar, :3, :3])
    gyro, accel, cloud = units.gyro_scale, units.accel_scale, calibration.cloud_scales[lidar]
    signs = {tuple(each > 0 for each in scale) for scale in (gyro, accel) if min(scale) < 0}  # The same in both is one.
    faults = _TURN * (turn_rad > _NO_TURN_RAD) + _MIRROR * sum(each < 0 for each in cloud) + _SIGN * len(signs)
    faults += _SCALE * sum(tuple(map(abs, scale)) != UNSCALED for scale in (gyro, accel, cloud))
    changed = {
        f"{name}_extrinsic": turn_rad > _NO_TURN_RAD,
        f"{name}_scale": cloud != old.cloud_scales[lidar],
        "gyro_scale": gyro != old.units.gyro_scale,
        "accel_scale": accel != old.units.accel_scale,
    }
    return FAULT * (faults + _SET_BY_USER * sum(changed.get(each, False) for each in evidence.set_by_user))
