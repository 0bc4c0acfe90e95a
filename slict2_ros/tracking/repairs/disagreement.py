"""The IMU disagrees with the lidar's own path: a unit, a sign, a scale, the extrinsic's rotation or the time offset is off.

They are searched together, since none can be checked while another is wrong. The gyro narrows them down, and the
accelerometer chooses among what is left.
"""

import math
from collections.abc import Iterator

import numpy as np

from ...common.arrays import Array
from ...common.geometry import angle_of, rounded, to_seven
from ...common.work import Work
from ...parameters.scale import Factors, times
from ..calibration import Calibration
from .clock_rate import shared_clock_rate
from .explanations import FAULT, explanations
from .gyro_alignment import alignments
from .kind import Change, Evidence, Trigger
from .lidar_path import LONG_PATH_SCANS, lidar_path

LEAST_GAIN = 1.08
_AS_CHEAP = 0.75 * FAULT
_MOST_CANDIDATES = 4


def is_suspected(evidence: Evidence) -> bool:
    """Also as a routine, if the time offset is fixed or rests on guessed point times.

    It may then be wrong unnoticed.
    """
    if evidence.trigger is Trigger.ROUTINE:
        return evidence.times_are_guessed or f"{evidence.lidar_name}_time_offset_s" in evidence.set_by_user
    return evidence.trigger in (Trigger.POOR_FIT, Trigger.STRAIN)


def candidates(evidence: Evidence) -> Work[list[Calibration]]:
    """All that are about as likely as the best. A replay tells them apart."""
    path = yield from lidar_path(evidence)
    found = yield from explanations((yield from alignments(path, evidence)), path, evidence)
    likely = [each for each in found if each.price < found[0].price + _AS_CHEAP]
    if not likely or shared_clock_rate(likely[0], evidence) is not None:
        return []
    best, lidar = likely[0], evidence.lidar
    is_ambiguous = any(best.is_mirror_of(each, lidar) for each in likely)
    if path.scans < LONG_PATH_SCANS and (is_ambiguous or _sizes(best.calibration) != _sizes(evidence.calibration)):
        return []
    # A smaller cloud always fits better, so no replay can judge its unit against another fault.
    units_m = [abs(each.calibration.cloud_scales[lidar][0]) for each in likely]
    if len(set(units_m)) > 1 and units_m[0] != abs(evidence.calibration.cloud_scales[lidar][0]):
        return []
    return _distinct(
        [each.calibration for each, unit_m in zip(likely, units_m, strict=True) if unit_m == units_m[0]], evidence
    )


def _distinct(calibrations: list[Calibration], evidence: Evidence) -> list[Calibration]:
    """The first few that differ. None that is less likely than no change at all is worth a replay."""
    chosen: dict[str, Calibration] = {}
    for calibration in calibrations:
        said = [(change.parameter, change.better_value) for change in changes(evidence, calibration)]
        if not said or len(chosen) == _MOST_CANDIDATES:
            break
        chosen.setdefault(repr(said), calibration)
    return list(chosen.values())


def changes(evidence: Evidence, chosen: Calibration) -> Iterator[Change]:
    old, lidar, name = evidence.calibration, evidence.lidar, evidence.lidar_name
    if chosen.units.gyro != old.units.gyro:
        yield Change("gyro_unit", chosen.units.gyro, "gyro_unit", {"unit": chosen.units.gyro})
    yield from _imu_changes("gyro", "gyro_scale", old.units.gyro_scale, chosen.units.gyro_scale)
    yield from _imu_changes("accelerometer", "accel_scale", old.units.accel_scale, chosen.units.accel_scale)
    if (scale := chosen.cloud_scales[lidar]) != old.cloud_scales[lidar]:
        # A unit of length is told later, together with the first guess of it.
        value, axes = list(times(evidence.scan_scale, scale)), _axes(np.divide(scale, old.cloud_scales[lidar]) < 0)
        yield Change(
            f"{name}_scale", value, "cloud_mirrored" * bool(axes), {"lidar": name, "axes": axes, "value": value}
        )
    degrees = math.degrees(angle_of(chosen.extrinsics[lidar, :3, :3] @ old.extrinsics[lidar, :3, :3].T))
    if degrees > 0.01:
        seven = rounded(to_seven(chosen.extrinsics[lidar]))
        yield Change(
            f"{name}_extrinsic", seven, "extrinsic_turned", {"lidar": name, "degrees": degrees, "value": seven}
        )
    if shift_s := chosen.time_offsets_s[lidar] - old.time_offsets_s[lidar]:
        # Its finding comes later, once the estimator has refined it.
        yield Change(f"{name}_time_offset_s", f"a value {shift_s:+.3f} s from it")


def _imu_changes(sensor: str, parameter: str, old: Factors, new: Factors) -> Iterator[Change]:
    ratios, told = np.divide(old, new), {"sensor": sensor, "name": parameter, "value": list(new)}
    if (ratios < 0).any():
        yield Change(parameter, list(new), "imu_sign", told | {"axes": _axes(ratios < 0)})
    if (is_scaled := np.abs(ratios) != 1).any():
        ratio = abs(ratios[is_scaled][0])
        yield Change(parameter, list(new), "imu_scale", told | {"axes": _axes(is_scaled), "ratio": ratio})


def _axes(chosen: Array) -> str:
    names = [name for name, is_chosen in zip("xyz", chosen, strict=True) if is_chosen]
    return "all three axes" if len(names) == 3 else " and ".join(names)


def _sizes(calibration: Calibration) -> list[float]:
    scales = (calibration.units.gyro_scale, calibration.units.accel_scale, *calibration.cloud_scales)
    return [abs(factor) for scale in scales for factor in scale]
