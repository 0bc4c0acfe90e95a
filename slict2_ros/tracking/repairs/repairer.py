"""Runs the kinds of repair. A candidate takes over only if the recent scans, replayed with it, fit better."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from ...common.findings import Findings
from ...common.work import Work
from ...core.inputs.start import Start
from ...sensors.scans import Scan, from_first_usable
from ..calibration import Calibration
from ..coasting import start_after
from ..history import History, Takeover
from ..hypothesis import Hypothesis
from ..misfits import Misfits
from ..output_clock import OutputClock
from ..record import Record, total_score
from ..replay import caught_up, covered, replayed
from ..side_work import Purpose
from . import deskewed_cloud, disagreement, refinement, sudden_change
from .kind import Change, Evidence, Kind, Trigger
from .proof import Proof
from .schedule import PROVEN_AFTER, Schedule
from .telling import Teller

# Of two equal candidates, the earlier wins. The quick kinds are tried first, and if one helps, the others are not.
KINDS: tuple[Kind, ...] = (sudden_change, disagreement, deskewed_cloud, refinement)
_QUICK_KINDS = (sudden_change,)
_AS_WELL = 0.97  # of the live score
_COMPARED_SCANS = 10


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
        self._teller = Teller(set_by_user, clock, misfits, findings)
        self._proof, self._steady_scans = Proof(), 0

    def note_record(self, history: History, periods_s: Sequence[float], slowness: int) -> None:
        """After each scan."""
        newest = history.live.records[-1]
        if newest.scan.is_usable:
            self._schedule.note(newest, slowness)
            self._proof.note(newest)
            self._teller.note(newest)
        if self._misfits.is_open and self._schedule.fits_lastingly and not newest.is_strained:
            self._misfits.end(newest.time_s)
        if not history.is_complete:
            self._schedule.stop_refining()
        if self._steady_scans >= PROVEN_AFTER:  # By now a time offset is a figure to keep.
            self._steady_scans = 0
            if not self._schedule.is_in_doubt(newest):
                self._teller.tell(history, periods_s)

    def finish(self, history: History, periods_s: Sequence[float]) -> None:
        """The input has ended."""
        self._teller.finish(history, periods_s, self._proof.axes)

    @property
    def calibration_is_proven(self) -> bool:
        return self._schedule.is_proven

    def may_name_a_cause(self, newest: Record) -> bool:
        """Whether the fit is so poor that it will be examined again."""
        return newest.fits_poorly or self._schedule.poor_since_s is not None

    def examination(self, history: History, is_checking: bool) -> tuple[Purpose, Work[Takeover | None]] | None:
        """After each scan while no repair is under way: the work to begin, if some fault is suspected."""
        newest = history.live.records[-1]
        self._steady_scans += newest.is_moving and not is_checking
        for trigger, lidars in self._schedule.due(newest, is_checking) if newest.scan.is_usable else []:
            known = self._schedule.onset, self._set_by_user, self._proof.axes
            cases = [Evidence.of(trigger, lidar, history, *known) for lidar in lidars]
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
        if best is None and evidence.trigger is Trigger.POOR_FIT and evidence.last_sound is not None:
            # A long good fit proves little if it was all on a straight road. So the fault may be an old one after all.
            evidence = evidence.from_the_start()
            best = yield from _best_trial([(kind, evidence) for kind, _ in slow], history)
        if best is not None and not self._is_refused(best):
            best = best._replace(hypothesis=(yield from caught_up(best.hypothesis, history)))
            if _margin(best, history) > 1:
                takeover = Takeover(best.hypothesis, evidence.records[0].scan)
                self._note_repair(best)
        if best is None and evidence.trigger in (Trigger.POOR_FIT, Trigger.STRAIN):
            yield from self._teller.diagnosed(evidence, self._schedule.poor_since_s)
        self._schedule.note_examination(evidence.trigger, repaired=takeover is not None)
        return takeover

    def _note_repair(self, trial: _Trial) -> None:
        self._steady_scans = 0
        if trial.kind is not refinement:
            self._misfits.end(trial.hypothesis.records[0].time_s)
            self._teller.note_repair(trial.evidence.calibration, trial.hypothesis.calibration)
        for change in trial.changes():
            if change.finding:
                self._findings.retract(*change.outdates)
                self._findings.note(change.finding, 1, **change.values)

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
    if best and best.kind is deskewed_cloud and not best.evidence.times_are_guessed:
        # Its gain is so small that a replay's new map may account for it. So it must also beat a replay with no change.
        old, scans = best.evidence.calibration, [record.scan for record in best.hypothesis.records]
        if scans := from_first_usable(covered(scans, old.time_offsets_s, imu)):
            control = yield from replayed(history.live, old, scans, imu, _start(best.evidence, old, scans[0]))
            if most < best.kind.LEAST_GAIN * _margin(best._replace(hypothesis=control), history):
                return None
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
    # A start may strain the live one for a moment. That excuses nothing once it has passed.
    rival = live[own[-1].scan] if own else trial.evidence.records[-1]
    if trial.kind is disagreement and rival.is_strained and own and not own[-1].is_strained:
        return gain / _AS_WELL
    is_implausible = trial.evidence.records[-1].is_implausible and rival.fits_poorly
    return gain / (1.0 if is_implausible else trial.kind.LEAST_GAIN)
