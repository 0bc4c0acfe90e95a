"""What else the rig might be, when its scans do not fit: the lidar's turns, found without the IMU, against the gyro's."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..common.arrays import Array
from ..core.inputs.cloud import Bundle
from ..core.inputs.settings import Settings
from ..core.kernels import so3
from ..core.trajectory.global_states import GRAVITY_M_S2
from ..estimate import TRACKING
from ..sensors.imu_readings import GYRO_SCALES
from ..sensors.synchronizer import Arrival
from .run import Bench, Rig, Run, usable
from .startup import run_over

_SCANS = 40
_BLIND = Settings(knot_length_s=0.05, accel_noise=1.0, max_iterations=6, convergence_m=0.005, map_memory_mb=200)
_BLIND_GYRO_SIGMA_RAD_S = 1.0
_SHIFTS_S = np.arange(-600, 601) * 0.002
_NOISE_RAD_S = 0.015  # of the blind rates, with an ordinary gyro bias
_CLEARLY_BETTER, _AS_GOOD = 0.6, 1.3  # ratios of RMS mismatch
_EXPLAINED = 0.4
_MOST_CANDIDATES = 4
_QUARTER_TURNS = sorted(
    (turn for order in itertools.permutations(range(3)) for signs in itertools.product((1, -1), repeat=3)
     if np.linalg.det(turn := np.eye(3)[list(order)] * signs) > 0),
    key=lambda turn: -turn.trace(),
)  # fmt: skip


class _BlindRun(Run):
    """Lidar odometry: in the IMU's place stands a doubtful one that expects the last turn to go on."""

    def _bundle(self, arrival: Arrival, offset_s: float) -> Bundle:
        cloud, period_s = replace(self._cloud_of(arrival), lidar=0), _BLIND.knot_length_s / 2
        times_s = np.arange(
            (self._after_s or cloud.start_s - 2 * period_s) + period_s, cloud.end_s + period_s, period_s
        )
        rows = np.zeros((len(times_s), 8))
        rows[:, 0], rows[:, 6], rows[:, 7] = times_s, GRAVITY_M_S2, _BLIND_GYRO_SIGMA_RAD_S
        if self._after_s is not None:
            last = self.estimator.last
            rows[:, 1:4] = 0.7 * np.array(last.curve.at(last.time_s - period_s)[2])
            rows[:, 4:7] = GRAVITY_M_S2 * np.array(last.state[0][2])
        if len(rows):
            self._after_s = float(times_s[-1])
        return Bundle(cloud, rows)


def other_rigs(bench: Bench, rig: Rig, lidar: int, arrivals: Sequence[Arrival]) -> Iterator[Rig]:
    """Rigs that fit one lidar's turns about as well as any, and those that only the accelerometer can tell apart."""
    own = [
        replace(each, cloud=replace(each.cloud, lidar=0))
        for each in arrivals
        if each.cloud.lidar == lidar and usable(each)
    ][-_SCANS:]
    if len(own) < 4:
        return
    from_s, to_s, lidar_rates = _blind_rates(bench, rig.instant[lidar], own)
    if len(lidar_rates) < 3:
        return
    shifts_s = np.append(_SHIFTS_S, rig.time_offsets_s[lidar])
    gyro, covered = _mean_gyro(
        bench.source.samples(from_s[0] + shifts_s[0], to_s[-1] + shifts_s[-1]), from_s, to_s, shifts_s
    )
    R_imu_lidar = rig.extrinsics[lidar, :3, :3]
    rates = lidar_rates @ R_imu_lidar.T

    sizes = np.linalg.norm(rates, axis=1)
    turning = np.hypot(sizes, _NOISE_RAD_S) @ covered.T

    def mismatch(unit: str, turn: Array) -> Array:
        """For each shift, the share of the lidar's turning that the gyro leaves unexplained. At rest that is all."""
        errors = np.hypot(np.linalg.norm(GYRO_SCALES[unit] * gyro - rates @ turn.T, axis=2), _NOISE_RAD_S)
        return np.where(covered @ sizes > 0.5 * sizes.sum(), (errors * covered).sum(axis=1) / (turning + 1e-9), np.inf)

    unshifted, fits = len(_SHIFTS_S), []
    for unit in GYRO_SCALES:
        for turn in [*_QUARTER_TURNS, _free_turn(gyro * covered[..., None], rates)]:
            errors = mismatch(unit, turn)
            best = int(errors.argmin()) if errors.min() < errors[unshifted] / _AS_GOOD else unshifted
            free = not any(turn is quarter for quarter in _QUARTER_TURNS)
            if errors[best] < _EXPLAINED:
                fits.append((errors[best] / (_CLEARLY_BETTER if free else 1), unit, turn, best))
    least = min((fit[0] for fit in fits), default=0.0)
    good = [
        fit
        for fit in fits
        if fit[0] <= _AS_GOOD * least and (fit[1], fit[2].trace(), fit[3]) != (rig.gyro_unit, 3, unshifted)
    ]
    for _, unit, turn, shift in good[:_MOST_CANDIDATES]:
        extrinsics, offsets_s = rig.extrinsics.copy(), list(rig.time_offsets_s)
        extrinsics[lidar, :3, :3], offsets_s[lidar] = turn @ R_imu_lidar, float(shifts_s[shift])
        yield replace(rig, extrinsics=extrinsics, time_offsets_s=tuple(offsets_s), gyro_unit=unit)


def _blind_rates(bench: Bench, instant: bool, arrivals: Sequence[Arrival]) -> tuple[Array, Array, Array]:
    """From when, to when, and the lidar's mean rate of turn, between the middles of well fitted scans."""
    rig = Rig(np.eye(4)[None], (0.0,), (True,), (instant,))
    records = run_over(replace(bench, settings=_BLIND), rig, arrivals, kind=_BlindRun).records
    rows = []
    for earlier, later in itertools.pairwise(records):
        if earlier.state == later.state == TRACKING:
            times_s = [(each.arrival.cloud.start_s + each.arrival.cloud.end_s) / 2 for each in (earlier, later)]
            if instant:
                times_s = [each.arrival.cloud.start_s for each in (earlier, later)]
            before, after = (later.step.curve.at(time_s)[0] for time_s in times_s)
            rows.append(
                (*times_s, *so3.scale(1 / (times_s[1] - times_s[0]), so3.log(so3.matmul(so3.transpose(before), after))))
            )
    table = np.array(rows).reshape(-1, 5)
    return table[:, 0], table[:, 1], table[:, 2:]


def _mean_gyro(samples: Array, from_s: Array, to_s: Array, shifts_s: Array) -> tuple[Array, Array]:
    """(shifts, intervals, 3), and where the samples cover the shifted interval."""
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
    """The rotation that best lays the rates on the gyro's, at whichever shift that goes best (Kabsch)."""
    left, strengths, right = np.linalg.svd(np.einsum("sni,nj->sij", gyro, rates))
    signs = np.ones_like(strengths)
    signs[:, 2] = np.linalg.det(left @ right)
    best = ((strengths * signs).sum(axis=1) / (np.linalg.norm(gyro, axis=(1, 2)) + 1e-9)).argmax()
    turn: Array = left[best] * signs[best] @ right[best]
    return turn
