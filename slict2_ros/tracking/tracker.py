"""Bundles in, records out. The tracker keeps one live hypothesis, and replaces it with a better one when it must."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from ..common import limits
from ..common.arrays import Array
from ..common.findings import Findings
from ..common.stopwatch import Stopwatch
from ..core.kernels.threads import ThreadGovernor
from ..parameters.config import Config
from ..sensors.bundles import ImuHistory, SensorBundle
from ..sensors.scans import Scan
from . import recovery, startup
from .calibration import Calibration, confirmed_accel_unit, first_guess
from .history import History
from .hypothesis import Hypothesis
from .record import Record
from .repairs.repairer import Repairer
from .states import LOST, TRANSITIONS, Event, State

_SCANS_TO_CONFIRM_UNIT = 4


class Outcome(NamedTuple):
    """What came of one bundle."""

    record: Record  # the newest
    settled: list[Record]  # older ones that no repair will change any more
    postponed: list[Scan]  # to be given again, because a repair has moved them past the IMU's newest sample
    needed_from_s: float  # No scan from before this time will be replayed.


class Tracker:
    def __init__(self, config: Config, extrinsics: Array, watch: Stopwatch, findings: Findings) -> None:
        """`extrinsics` is (lidars, 4, 4): T_imu_lidar."""
        self._config, self._watch, self._findings = config, watch, findings
        self._given = Calibration.of(extrinsics, tuple(lidar.time_offset_s is not None for lidar in config.lidars))
        self._history, self._repairer = History(), Repairer(config.set_by_user, len(extrinsics), findings)
        self._governor = ThreadGovernor()
        self._scans = 0
        self.state = State.WAITING
        self.hypothesis: Hypothesis | None = None  # the live one
        self.segments = 0  # stretches of the run whose maps are not aligned with each other
        self.map_revision = 0  # rises with each keyframe

    @property
    def calibration(self) -> Calibration:
        """That the live hypothesis started from."""
        return self._given if self.hypothesis is None else self.hypothesis.calibration

    @property
    def last_good(self) -> Record | None:
        """The newest record that is not lost."""
        return None if self.hypothesis is None else self.hypothesis.last_good

    def time_offsets_s(self) -> list[float]:
        """Each lidar's, as now estimated."""
        live, lidars = self.hypothesis, range(len(self._given.extrinsics))
        return [live.estimator.window.time_offset_s(lidar) if live else 0.0 for lidar in lidars]

    def set_extrinsic(self, lidar: int, T_imu_lidar: Array) -> None:
        """Before that lidar's first scan. The live estimator shares this array."""
        self.calibration.extrinsics[lidar] = T_imu_lidar

    def track(self, bundle: SensorBundle) -> Outcome | None:
        """None for a scan that is too poor to start from."""
        live = self.hypothesis
        postponed: list[Scan] = []
        if live is None and not bundle.scan.is_usable:
            return None
        with self._governor:
            if live is None:
                live = self._start(bundle)
            else:
                live, postponed = self._repair(self._advance(live, bundle), bundle)
            if self.state is State.LOST:
                live = self._recover(live, bundle.imu)
        self._scans += not bundle.is_repeat
        newest = live.records[-1]
        self.map_revision += newest.step.added_keyframe
        self._history.take_evicted(live)
        settled, needed_from_s = self._history.settle(live, newest.time_s - limits.HISTORY_S)
        return Outcome(newest, settled, postponed, needed_from_s)

    def finish(self, periods_s: Sequence[float]) -> list[Record]:
        """The input has ended, so all records settle."""
        if self.hypothesis is None:
            return []
        self._repairer.tell_time_offsets(self.hypothesis, periods_s)
        self.hypothesis.finish()
        return self._history.settle(self.hypothesis, math.inf)[0]

    def provisional(self) -> Sequence[Record]:
        """The records that have not settled, oldest first."""
        return [] if self.hypothesis is None else self._history.provisional(self.hypothesis)

    def surfels(self) -> Iterator[Array]:
        """The whole map, in pieces. Another thread may go on tracking."""
        if (live := self.hypothesis) is not None:
            yield from live.estimator.map.surfels()
            yield from list(live.evicted)
        yield from self._history.surfels()

    def local_map(self) -> Callable[[], Iterator[Array]]:
        """A reader of the live hypothesis's surfels in memory. It stays valid when another hypothesis takes over."""
        assert self.hypothesis is not None
        return self.hypothesis.estimator.map.surfels

    def _follow(self, live: Hypothesis, event: Event | None) -> Hypothesis:
        """The one place where the state changes: by the event that made `live` the live one, then by how it fares."""
        self.hypothesis = live
        if event is not None:
            self.state = TRANSITIONS[self.state, event]
        if live.is_lost and self.state is not State.LOST:
            self.state = TRANSITIONS[self.state, Event.FIT_LOST]
        elif self.state is State.STARTING and not startup.is_starting(live):
            self.state = TRANSITIONS[self.state, Event.START_SETTLED]
        return live

    def _start(self, bundle: SensorBundle) -> Hypothesis:
        guess = first_guess(self._given, bundle.scan.cloud, bundle.imu, self._config, self._findings)
        self.segments = 1
        first = Hypothesis(self._config.settings, self._watch, guess, guess.start(), bundle.scan, bundle.imu)
        return self._follow(first, Event.FIRST_SCAN)

    def _advance(self, live: Hypothesis, bundle: SensorBundle) -> Hypothesis:
        is_due = self._scans == _SCANS_TO_CONFIRM_UNIT and live.records
        checked = self._with_accel_unit_confirmed(live, bundle.imu) if is_due else live
        advanced = startup.advanced(checked, [bundle.scan], bundle.imu)
        return self._follow(advanced, None if advanced is live else Event.REPLAYED)

    def _with_accel_unit_confirmed(self, live: Hypothesis, imu: ImuHistory) -> Hypothesis:
        scans, units = [record.scan for record in live.records], live.calibration.units
        unit = confirmed_accel_unit(scans[0].cloud, scans[-1].cloud, imu, self._config, self._findings)
        if unit == units.accel:
            return live
        return startup.replayed(live, replace(live.calibration, units=units._replace(accel=unit)), scans, imu)

    def _repair(self, live: Hypothesis, bundle: SensorBundle) -> tuple[Hypothesis, list[Scan]]:
        """The live hypothesis from now on, and the scans that it has yet to take."""
        better = self._repairer.better_hypothesis(live, self._history, bundle)
        if better is None:
            return live, []
        taken, newest_s = {record.scan for record in better.records}, better.records[-1].scan.cloud.start_s
        left = [record.scan for record in self._history.provisional(live) if record.scan not in taken]
        if self._history.is_complete:
            self.segments = 1
            self._findings.retract("tracking_lost", "tracking_regained", "new_segment")
        self._history.note_repair(live)
        return self._follow(better, Event.REPLAYED), [scan for scan in left if scan.cloud.end_s > newest_s]

    def _recover(self, lost: Hypothesis, imu: ImuHistory) -> Hypothesis:
        lost_at_s = lost.last_good.time_s - self._history.first_s(lost)
        if len(lost.records) < 2 or lost.records[-2].state != LOST:
            self._findings.note("tracking_lost", at_s=lost_at_s)
        if not (scans := recovery.fresh_scans(lost)):
            return lost
        live = self._follow(recovery.recovered(lost, scans, imu), Event.RECOVERED)
        self._history.note_recovery(lost, live)
        if live.estimator.map is lost.estimator.map:
            self._findings.note("tracking_regained", at_s=live.records[0].time_s - self._history.first_s(live))
        else:
            self.segments += 1
            self._findings.note("new_segment", why=lost.lost_because, at_s=lost_at_s)
        return live
