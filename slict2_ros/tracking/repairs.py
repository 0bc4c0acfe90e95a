"""Checking the rig against the data. A repair is taken only if the recent scans, run again with it, fit better."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..common.arrays import Array
from ..common.findings import Findings
from ..common.geometry import angle_of, rounded, to_seven
from ..core.factors.lidar import mounting
from ..core.trajectory.global_states import INERTIAL_STATES, TIME_OFFSET
from ..core.window import STATE_ROWS
from ..estimate import LOST
from ..parameters.config import LIDAR_NAMES
from .diagnosis import other_rigs
from .run import Bench, Record, Rig, Run, usable
from .startup import run_over

_TRUSTED_AFTER = 300  # scans in motion that fit well
_ROUTINE_AT = 30  # scans in motion, after which what cannot be estimated is examined once
_POOR_SHARE = 0.65  # of inliers
_SHORTEST_WAIT, _LONGEST_WAIT = 5, 160  # scans
_BETTER = 1.08  # in sharpness
_RERUN_OFFSET_S, _RERUN_TURN_RAD, _RERUN_SHIFT_M = 0.003, 0.005, 0.015
_SURE_SIGMAS = 12.0  # As motion sets in, an offset swings by several of the window's sigmas.
_RERUN_WAIT = 8
_NOTABLE_OFFSET_S = 0.008
_STEADY_SCANS = 30


def calibration(run: Run) -> Rig:
    """The rig as now estimated."""
    states = run.last_good.lidar_states(len(run.rig.instant))
    extrinsics = run.rig.extrinsics.copy()
    for extrinsic, own in zip(extrinsics, states, strict=True):
        extrinsic[:3, :3], extrinsic[:3, 3] = mounting(extrinsic, own)
    return replace(run.rig, extrinsics=extrinsics, time_offsets_s=tuple(states[:, TIME_OFFSET].tolist()))


def calibration_covariances(run: Run) -> list[Array]:
    """Of each lidar's states: its time offset, and if they are estimated, its turn and shift."""
    covariance, first = run.last_good.step.covariance, STATE_ROWS + INERTIAL_STATES
    size = (len(covariance) - first) // len(run.rig.instant)
    return [covariance[at : at + size, at : at + size] for at in range(first, len(covariance), size)]


class Repairs:
    def __init__(self, bench: Bench, lidars: int, pinned: frozenset[str], findings: Findings) -> None:
        self._bench, self._pinned, self._findings = bench, pinned, findings
        self.guessed_times = [False] * lidars
        self._fitting = self._moving = self._since_rerun = 0
        self._poor = [0] * lidars
        self._wait, self._until_exam = _SHORTEST_WAIT, 0
        self._offsets_said = [False] * lidars

    def better_run(self, run: Run, records: Sequence[Record], anchor: Array | None, whole: bool) -> Run | None:
        """Called after each scan. `whole` says that the records hold all the motion so far."""
        newest = records[-1]
        lidar = newest.arrival.cloud.lidar
        if self._fitting >= _TRUSTED_AFTER or not usable(newest.arrival):
            if run.scans % _STEADY_SCANS == 0:
                self.say_offsets(run)
            return None
        poor = _fits_poorly(newest)
        moving = newest.moving
        self._poor[lidar] = self._poor[lidar] + 1 if poor else 0
        self._fitting += moving and not any(self._poor)
        self._moving += moving
        self._since_rerun += moving
        self._until_exam -= 1
        better = None
        if self._poor[lidar] >= 2 and self._until_exam <= 0:
            self._until_exam, self._wait = self._wait, min(self._wait * 3 // 2, _LONGEST_WAIT)
            better = self._examine(run, [lidar], records, anchor)
        elif moving and self._moving == _ROUTINE_AT * len(self._poor):
            fixed = [
                k
                for k, guessed in enumerate(self.guessed_times)
                if guessed or f"{LIDAR_NAMES[k]}_time_offset_s" in self._pinned
            ]
            better = self._examine(run, fixed, records, anchor)
        if (
            better is None
            and whole
            and moving
            and not run.lost
            and self._since_rerun >= _RERUN_WAIT
            and self._has_moved(run)
        ):
            better = self._rerun(calibration(run), records, anchor)
            self._since_rerun = 0
            better = None if better is None or better.lost else better
        if better is not None:
            self._poor, self._since_rerun = [0] * len(self._poor), 0
        elif self._since_rerun and self._since_rerun % _STEADY_SCANS == 0:
            self.say_offsets(run)
        return better

    def say_offsets(self, run: Run) -> None:
        """Not before an offset has stopped moving, so that the figure is one to keep."""
        for lidar, name in enumerate(LIDAR_NAMES[: len(self._poor)]):
            offset_s, period_s = run.estimator.window.time_offset_s(lidar), self._bench.source.periods_s[lidar]
            sure_s = _SURE_SIGMAS * math.sqrt(calibration_covariances(run)[lidar][0, 0])
            if (
                abs(offset_s) > max(_NOTABLE_OFFSET_S, min(sure_s, 0.03))
                and not self._offsets_said[lidar]
                and not run.lost
            ):
                self._offsets_said[lidar] = True
                at_end = abs(offset_s + period_s) < 0.15 * period_s
                self._findings.note(
                    "stamp_at_end" if at_end else "time_offset", lidar=name, ms=1e3 * offset_s, seconds=offset_s
                )

    def _has_moved(self, run: Run) -> bool:
        """Whether the calibration is so far from where it began that the early map is smeared."""
        states = run.last_good.lidar_states(len(self._poor)).tolist()
        for own, began_s, covariance in zip(states, run.rig.time_offsets_s, calibration_covariances(run), strict=True):
            if abs(own[0] - began_s) > max(_RERUN_OFFSET_S, _SURE_SIGMAS * math.sqrt(covariance[0, 0])):
                return True
            sigmas = np.sqrt(covariance.diagonal()[1:])
            if (
                len(sigmas)
                and (np.abs(own[1:]) > np.maximum(np.repeat([_RERUN_TURN_RAD, _RERUN_SHIFT_M], 3), 8 * sigmas)).any()
            ):
                return True
        return False

    def _examine(self, run: Run, lidars: list[int], records: Sequence[Record], anchor: Array | None) -> Run | None:
        arrivals = [record.arrival for record in records]
        trials = []
        for lidar in lidars:
            rigs = list(other_rigs(self._bench, run.rig, lidar, arrivals))
            if self.guessed_times[lidar]:
                flipped = tuple(instant != (k == lidar) for k, instant in enumerate(run.rig.instant))
                rigs.append(replace(run.rig, instant=flipped))
            trials += [
                (lidar, trial) for rig in rigs if (trial := self._rerun(rig, records, anchor)) and not trial.lost
            ]
        gains = [_gain(trial, records, lidar) * (1 - 0.01 * rank) for rank, (lidar, trial) in enumerate(trials)]
        if max(gains, default=0.0) <= (1.0 if records[-1].implausible else _BETTER):
            return None
        lidar, best = trials[int(np.argmax(gains))]
        return best if self._allowed(run.rig, best.rig, lidar) else None

    def _rerun(self, rig: Rig, records: Sequence[Record], anchor: Array | None) -> Run | None:
        times_s = self._bench.source.imu.rows[:, 0]
        timed = [
            (record.arrival.cloud.end_s + rig.time_offsets_s[record.arrival.cloud.lidar], record.arrival)
            for record in records
        ]
        covered = [
            arrival for end_s, arrival in sorted(timed, key=lambda pair: pair[0]) if times_s[0] <= end_s <= times_s[-1]
        ]
        first = next((index for index, arrival in enumerate(covered) if usable(arrival)), None)
        return None if first is None else run_over(self._bench, rig, covered[first:], anchor)

    def _allowed(self, old: Rig, new: Rig, lidar: int) -> bool:
        """Says what the repair changes. If the user set that, it is questioned and left alone."""
        name, shift_s = LIDAR_NAMES[lidar], new.time_offsets_s[lidar] - old.time_offsets_s[lidar]
        turn_deg = math.degrees(angle_of(new.extrinsics[lidar, :3, :3] @ old.extrinsics[lidar, :3, :3].T))
        changes = {
            "gyro_unit": new.gyro_unit if new.gyro_unit != old.gyro_unit else None,
            f"{name}_extrinsic": rounded(to_seven(new.extrinsics[lidar])) if turn_deg > 0.01 else None,
            f"{name}_time_offset_s": f"a value {shift_s:+.3f} s from it" if shift_s else None,
        }
        questioned = {key: value for key, value in changes.items() if value is not None and key in self._pinned}
        for key, value in questioned.items():
            self._findings.note("setting_questioned", name=key, value=value)
        if questioned:
            return False
        if changes["gyro_unit"]:
            self._findings.note("gyro_unit", unit=new.gyro_unit)
        if changes[f"{name}_extrinsic"]:
            self._findings.note("extrinsic_turned", lidar=name, degrees=turn_deg, value=changes[f"{name}_extrinsic"])
        if new.instant[lidar] and not old.instant[lidar]:
            self._findings.note("instant_cloud", lidar=name)
        return True


def _gain(trial: Run, records: Sequence[Record], lidar: int) -> float:
    """How much sharper the trial is, over the last scans that both have. One that fits poorly itself gains nothing."""
    present = {id(record.arrival): record for record in records}
    recent = [record for record in trial.records if record.arrival.cloud.lidar == lidar][-10:]
    if not recent or _fits_poorly(recent[-1]):
        return 0.0
    new, old = (
        sum(record.step.sharpness for record in each if record.state != LOST)
        for each in (recent, [present[id(own.arrival)] for own in recent])
    )
    return new / max(old, 1.0)


def _fits_poorly(record: Record) -> bool:
    return record.state == LOST or record.implausible or record.step.inliers < _POOR_SHARE * record.step.matched
