"""One unbroken stretch of time: takes each covered scan through the run, and replaces the run when it must."""

from array import array
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ..common import limits
from ..common.arrays import Array
from ..common.findings import Findings
from ..common.geometry import from_seven
from ..common.stopwatch import STAGES, Stopwatch
from ..core.estimator import STARTING_SCANS
from ..core.kernels.threads import ThreadGovernor
from ..estimate import LOST
from ..parameters.config import LIDAR_NAMES, Config
from ..sensors.synchronizer import Arrival, Synchronizer
from .journal import ROW, Spool, row_of
from .recovery import restarted
from .repairs import Repairs
from .run import Bench, Record, Rig, Run, usable
from .startup import SETTLED_AFTER, advanced, is_starting, run_over

_BLURRING_PERIOD_S = 0.045  # So slow an IMU misses the changes that show a small time offset.
_UNIT_SCANS = 4
_STILL_SCANS = 10  # With fewer scans in motion behind it, a run can be made again without loss.


class Tracker:
    """The last few seconds of records are provisional: a repair may replace them."""

    def __init__(self, config: Config, findings: Findings) -> None:
        lidars, self._findings = len(config.lidars), findings
        extrinsics = np.array(
            [np.eye(4) if lidar.extrinsic is None else from_seven(lidar.extrinsic) for lidar in config.lidars]
        )
        held = tuple(lidar.time_offset_s is not None for lidar in config.lidars)
        self._first_rig = Rig(extrinsics, (0.0,) * lidars, held, (False,) * lidars)
        self.source = Synchronizer(config, lidars, findings)
        self._bench = Bench(config.settings, self.source, Stopwatch())
        self._governor = ThreadGovernor()
        self.repairs = Repairs(self._bench, lidars, config.pinned, findings)
        self.run: Run | None = None
        self.epoch_ns: int | None = None  # Inside, time is in seconds from this.
        self.on_final: Callable[[Record], None] = lambda record: None
        self.spool = Spool()
        self.segments = self.scans = self.revision = 0  # The revision counts changes of the map.
        self._earlier: deque[tuple[Record, int]] = (
            deque()
        )  # provisional records of runs that were lost, with the spool's size then
        self._rows = bytearray()
        self._final_moving = 0
        self._stage_s = array("f")

    @property
    def rig(self) -> Rig:
        return self._first_rig if self.run is None else self.run.rig

    @property
    def settled(self) -> bool:
        return self.run is not None and not is_starting(self.run) and not self.run.lost

    def next_record(self, finished: bool, then: Callable[[Record], None]) -> Record | None:
        """Track the next scan that the IMU covers. What `then` does with its record counts towards its time."""
        while True:
            self._bench.watch.resume()
            offsets_s = [
                self.run.estimator.window.time_offset_s(k) if self.run else 0.0 for k in range(len(self.rig.instant))
            ]
            arrival = self.source.next_scan(offsets_s, finished)
            if arrival is None:
                return None
            if not usable(arrival) and not arrival.reported:
                self._findings.note("few_points", lidar=LIDAR_NAMES[arrival.cloud.lidar])
            if self.run is None and not usable(arrival):
                continue
            with self._governor:
                record = self._track(arrival)
            if not arrival.reported:
                arrival.reported = True
                then(record)
                self._count_time(arrival)
                return record

    def set_extrinsic(self, lidar: int, T_imu_lidar: Array) -> None:
        """Before that lidar's first scan. The run's window shares this array."""
        self.rig.extrinsics[lidar] = T_imu_lidar

    def finish(self) -> None:
        if self.run is not None:
            self.repairs.say_offsets(self.run)
            self.run.settle()
            self._finalise(np.inf)

    def rows(self) -> Array:
        """One for each scan; see journal.ROW."""
        return np.frombuffer(bytes(self._rows) + b"".join(map(row_of, self.records())), ROW)

    def stage_seconds(self) -> Array:
        """(scans, stages), without the first scans, which load or compile the kernels."""
        seconds = np.array(self._stage_s, float).reshape(-1, len(STAGES))
        warming = STARTING_SCANS * len(self.rig.instant)
        return seconds[warming:] if len(seconds) > warming else seconds

    def last_scan_s(self) -> float:
        return sum(self._stage_s[-len(STAGES) :])

    def surfels(self) -> Iterator[Array]:
        """The whole map, in pieces. Another thread may go on tracking."""
        if (run := self.run) is not None:
            yield from run.estimator.map.surfels()
            yield from list(run.evicted)
        yield from self.spool.pieces()

    def records(self) -> list[Record]:
        """Those that are still provisional."""
        return [*(record for record, _ in self._earlier), *(self.run.records if self.run else ())]

    def _track(self, arrival: Arrival) -> Record:
        if self.run is None:
            self.run, self.segments = self._first_run(arrival), 1
        else:
            self.run = advanced(self._with_accel_unit_checked(self.run), arrival)
            self._repair(self.run)
        if self.run.lost:
            self._recover(self.run)
        run = self.run
        repairable = self._earlier or self._final_moving < _STILL_SCANS  # A repair may yet discard the map.
        if run.evicted and not repairable:
            self.spool.add(run.evicted)
            run.evicted = []
        self.revision += run.records[-1].step.keyframe
        self._finalise(run.records[-1].time_s - limits.HISTORY_S)
        return run.records[-1]

    def _first_run(self, arrival: Arrival) -> Run:
        samples = self.source.samples(arrival.cloud.start_s - 0.05, arrival.cloud.end_s)
        self.source.readings.choose_accel_unit(samples, final=False)
        rig = replace(self._first_rig, gyro_unit=self.source.readings.choose_gyro_unit(samples))
        if _BLURRING_PERIOD_S < np.diff(self.source.imu.rows[:9, 0]).min(initial=np.inf) < np.inf:
            rig = replace(rig, held_offsets=(True,) * len(rig.instant))
        return Run(self._bench, rig, rig.start(), arrival)

    def _with_accel_unit_checked(self, run: Run) -> Run:
        if self.scans != _UNIT_SCANS:
            return run
        arrivals = [record.arrival for record in run.records]
        samples = self.source.samples(arrivals[0].cloud.start_s - 0.05, arrivals[-1].cloud.end_s)
        return (
            run_over(self._bench, run.rig, arrivals)
            if self.source.readings.choose_accel_unit(samples, final=True)
            else run
        )

    def _repair(self, run: Run) -> None:
        records = self.records() if self._earlier else run.records
        anchor, whole = records[0].pose if self._rows else None, self._final_moving < _STILL_SCANS
        better = self.repairs.better_run(run, records, anchor, whole)
        if better is None:
            return
        if self._earlier:
            self.spool.count = self._earlier[0][1] if whole else self.spool.count
        elif not whole:
            self.spool.add([*run.evicted, *run.estimator.map.surfels()])
        taken = {id(record.arrival) for record in better.records}
        newest_s = better.records[-1].arrival.cloud.start_s
        self.source.put_back(
            [each.arrival for each in records if id(each.arrival) not in taken and each.arrival.cloud.end_s > newest_s]
        )
        if whole:
            self.segments = 1
            self._findings.retract("tracking_lost", "tracking_regained", "new_segment")
        self._earlier.clear()
        self.run = better

    def _recover(self, run: Run) -> None:
        at_s = run.last_good.time_s - self._first_s()
        if run.records[-1].state == LOST and (len(run.records) < 2 or run.records[-2].state != LOST):
            self._findings.note("tracking_lost", at_s=at_s)
        fresh: list[Arrival] = []
        for record in reversed(run.records):
            if record.state != LOST or (fresh and fresh[0].cloud.end_s - record.arrival.cloud.end_s > 1.0):
                break
            fresh[:0] = [record.arrival]
        while fresh and not usable(fresh[0]):
            fresh.pop(0)
        if sum(usable(each) and each.cloud.lidar == fresh[0].cloud.lidar for each in fresh) < SETTLED_AFTER:
            return
        self.run = restarted(run, fresh)
        self._earlier += [(record, self.spool.count) for record in list(run.records)[: -len(self.run.records)]]
        self.spool.add(run.evicted)
        if self.run.estimator.map is run.estimator.map:
            self._findings.note("tracking_regained", at_s=self.run.records[0].time_s - self._first_s())
        else:
            self.spool.add(run.estimator.map.surfels())
            self.segments += 1
            self._findings.note("new_segment", why=run.lost, at_s=at_s)

    def _first_s(self) -> float:
        return float(array("d", self._rows[:8])[0]) if self._rows else self.records()[0].time_s

    def _finalise(self, before_s: float) -> None:
        assert self.run is not None
        records = self.run.records
        while self._earlier or len(records) > (before_s < np.inf):
            record = self._earlier[0][0] if self._earlier else records[0]
            if record.time_s >= before_s:
                self.source.forget_before(record.time_s)
                return
            (self._earlier if self._earlier else records).popleft()
            self._rows += row_of(record)
            self._final_moving += record.moving
            self.on_final(record)

    def _count_time(self, arrival: Arrival) -> None:
        self._bench.watch.lap("other")
        self._stage_s.extend(self._bench.watch.take())
        self._stage_s[-1] += arrival.cost_s
        self.scans += 1
