"""The last resort: the fit stays poor and no repair helps, so the user is told what agrees and what does not."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...common.arrays import Array
from ...common.work import Work
from ...core.trajectory.global_states import GRAVITY_M_S2, GYRO_BIAS
from ...parameters.scale import times
from ...sensors.imu_readings import ACCEL_SCALES
from .accel_fit import CLOUD, AccelSpans, accel_spans
from .clock_rate import NOTABLE_RATE_ERROR, by_arrival, shared_clock_rate
from .explanations import explanations
from .gyro_alignment import Alignment, alignments
from .kind import Evidence
from .lidar_path import LidarPath, lidar_path, mean_readings
from .time_offsets import NOTABLE_S

COMPARED = "sensors_compared"  # the finding that gives the figures alone
_FEWEST_SCANS, _FEWEST_RATES = 18, 12
_RATE_NOISE_RAD_S, _ACCEL_NOISE_M_S2 = 0.04, 0.25  # with an ordinary bias
_MOST_DIFFERENCE = 0.25  # of the larger of two signals that agree
_STILL_RAD_S, _STILL_M_S = 0.02, 0.15  # A path that stands still creeps, as what the rig sees changes.
_LEAST_GRAVITY = 0.35  # in g
_LONGEST_LAG_S = 1.0


class Diagnosis(NamedTuple):
    code: str
    values: dict[str, object]
    finds_fault: bool = True  # with the sensors. If not, it may be the scene that is hard.


class _Turns(NamedTuple):
    """Over the same intervals, in rad/s along the lidar's axes."""

    lidar: Array
    gyro: Array

    @property
    def difference(self) -> float:
        return _rms(self.lidar - self.gyro)

    @property
    def agree(self) -> bool:
        return self.difference < _RATE_NOISE_RAD_S + _MOST_DIFFERENCE / 2 * max(_rms(self.lidar), _rms(self.gyro))

    @property
    def figures(self) -> str:
        lidar, gyro, difference = map(math.degrees, (_rms(self.lidar), _rms(self.gyro), self.difference))
        return f"lidar {lidar:.0f}, gyro {gyro:.0f}, difference {difference:.1f} deg/s"


def diagnosis(evidence: Evidence) -> Work[Diagnosis | None]:
    """A cause by name if the figures show one, and otherwise the figures. None while there are too few scans."""
    path, calibration, name = (yield from lidar_path(evidence)), evidence.calibration, evidence.lidar_name
    if (named := _stuck_axis(evidence) or _own_clock_rate(evidence)) is not None:
        return named
    if path.scans < _FEWEST_SCANS:
        return None
    turns = _turns(path, evidence)
    if len(turns.lidar) < _FEWEST_RATES:
        own = f"the scans do not even fit each other ({int(path.fits.sum())} of {path.scans} do), so turn rates, acceleration and scale cannot be compared"
        return Diagnosis(COMPARED, {"lidar": name, "figures": f"{own}; {_time(None, evidence)[1]}"}, False)
    aligned = yield from alignments(path, evidence)
    found = yield from explanations(aligned, path, evidence)
    if found and (rate := shared_clock_rate(found[0], evidence)) is not None:
        return Diagnosis("clock_rate", {"whose": "both sensors", "rate": rate})
    spans = accel_spans(path, evidence.history.imu, calibration, evidence.lidar)
    if turns.agree:
        named = _missing_gravity(spans, evidence)
    elif _has_missed_the_map(evidence) and not (aligned and _turns_under(aligned[0], path, evidence).agree):
        named = _not_rigid(turns, path, name)
    if named is not None:
        return named
    shift_s = (
        aligned[0].time_offset_s - calibration.time_offsets_s[evidence.lidar]
        if aligned and not aligned[0].is_blind
        else None
    )
    parts = [
        (turns.agree, f"turn rates {_verb(turns.agree)} ({turns.figures})"),
        *_acceleration_and_scale(spans),
        _time(shift_s, evidence),
    ]
    figures = "; ".join(text for _, text in parts)
    return Diagnosis(COMPARED, {"lidar": name, "figures": figures}, not all(agree for agree, _ in parts))


def _rms(vectors: Array) -> float:
    return math.sqrt(np.square(vectors).sum() / max(len(vectors), 1))


def _verb(agree: bool, ending: str = "") -> str:
    return ("agree" if agree else "disagree") + ending


def _has_missed_the_map(evidence: Evidence) -> bool:
    """Scans that fit with the gyro's help show that the gyro is right, more surely than the lidar's own path can deny it."""
    recent = list(evidence.history.provisional())[-2 * _FEWEST_SCANS :]
    return sum(each.misses_map for each in recent) > _FEWEST_SCANS / 2


def _turns(path: LidarPath, evidence: Evidence) -> _Turns:
    calibration, (from_s, to_s, rates) = evidence.calibration, path.rates()
    offset_s, rows = calibration.time_offsets_s[evidence.lidar], evidence.history.imu.rows
    covered = (from_s + offset_s >= rows[0, 0]) & (to_s + offset_s <= rows[-1, 0])
    gyro = mean_readings(rows[:, 0], calibration.units.to_si(rows)[:, 1:4], from_s + offset_s, to_s + offset_s)
    if not _has_missed_the_map(evidence):  # Then the gyro's bias is known, and does no harm however large it is.
        gyro -= evidence.history.live.last_good.step.global_states[GYRO_BIAS : GYRO_BIAS + 3]
    return _Turns(rates[covered], gyro[covered] @ calibration.extrinsics[evidence.lidar, :3, :3])


def _turns_under(alignment: Alignment, path: LidarPath, evidence: Evidence) -> _Turns:
    old = evidence.calibration
    units = old.units._replace(gyro=alignment.gyro_unit, gyro_scale=times(old.units.gyro_scale, alignment.gyro_factors))
    aligned = replace(old.adjusted(evidence.lidar, alignment.turn, alignment.time_offset_s), units=units)
    return _turns(path, evidence._replace(calibration=aligned))


def _stuck_axis(evidence: Evidence) -> Diagnosis | None:
    """One that has not changed at all for two seconds. A simulated rig on a flat floor has two such, of either sensor."""
    rows = evidence.history.imu.rows
    is_stuck = np.ptp(rows[rows[:, 0] > rows[-1, 0] - 2, 1:], axis=0) == 0
    if not is_stuck.any() or (is_stuck[:3].sum() == 2 and is_stuck[3:].sum() < 3):
        return None
    names = [f"{sensor} {axis}" for sensor in ("gyro", "accelerometer") for axis in "xyz"]
    return Diagnosis("imu_axis_stuck", {"axes": ", ".join(np.array(names)[is_stuck])})


def _own_clock_rate(evidence: Evidence) -> Diagnosis | None:
    """If the two sensors' clocks run apart, the one that is further from the host's is wrong."""
    arrival = by_arrival(evidence)
    if arrival is None or abs(arrival.lidar_rate - arrival.imu_rate) < NOTABLE_RATE_ERROR * abs(arrival.imu_rate):
        return None
    rates = {evidence.lidar_name: arrival.lidar_rate, "the IMU": arrival.imu_rate}
    whose = max(rates, key=lambda each: abs(rates[each] - 1))
    return Diagnosis("clock_rate", {"whose": whose, "rate": rates[whose]})


def _missing_gravity(spans: AccelSpans | None, evidence: Evidence) -> Diagnosis | None:
    """Without gravity the unit is a guess, so the one that fits better is taken."""
    if spans is None:
        return None
    present = ACCEL_SCALES[evidence.calibration.units.accel]
    fits = [spans.fit(accel=scale / present, has_gravity=False) for scale in ACCEL_SCALES.values()]
    gravity_m_s2 = min(fits).gravity_m_s2
    is_missing = gravity_m_s2 < _LEAST_GRAVITY * GRAVITY_M_S2 and abs(fits[0].gravity_m_s2 - 1) > 0.15
    return Diagnosis("gravity_missing", {"norm": gravity_m_s2}) if is_missing else None


def _not_rigid(turns: _Turns, path: LidarPath, name: str) -> Diagnosis | None:
    """For turn rates that no fixed rotation, sign or scale reconciles."""
    values: dict[str, object] = {"lidar": name, "figures": turns.figures}
    speed_m_s = np.ptp(path.poses[path.fits, :3, 3], axis=0).max() / np.ptp(path.times_s)
    if _rms(turns.lidar) < _STILL_RAD_S + 0.05 * _rms(turns.gyro) and speed_m_s < _STILL_M_S:
        return Diagnosis("cloud_in_world", values)
    if _rms(turns.lidar) < 0.3 * _rms(turns.gyro):
        return Diagnosis("not_rigid", values | {"how": "far less than the IMU, as on a gimbal"})
    for axis, axis_name in enumerate("xyz"):
        # A motor adds a rate about its axis, and turns the rate across that axis without changing its size.
        lidar, gyro = (np.linalg.norm(np.delete(rates, axis, axis=1), axis=1) for rates in turns)
        added = np.median(np.abs(turns.lidar - turns.gyro)[:, axis])  # The path may have slipped on a few scans.
        if added > 2 * _RATE_NOISE_RAD_S and _rms(lidar - gyro) < _MOST_DIFFERENCE * added + _RATE_NOISE_RAD_S / 2:
            how = f"against the IMU at {math.degrees(added):.0f} deg/s about its own {axis_name} axis, as on a motor"
            return Diagnosis("not_rigid", values | {"how": how})
    return None


def _acceleration_and_scale(spans: AccelSpans | None) -> list[tuple[bool, str]]:
    if spans is None:
        return [(True, "acceleration and scale cannot be compared, since the scene does not hold the lidar's own path")]
    fit, scale = spans.fit(has_gravity=False), spans.fit(CLOUD, has_gravity=False)
    agrees = fit.error_m_s2 < _ACCEL_NOISE_M_S2 + _MOST_DIFFERENCE * max(spans.motion_m_s2, spans.felt_m_s2)
    agrees &= abs(fit.gravity_m_s2 / GRAVITY_M_S2 - 1) < 0.1
    figures = f"lidar {spans.motion_m_s2:.2f}, accelerometer {spans.felt_m_s2:.2f}, difference {fit.error_m_s2:.2f}, gravity {fit.gravity_m_s2:.1f} m/s^2"
    acceleration = (agrees, f"acceleration {_verb(agrees, 's')} ({figures})")
    if scale.factor_sigma > 0.2 or scale.error_m_s2 > _ACCEL_NOISE_M_S2 + _MOST_DIFFERENCE * spans.felt_m_s2:
        return [acceleration, (True, "scale cannot be told")]
    is_one = abs(scale.factor - 1) < 0.1 + 3 * scale.factor_sigma
    return [
        acceleration,
        (is_one, f"scale {_verb(is_one, 's')} (a metre in the cloud is {scale.factor:.2f} m to the accelerometer)"),
    ]


def _time(shift_s: float | None, evidence: Evidence) -> tuple[bool, str]:
    """`shift_s` is what the turn rates ask to be added to the time offset, or None if no shift reconciles them."""
    arrival, agrees = by_arrival(evidence), shift_s is not None and abs(shift_s) < NOTABLE_S
    figures = ["no shift of up to 1.2 s helps" if shift_s is None else f"the best shift is {1e3 * shift_s:+.0f} ms"]
    is_told = shift_s is not None
    if arrival is not None:
        figures.append(
            f"scans arrive {arrival.behind_s:.2f} s after their end by the IMU's clock, which runs at {arrival.imu_rate:.2f} times the host's rate"
        )
        is_told |= abs(arrival.behind_s) > _LONGEST_LAG_S
    verdict = _verb(agrees, "s") if is_told else "cannot be told"
    return agrees or not is_told, f"time {verdict} ({', and '.join(figures)})"
