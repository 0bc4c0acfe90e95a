"""Bundles in, poses out. The tracker keeps one live hypothesis, and beside it prepares a better one when it must."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from ..common import limits
from ..common.arrays import Array, Pose
from ..common.findings import Findings
from ..common.geometry import identity
from ..common.stopwatch import Stopwatch
from ..common.work import at_once
from ..core.kernels.threads import hire_helpers
from ..parameters.config import Config
from ..sensors.bundles import ImuHistory, SensorBundle
from ..sensors.point_times import USUAL_PERIOD_S
from ..sensors.scans import Scan
from . import moving_scene, recovery, startup
from .calibration import Calibration, confirmed_accel_unit, first_guess, lacks_gravity
from .history import History, Takeover
from .hypothesis import Hypothesis
from .losses import Losses
from .misfits import Misfits
from .odom import LivePose, OdomFrame
from .output_clock import OutputClock
from .record import Record
from .repairs.repairer import Repairer
from .replay import replayed
from .side_work import Purpose, SideWork
from .states import TRANSITIONS, Event, State

_SCANS_TO_CONFIRM_UNIT, _SCANS_TO_MISS_GRAVITY = 4, 12
# The side work after each scan, in scans. While no pose goes out there is none to hold up, and more to hurry for.
BUDGET, BUDGET_WHILE_LOST = 6.0, 12.0
_MOST_SETTLED = 3  # for each scan, since a replay holds some back


class Outcome(NamedTuple):
    """What came of one bundle."""

    pose: LivePose | None  # None for a scan that has had one already
    settled: list[Record]  # older records that no repair will change any more
    postponed: list[Scan]  # to be given again, because a repair has moved them past the IMU's newest sample
    needed_from_s: float  # No scan from before this time will be replayed.


class Tracker:
    def __init__(
        self, config: Config, extrinsics: Array, clock: OutputClock, watch: Stopwatch, findings: Findings
    ) -> None:
        """`extrinsics` is (lidars, 4, 4): T_imu_lidar."""
        self._config, self._watch, self._findings = config, watch, findings
        is_fixed = tuple(lidar.time_offset_s is not None for lidar in config.lidars)
        self._given = Calibration.of(extrinsics, is_fixed, tuple(map(config.bounds_extrinsic, range(len(extrinsics)))))
        self._history: History | None = None
        self._misfits = Misfits(findings)
        self._repairer = Repairer(config.set_by_user, len(extrinsics), clock, self._misfits, findings)
        self._side_work = SideWork(len(extrinsics))
        self._losses = Losses(findings)
        self._odom = OdomFrame(clock)
        self._scans, self._restart_failed = 0, False
        self.state = State.WAITING
        self.map_revision = 0  # rises whenever the surfels change

    @property
    def hypothesis(self) -> Hypothesis | None:
        """The live one."""
        return None if self._history is None else self._history.live

    @property
    def calibration(self) -> Calibration:
        """That the live hypothesis started from."""
        return self._given if self.hypothesis is None else self.hypothesis.calibration

    def T_odom_track(self) -> Pose:
        """As it is for the next pose."""
        return identity() if self.hypothesis is None else self._odom.T_odom_track(self.hypothesis)

    def time_offsets_s(self) -> list[float]:
        """Each lidar's, as now estimated."""
        return list(self._given.time_offsets_s) if self.hypothesis is None else self.hypothesis.time_offsets_s()

    def set_extrinsic(self, lidar: int, T_imu_lidar: Array) -> None:
        """Before that lidar's first scan. The live estimator shares this array, but replays have copies."""
        for extrinsics in (self._given.extrinsics, self.calibration.extrinsics, self.calibration.stated_extrinsics):
            extrinsics[lidar] = T_imu_lidar
        self._side_work.cancel(*Purpose)

    def track(self, bundle: SensorBundle) -> Outcome | None:
        """None for a scan that is too poor to start from."""
        if self._history is None and not bundle.scan.is_usable:
            return None
        hire_helpers()
        history = self._start(bundle) if self._history is None else self._advance(self._history, bundle)
        newest, pose, postponed = history.live.records[-1], None, []
        self.map_revision += newest.step.added_keyframe
        # A throttled lidar leaves more time after each scan, and takes longer to show a fault.
        slowness = max(round(min(bundle.periods_s) / USUAL_PERIOD_S), 1)
        if not bundle.is_repeat:
            self._scans += 1
            self._findings.occasions.now_s = newest.time_s - history.first_s
            self._misfits.label(newest)
            pose = self._odom.pose_of(history.live)
            if Purpose.SCREEN not in self._side_work:
                self._losses.note_record(history)
            may_tell = self._losses.has_untold_doubts and Purpose.REPAIR not in self._side_work
            if may_tell and not self._repairer.may_name_a_cause(newest):
                self._losses.tell_doubts(self._misfits.is_open)
            if not history.live.was_cut:
                self._repairer.note_record(history, bundle.periods_s, slowness)
            self._begin_side_work(history)
            postponed = self._do_side_work(
                history, slowness * (BUDGET_WHILE_LOST if self.state is State.LOST else BUDGET)
            )
        history_s = min(slowness * limits.HISTORY_S, limits.LONGEST_HISTORY_S)
        settled = history.settle(min(newest.time_s - history_s, self._side_work.needs_from_s), _MOST_SETTLED)
        return Outcome(pose, self._misfits.settle(settled), postponed, history.oldest_s)

    def finish_mapping(self) -> None:
        """The map and the prior take in a scan in the background, or else when the next needs them. This waits."""
        if self.hypothesis is not None:
            self.hypothesis.finish_mapping()
            self.hypothesis.estimator.prior.finish()

    def finish(self, periods_s: Sequence[float]) -> list[Record]:
        """The input has ended, so the side work is done at once, and all records settle."""
        if (history := self._history) is None:
            return []
        self._do_side_work(history, math.inf)
        self._repairer.finish(history, periods_s)
        self._losses.tell_doubts(self._misfits.is_open)
        history.live.finish()
        settled = self._misfits.settle(history.settle(math.inf, math.inf))
        self._misfits.tell()
        return settled

    def tell_segments(self, is_joined: Callable[[int], bool], is_last: bool) -> None:
        """Say which losses are mended. `is_joined` tells of a map_id whether it is aligned with the run before it."""
        if self._history is not None:
            self._losses.tell_segments(is_joined, math.inf if is_last else self._findings.occasions.now_s)

    def provisional(self) -> Sequence[Record]:
        """The records that have not settled, oldest first."""
        return [] if self._history is None else self._history.provisional()

    def _follow(self, live: Hypothesis, event: Event | None) -> None:
        """The one place where the state changes: by the event that made `live` the live one, then by how it fares."""
        if event is not None:
            self.state = TRANSITIONS[self.state, event]
        if live.is_lost and self.state is not State.LOST:
            self.state = TRANSITIONS[self.state, Event.FIT_LOST]
        elif self.state is State.STARTING and not startup.is_starting(live):
            self.state = TRANSITIONS[self.state, Event.START_SETTLED]

    def _start(self, bundle: SensorBundle) -> History:
        guess = first_guess(self._given, bundle.scan.cloud, bundle.imu, self._config, self._findings)
        first = Hypothesis(self._config.settings, self._watch, guess, guess.start(), bundle.scan, bundle.imu)
        self._history = History(first, bundle.imu)
        self._follow(first, Event.FIRST_SCAN)
        return self._history

    def _advance(self, history: History, bundle: SensorBundle) -> History:
        """The start-up is not side work. It is bounded as it is, and no pose is worth having until it is done."""
        live, history.imu = history.live, bundle.imu
        is_due = self._scans == _SCANS_TO_CONFIRM_UNIT and live.records
        if self._scans == _SCANS_TO_MISS_GRAVITY * len(self._config.lidars) and live.records:
            first = history.provisional()[0].scan.cloud
            if lacks_gravity(first, bundle.scan.cloud, bundle.imu, live.calibration.units, self._findings):
                self._misfits.begin(-math.inf)
        checked = self._with_accel_unit_confirmed(live, bundle.imu) if is_due else live
        advanced = at_once(startup.advanced(checked, [bundle.scan], bundle.imu))
        if advanced is not live:
            history.restart_live(advanced)
        self._follow(advanced, None if advanced is live else Event.REPLAYED)
        return history

    def _with_accel_unit_confirmed(self, live: Hypothesis, imu: ImuHistory) -> Hypothesis:
        scans, units = [record.scan for record in live.records], live.calibration.units
        unit = confirmed_accel_unit(scans[0].cloud, scans[-1].cloud, imu, self._config, self._findings)
        if unit == units.accel:
            return live
        self._side_work.cancel(*Purpose)
        calibration = replace(live.calibration, units=units._replace(accel=unit))
        return at_once(replayed(live, calibration, scans, imu, calibration.start()))

    def _begin_side_work(self, history: History) -> None:
        side_work = self._side_work
        if Purpose.SCREEN not in side_work and (direction := history.live.disputed) is not None:
            side_work.begin(Purpose.SCREEN, moving_scene.without_moving_body(history, direction), history.oldest_s)
        may_examine = Purpose.REPAIR not in side_work and not history.live.was_cut
        if may_examine and (due := self._repairer.examination(history, Purpose.CHECK in side_work)):
            side_work.cancel(Purpose.CHECK)
            side_work.begin(*due, history.oldest_s)
        # A new start is of no use under a wrong calibration. So it goes first only once, and only with a proven one.
        is_promising = self._repairer.calibration_is_proven and not self._restart_failed
        may_restart = self.state is State.LOST and Purpose.RECOVER not in side_work
        may_restart &= is_promising or Purpose.REPAIR not in side_work
        may_restart &= Purpose.SCREEN not in side_work  # That may yet mend the loss, with no new segment.
        if may_restart and (scans := recovery.fresh_scans(history.live)):
            side_work.begin(Purpose.RECOVER, recovery.restarted(history, scans), history.oldest_s)

    def _do_side_work(self, history: History, budget: float) -> list[Scan]:
        """Returns the scans that a new live hypothesis has yet to take."""
        postponed: list[Scan] = []
        for purpose, takeover in self._side_work.advance(budget) if self._side_work else ():
            if takeover is not None:
                postponed += self._take_over(history, purpose, takeover)
        return postponed

    def _take_over(self, history: History, purpose: Purpose, takeover: Takeover) -> list[Scan]:
        earlier, postponed = history.live, history.take_over(takeover)
        self._losses.note_takeover(earlier, history)
        self._odom.note_takeover()
        self.map_revision += 1
        self._follow(history.live, Event.RECOVERED if purpose is Purpose.RECOVER else Event.REPLAYED)
        self._restart_failed = purpose is Purpose.RECOVER and history.live.records[-1].fits_poorly
        if purpose in (Purpose.REPAIR, Purpose.CHECK):
            self._losses.note_repair(history)
        if purpose is Purpose.SCREEN:
            self._losses.note_moving_body(history)
        if purpose is Purpose.SCREEN or (purpose is Purpose.RECOVER and not self._restart_failed):
            self._side_work.cancel(Purpose.REPAIR)  # It fits, so the calibration is not at fault.
        self._side_work.cancel(Purpose.SCREEN, Purpose.RECOVER, Purpose.CHECK)
        return postponed
