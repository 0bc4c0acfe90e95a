"""The one way from stamped arrays to estimates. What happens on the way is returned as events, in order."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..common.arrays import Array
from ..common.findings import Finding, Findings
from ..common.geometry import from_seven
from ..common.spool import Spool
from ..core.maps.interface import SURFEL
from ..files.maps import load_surfels
from ..parameters.config import Config
from ..registration.reference_map import ReferenceMap
from ..sensors.preprocessor import Preprocessor
from ..sensors.scans import RawScan, Scan
from .compiling import import_for_recovery, kernels
from .one_pass import Pass, Settled, Summary, Tracked
from .saved_map import SavedMap


@dataclass(frozen=True)
class Restarted:
    """A pass has ended, and all its scans have settled. Later events are of the next."""

    ended: Pass


Event = Tracked | Settled | Restarted | Finding


class Pipeline:
    """Add samples and scans in any interleaving, and call `process`. Use it from one thread."""

    def __init__(self, config: Config, findings: Findings, may_pause: bool = False) -> None:
        """`may_pause`: nobody waits for the poses, or all is loaded already. So what is seldom needed is put off."""
        self._config, self._findings, self._may_pause = config, findings, may_pause
        self._preprocessor = Preprocessor(config, findings)
        map_path = config.localisation.map_path
        self.loaded_map: ReferenceMap | None = None
        self._extended_map = Spool(SURFEL)  # all of the loaded map, if the saved map is to hold it too
        if map_path:
            self.loaded_map = ReferenceMap(surfels := load_surfels(map_path))
            self._extended_map.add([surfels] if config.localisation.loop_closure else [])
        extrinsics = [np.eye(4) if each.extrinsic is None else from_seven(each.extrinsic) for each in config.lidars]
        self.current = self._new_pass(np.array(extrinsics))

    @property
    def scan_spans_s(self) -> list[float]:
        """How long each lidar's scans last, or 0 until that is known."""
        return self._preprocessor.spans_s

    def add_imu(self, stamps_ns: Array, gyro: Array, accel: Array) -> list[Event]:
        """(n,), (n, 3) and (n, 3), in the sensor's own units. There are events only if time has jumped back."""
        events: list[Event] = []
        rows = self._preprocessor.imu_rows(stamps_ns, gyro, accel)
        while (jump := self.current.add_imu(rows)) is not None:
            self._findings.note("time_jumped_back", seconds=jump.seconds)
            events += self.restart()
            rows = jump.rows
        return events

    def add_scan(self, raw: RawScan) -> Scan:
        """Returns the thinned scan, by which its records will be known."""
        kernels.before_scan()
        scan = self._preprocessor.scan(raw)
        self.current.add_scan(scan, raw.T_imu_lidar)
        return scan

    def process(self, finished: bool = False, should_stop: Callable[[], bool] = lambda: False) -> list[Event]:
        """`finished`: the input has ended, so the last scans are tracked even if the IMU does not quite cover them.

        Once `should_stop` says so, the scans that are left wait for the next call.
        """
        if self.current.fits_poorly if self._may_pause else self.current.scans:
            import_for_recovery()
        return [*self.current.process(finished, should_stop), *self._findings.take_new()]

    def restart(self) -> list[Event]:
        """Finish the pass, and start another with its extrinsics."""
        events, ended = self.process(finished=True), self.current
        self._findings.begin_pass()
        self.current = self._new_pass(ended.extrinsics.copy())
        return [*events, Restarted(ended)]

    def saved_map(self, one_pass: Pass, summary: Summary) -> SavedMap:
        """Of the current pass or one that has ended, with its summary."""
        return SavedMap(summary, one_pass.surfels, one_pass.sweeper(), self._extended_map)

    def _new_pass(self, extrinsics: Array) -> Pass:
        return Pass(self._config, self._findings, self._preprocessor.epoch, extrinsics, self.loaded_map)
