"""Runs the kinds of repair. A candidate is adopted only if the recent scans, replayed with it, fit better."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...common.arrays import Array
from ...common.findings import Findings
from ...parameters.config import LIDAR_NAMES
from ...sensors.bundles import SensorBundle
from ...sensors.clocks import means_stamp_at_end
from ...sensors.scans import from_first_usable
from .. import startup
from ..calibration import Calibration
from ..history import History
from ..hypothesis import Hypothesis
from ..record import total_score
from . import deskewed_cloud, gyro_alignment, refinement
from .kind import Evidence, Kind
from .schedule import Schedule

KINDS: tuple[Kind, ...] = (gyro_alignment, deskewed_cloud, refinement)  # Of two equal candidates, the earlier wins.
_LEAST_GAIN = 1.08  # of the fit's score
_COMPARED_SCANS = 10
_STEADY_SCANS = 30  # without a replay, after which a time offset is a figure to keep
_NOTABLE_OFFSET_S = 0.008


class _Trial(NamedTuple):
    kind: Kind
    evidence: Evidence
    hypothesis: Hypothesis  # the replay with one candidate


class Repairer:
    def __init__(self, set_by_user: frozenset[str], lidars: int, findings: Findings) -> None:
        self._set_by_user, self._findings = set_by_user, findings
        self._schedule = Schedule(lidars)
        self._offset_untold = list(range(lidars))

    def better_hypothesis(self, live: Hypothesis, history: History, bundle: SensorBundle) -> Hypothesis | None:
        """Called after each scan. Returns a replay of the provisional scans that is to take the live one's place."""
        schedule, records = self._schedule, history.provisional(live)
        steady_scans = live.scans
        if not schedule.is_trusted and records[-1].scan.is_usable:
            for trigger, lidars in schedule.due(records[-1]):
                shared = (live, records, bundle.imu, history.is_complete, self._set_by_user)
                cases = [Evidence(trigger, lidar, *shared) for lidar in lidars]
                if suspects := [(kind, case) for case in cases for kind in KINDS if kind.is_suspected(case)]:
                    best = _best_trial(suspects, history.anchor(live))
                    better = best.hypothesis if best and self._tell(best) else None
                    schedule.note_examination(trigger, repaired=better is not None)
                    if better is not None:
                        return better
            steady_scans = schedule.since_replay
        if steady_scans and steady_scans % _STEADY_SCANS == 0:
            self.tell_time_offsets(live, bundle.periods_s)
        return None

    def tell_time_offsets(self, live: Hypothesis, periods_s: Sequence[float]) -> None:
        """Each lidar's, once, if it is large and beyond its own uncertainty."""
        for lidar in [] if live.is_lost else list(self._offset_untold):
            offset_s, period_s = live.estimator.window.time_offset_s(lidar), periods_s[lidar]
            uncertain_s = refinement.OFFSET_SIGMAS * math.sqrt(live.last_good.lidar_covariances()[lidar][0, 0])
            if abs(offset_s) > max(_NOTABLE_OFFSET_S, min(uncertain_s, 0.03)):
                self._offset_untold.remove(lidar)
                code = "stamp_at_end" if means_stamp_at_end(offset_s, period_s) else "time_offset"
                self._findings.note(code, lidar=LIDAR_NAMES[lidar], ms=1e3 * offset_s, seconds=offset_s)

    def _tell(self, trial: _Trial) -> bool:
        """Tell the user what the trial changes.

        Returns False if that is something they set, which is only questioned.
        """
        changes = list(trial.kind.changes(trial.evidence, trial.hypothesis.calibration))
        questioned = [change for change in changes if change.parameter in self._set_by_user]
        for change in questioned:
            self._findings.note("setting_questioned", name=change.parameter, value=change.better_value)
        for change in [] if questioned else changes:
            if change.finding:
                self._findings.note(change.finding, 1, **change.values)
        return not questioned


def _best_trial(suspects: Sequence[tuple[Kind, Evidence]], anchor: Array | None) -> _Trial | None:
    """Replay every candidate. The best must gain clearly, or at all if the live biases are implausible."""
    trials = [
        _Trial(kind, evidence, replay)
        for kind, evidence in suspects
        for candidate in kind.candidates(evidence)
        if (replay := _replay(candidate, evidence, anchor)) and not replay.is_lost
    ]
    if not trials:
        return None
    gains = [_gain(trial) * (1 - 0.01 * rank) for rank, trial in enumerate(trials)]
    least = 1.0 if trials[0].evidence.records[-1].is_implausible else _LEAST_GAIN
    return trials[int(np.argmax(gains))] if max(gains) > least else None


def _replay(candidate: Calibration, evidence: Evidence, anchor: Array | None) -> Hypothesis | None:
    """Of the scans that the IMU covers under the candidate's time offsets, in the order that those give them."""
    first_s, last_s = evidence.imu.rows[[0, -1], 0]
    ends_s = {each.scan: each.scan.cloud.end_s + candidate.time_offsets_s[each.lidar] for each in evidence.records}
    in_order = sorted(ends_s, key=ends_s.__getitem__)
    scans = from_first_usable(scan for scan in in_order if first_s <= ends_s[scan] <= last_s)
    return startup.replayed(evidence.hypothesis, candidate, scans, evidence.imu, anchor) if scans else None


def _gain(trial: _Trial) -> float:
    """The trial's score over the live one's, for the lidar's last scans. One that fits poorly itself gains nothing."""
    if not trial.kind.MUST_FIT_BETTER:
        return math.inf
    own = [record for record in trial.hypothesis.records if record.lidar == trial.evidence.lidar][-_COMPARED_SCANS:]
    if not own or own[-1].fits_poorly:
        return 0.0
    live = {record.scan: record for record in trial.evidence.records}
    return total_score(own) / max(total_score(live[record.scan] for record in own), 1.0)
