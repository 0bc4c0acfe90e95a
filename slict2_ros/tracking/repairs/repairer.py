"""Runs the kinds of repair. A candidate takes over only if the recent scans, replayed with it, fit better."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from ...common.findings import Findings
from ...common.work import Work, at_once
from ...core.inputs.start import Start
from ...parameters.config import LIDAR_NAMES
from ...parameters.scale import Factors
from ...sensors.scans import Scan, from_first_usable
from ..calibration import Calibration
from ..coasting import start_after
from ..history import History, Takeover
from ..hypothesis import Hypothesis
from ..misfits import Misfits
from ..output_clock import OutputClock
from ..record import total_score
from ..replay import caught_up, covered, replayed
from ..side_work import Purpose
from . import deskewed_cloud, disagreement, refinement, sudden_change
from .diagnosis import diagnosis
from .kind import Change, Evidence, Kind, Trigger
from .schedule import Schedule
from .telling import tell_of_extrinsics, tell_of_length_units
from .time_offsets import TimeOffsets

# Of two equal candidates, the earlier wins. The quick kinds are tried first, and if one helps, the others are not.
KINDS: tuple[Kind, ...] = (sudden_change, disagreement, deskewed_cloud, refinement)
_QUICK_KINDS = (sudden_change,)
_AS_WELL = 0.97  # of the live score
# These were said of what a repair may show to have been another fault.
_SYMPTOMS = ("accel_scale", "gravity_missing", "extrinsic_bounded", "sensors_compared", "not_rigid", "clock_rate")
_COMPARED_SCANS = 10
_STEADY_SCANS = 30  # without a replay, after which a time offset is a figure to keep


class _Trial(NamedTuple):
    kind: Kind
    evidence: Evidence
    hypothesis: Hypothesis  # the replay with one candidate

    def changes(self) -> list[Change]:
        return list(self.kind.changes(self.evidence, self.hypothesis.calibration))


class Repairer:
    def __init__(
        self, set_by_user: frozenset[str], lidars: int, clock: OutputClock, misfits: Misfits, findings: Findings
    ) -> None:
        self._set_by_user, self._misfits, self._findings = set_by_user, misfits, findings
        self._schedule = Schedule(lidars)
        self._time_offsets = TimeOffsets(clock, findings)
        self._guessed_scales: dict[int, Factors] = {}
        self._steady_scans = 0
        self._has_diagnosed = False

    def note_record(self, history: History, periods_s: Sequence[float]) -> None:
        """After each scan."""
        newest = history.live.records[-1]
        if newest.scan.is_usable:
            self._schedule.note(newest)
            self._time_offsets.note(newest)
            if f"{LIDAR_NAMES[newest.lidar]}_scale" not in self._set_by_user:
                self._guessed_scales[newest.lidar] = newest.scan.scale
        if self._schedule.fits_lastingly and self._has_diagnosed and not newest.is_strained:
            self._misfits.end(newest.time_s)
        if not history.is_complete:
            self._schedule.stop_refining()
        if self._steady_scans >= _STEADY_SCANS:
            self._steady_scans = 0
            if not self._schedule.is_in_doubt(newest):
                self._tell(history, periods_s, is_last=False)

    def finish(self, history: History, periods_s: Sequence[float]) -> None:
        """The input has ended. A run that is mostly wrong gets its diagnosis now, if it has had none."""
        if self._misfits.wrong_share(history.provisional()) <= 0.5:
            self._tell(history, periods_s, is_last=True)
            return
        tell_of_length_units(history.live, self._guessed_scales, self._findings)
        if not self._has_diagnosed:
            lidar = history.live.records[-1].lidar
            evidence = Evidence.of(Trigger.POOR_FIT, lidar, history, None, self._set_by_user)
            at_once(self._diagnosed(evidence, history.oldest_s))

    def _tell(self, history: History, periods_s: Sequence[float], is_last: bool) -> None:
        """Of what has been found without a repair."""
        self._time_offsets.tell(history, periods_s, is_last)
        tell_of_extrinsics(history.live, self._findings)
        tell_of_length_units(history.live, self._guessed_scales, self._findings)

    @property
    def calibration_is_proven(self) -> bool:
        return self._schedule.is_proven

    def examination(self, history: History, is_checking: bool) -> tuple[Purpose, Work[Takeover | None]] | None:
        """After each scan while no repair is under way: the work to begin, if some fault is suspected."""
        newest = history.live.records[-1]
        self._steady_scans += newest.is_moving and not is_checking
        for trigger, lidars in self._schedule.due(newest, is_checking) if newest.scan.is_usable else []:
            cases = [Evidence.of(trigger, lidar, history, self._schedule.onset, self._set_by_user) for lidar in lidars]
            if suspects := [
                (kind, case) for case in cases if case.has_scans for kind in KINDS if kind.is_suspected(case)
            ]:
                purpose = Purpose.REPAIR if trigger.is_poor_fit or trigger is Trigger.STRAIN else Purpose.CHECK
                return purpose, self._examined(suspects, history)
        return None

    def _examined(self, suspects: Sequence[tuple[Kind, Evidence]], history: History) -> Work[Takeover | None]:
        """Every candidate is replayed up to one scan. Only the best goes on until it is level with the live one."""
        evidence, takeover = suspects[0][1], None
        quick = [each for each in suspects if each[0] in _QUICK_KINDS]
        slow = [each for each in suspects if each[0] not in _QUICK_KINDS]
        best = (yield from _best_trial(quick, history)) or (yield from _best_trial(slow, history))
        if best is not None and not self._is_refused(best):
            best = best._replace(hypothesis=(yield from caught_up(best.hypothesis, history)))
            if _margin(best, history) > 1:
                takeover = Takeover(best.hypothesis, evidence.records[0].scan)
                self._note_repair(best)
        if best is None and evidence.trigger in (Trigger.POOR_FIT, Trigger.STRAIN):
            yield from self._diagnosed(evidence, self._schedule.poor_since_s)
        self._schedule.note_examination(evidence.trigger, repaired=takeover is not None)
        return takeover

    def _note_repair(self, trial: _Trial) -> None:
        self._steady_scans, old, new = 0, trial.evidence.calibration, trial.hypothesis.calibration
        if trial.kind is not refinement:
            self._misfits.end(trial.hypothesis.records[0].time_s)
        if (new.units, new.cloud_scales, new.deskewed_to) != (old.units, old.cloud_scales, old.deskewed_to):
            self._findings.retract(*_SYMPTOMS)
            self._time_offsets.forget()
        for change in trial.changes():
            if change.finding:
                self._findings.note(change.finding, 1, **change.values)

    def _diagnosed(self, evidence: Evidence, poor_since_s: float | None) -> Work[None]:
        """No repair has helped. The figures alone are worth telling only once the fit has long been poor."""
        if poor_since_s is None and not (evidence.trigger is Trigger.STRAIN or evidence.records[-1].is_implausible):
            return
        found = yield from diagnosis(evidence)
        if found is None or (poor_since_s is None and found.code == "sensors_compared"):
            return
        if found.code == "gravity_missing":
            self._findings.retract("accel_in_g", "accel_in_si", "accel_scale")
        if found.code != "sensors_compared" or not self._has_diagnosed:
            self._findings.note(found.code, 1, **found.values)
        self._has_diagnosed = True
        if found.finds_fault:
            self._misfits.begin(evidence.records[-1].time_s if poor_since_s is None else poor_since_s)

    def _is_refused(self, trial: _Trial) -> bool:
        """What the user set is only questioned."""
        questioned = [change for change in trial.changes() if change.parameter in self._set_by_user]
        for change in questioned:
            self._findings.note("setting_questioned", name=change.parameter, value=change.better_value)
        return bool(questioned)


def _best_trial(suspects: Sequence[tuple[Kind, Evidence]], history: History) -> Work[_Trial | None]:
    offers: list[tuple[Kind, Evidence, Calibration]] = []
    for kind, evidence in suspects:
        offers += [(kind, evidence, candidate) for candidate in (yield from kind.candidates(evidence))]
    if not offers:
        return None
    first, given = suspects[0][1].records[0], [record.scan for record in history.provisional()]
    if first.scan not in given:  # A new time offset has left it without the IMU's samples.
        return None
    best, most, since_first, imu = None, 1.0, given[given.index(first.scan) :], history.imu
    for rank, (kind, evidence, candidate) in enumerate(offers):
        if scans := from_first_usable(covered(since_first, candidate.time_offsets_s, imu)):
            replay = yield from replayed(history.live, candidate, scans, imu, _start(evidence, candidate, scans[0]))
            trial = _Trial(kind, evidence, replay)
            if (margin := _margin(trial, history) * (1 - 0.01 * rank)) > most:
                best, most = trial, margin
    return best


def _start(evidence: Evidence, candidate: Calibration, first: Scan) -> Start:
    """A start-up in motion costs hundreds of scans, so what is known of the first velocity is used."""
    history, live = evidence.history, evidence.history.live
    if evidence.last_sound and (known := start_after(evidence.last_sound, candidate, first, history.imu)):
        return known
    is_refinement = evidence.trigger is Trigger.MOTION and live.scans == len(live.records)
    if is_refinement and first is live.records[0].scan and not live.started_at_rest:
        offsets_s = candidate.time_offsets_s
        return replace(live.start, extrinsics=candidate.extrinsics, time_offsets_s=offsets_s, is_reviewed=True)
    return candidate.start(history.anchor(evidence.records[0]))


def _margin(trial: _Trial, history: History) -> float:
    """Above 1 if the trial fits the lidar's last scans as much better than the live hypothesis as its kind asks.

    Any gain will do if the live biases are implausible, and an equal fit if the trial gets it without straining the
    IMU as the live one must. A trial that fits poorly itself gains nothing.
    """
    own = [record for record in trial.hypothesis.records if record.lidar == trial.evidence.lidar][-_COMPARED_SCANS:]
    if not own or trial.hypothesis.is_lost or own[-1].fits_poorly:
        return 0.0
    live = {record.scan: record for record in history.provisional()}
    own = [record for record in own if record.scan in live]
    gain = total_score(own) / max(total_score(live[record.scan] for record in own), 1.0)
    doubted = trial.evidence.records[-1]
    if trial.kind is disagreement and doubted.is_strained and own and not own[-1].is_strained:
        return gain / _AS_WELL
    return gain / (1.0 if doubted.is_implausible else trial.kind.LEAST_GAIN)
