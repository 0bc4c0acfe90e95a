"""Finding the first velocity and the vertical, by running the first scans under several guesses."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..common.arrays import Array
from ..core.maps.planes import MU, NORMAL, VARIANCE
from ..core.start import Start, in_hindsight
from ..core.trajectory.imu import ACCEL
from ..sensors.synchronizer import Arrival
from .run import Bench, Rig, Run

SETTLED_AFTER = 8  # scans of the lidar that came first
_REVIEWS = (2, 3, 4, SETTLED_AFTER)
_FASTEST_START_M_S = 32.0
_SHIFT_STEP_M = 0.25
_SHIFT_POINTS = 200
_RESTING_SIGMA_M_S = 0.02
_SIGMA_GAIN = 5.0  # A young map is far less exact than the window takes it to be.
_QUIET_REST: dict[str, Any] = {"speed_sigma": 0.002, "gravity_sigma": 0.1}
_SLIDE_M_S, _WALKING_M_S = 0.25, 2.0
_REST_FAVOUR, _QUIET_REST_FAVOUR = 1.02, 1.1


def run_over(
    bench: Bench, rig: Rig, arrivals: Sequence[Arrival], anchor: Array | None = None, kind: type[Run] = Run
) -> Run:
    """A fresh run over scans that have all arrived. It ends where it would have, had they come one by one."""
    run = kind(bench, rig, rig.start(anchor), arrivals[0])
    for arrival in arrivals[1:]:
        run = advanced(run, arrival)
    return run


def is_starting(run: Run) -> bool:
    return (
        run.scans == len(run.records)
        and run.scans <= 4 * SETTLED_AFTER * len(run.rig.instant)
        and _own_scans(run) < SETTLED_AFTER
    )


def advanced(run: Run, arrival: Arrival) -> Run:
    """The run with one more scan, or while it is starting, a better one over the same scans."""
    starting = is_starting(run) and arrival.cloud.lidar == run.records[0].arrival.cloud.lidar
    run.feed(arrival)
    if not starting or (count := _own_scans(run)) not in _REVIEWS:
        return run
    runs = [run]
    if count in (_REVIEWS[0], SETTLED_AFTER) or run.lost:
        runs += [_again(run, start) for start in _moving_starts(run)]
        runs = [_with_hindsight(_with_hindsight(each)) for each in runs]
    best = max(map(_with_hindsight, runs), key=Run.sharpness)
    if count == SETTLED_AFTER and best.start.speed_sigma > 2 * _RESTING_SIGMA_M_S:
        best = _with_hindsight(_with_hindsight(best))
    # A few sparse planes can fit a slow slide as well as they fit rest, and a passer-by can fit it better.
    quiet = best.estimator.is_steady
    samples = run.estimator.window.imu.samples
    rest = replace(run.rig.start(run.start.anchor), speed_sigma=_RESTING_SIGMA_M_S)
    if quiet and len(samples):
        rest = replace(rest, up_imu=samples[:, ACCEL : ACCEL + 3].mean(axis=0), **_QUIET_REST)
    resting = _again(run, rest)
    (first_s, first), (last_s, last) = resting.estimator.middles[0], resting.estimator.middles[-1]
    stayed = np.linalg.norm((last - first)[:3, 3]) <= _SLIDE_M_S * (last_s - first_s)
    walking = math.hypot(*best.last_good.step.state[3]) < _WALKING_M_S
    if stayed and (_QUIET_REST_FAVOUR if quiet and walking else _REST_FAVOUR) * resting.sharpness() >= best.sharpness():
        return _with_hindsight(resting) if count == SETTLED_AFTER and not quiet else resting
    return best


def _own_scans(run: Run) -> int:
    lidar = run.records[0].arrival.cloud.lidar
    return sum(record.arrival.cloud.lidar == lidar for record in run.records)


def _again(run: Run, start: Start) -> Run:
    first, *rest = (record.arrival for record in run.records)
    again = type(run)(run.bench, run.rig, start, first)
    for arrival in rest:
        again.feed(arrival)
    return again


def _with_hindsight(run: Run) -> Run:
    if run.lost:
        return run
    sigma_m = max(_SIGMA_GAIN * math.sqrt(run.estimator.last.covariance[:3, :3].trace()), 0.005)
    return _again(run, in_hindsight(run.start, run.estimator.window.imu.samples, run.estimator.middles, sigma_m))


def _moving_starts(run: Run) -> list[Start]:
    """The level shift that best lays the second scan on the first, if it is too long for the inner loop to find."""
    first, *rest = (record.arrival for record in run.records)
    second = next(arrival for arrival in rest if arrival.cloud.lidar == first.cloud.lidar)
    elapsed_s = second.cloud.end_s - first.cloud.end_s
    if elapsed_s > 0.5 or not len(second.cloud.points):
        return []
    still = type(run)(run.bench, run.rig, run.rig.start(run.start.anchor), first)
    placed = still.predicted(second)
    placed = placed[:: len(placed) // _SHIFT_POINTS + 1]
    steps = np.arange(1, min(_FASTEST_START_M_S * elapsed_s, 4.0) / _SHIFT_STEP_M) * _SHIFT_STEP_M
    x, y = np.meshgrid(*[np.concatenate(([0.0], steps, -steps))] * 2)
    shifts = np.column_stack((x.ravel(), y.ravel(), np.zeros((x.size, 4))))
    shifted = (shifts[:, None] + placed).reshape(-1, 6)
    planes = still.estimator.map.associate(shifted, np.eye(3, 4) * (_SHIFT_STEP_M / 2) ** 2)
    found = planes[:, VARIANCE] > 0
    normals, closeness = planes[found, NORMAL : NORMAL + 3], np.zeros(len(planes))
    residuals = (normals * shifted[found, :3]).sum(axis=1) + planes[found, MU]
    closeness[found] = np.exp(-((residuals / _SHIFT_STEP_M) ** 2)) * (1 - normals[:, 2] ** 2)
    shift = shifts[closeness.reshape(len(shifts), -1).sum(axis=1).argmax(), :3]
    if not shift.any():
        return []
    velocity_imu = shift / elapsed_s @ still.last_good.pose[:3, :3]
    return [replace(still.start, velocity_imu=tuple(velocity_imu.tolist()))]
