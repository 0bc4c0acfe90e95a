"""Loop closure's place in a pass. It is given each scan as soon as that has left the estimator's window.

A repair or a recovery may yet replace such a scan. Loop closure is then wound back, and given the new ones.
"""

import importlib
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..common.arrays import Array
from ..common.errors import InputError
from ..common.findings import Findings
from ..core.factors.lidar import FEWEST_MATCHES, deskew
from ..core.inputs.settings import Settings
from ..core.maps.interface import transform_surfels
from ..core.maps.packed_rays import packed, unpacked
from ..core.trajectory import uncertainty
from ..core.trajectory.global_states import GRAVITY_M_S2, TIME_OFFSET, gravity_of
from ..mapping.loops.backlog import Backlog
from ..mapping.loops.closer import LoopCloser
from ..mapping.loops.closure import Closure
from ..mapping.loops.correction import Correction
from ..mapping.loops.drafts import Draft, Drafter
from ..mapping.loops.keyframe_log import KeyframeLog, PlacedScan
from ..mapping.loops.local_maps import LocalMapStore
from ..parameters.config import Config
from ..registration.reference_map import ReferenceMap
from ..sensors.scans import Scan
from ..tracking.record import Record
from ..tracking.states import LOST

# The shares of map_memory_mb: for the tracker's map, for building a local map, and for making the corrected map.
TRACKER_SHARE, _LOCAL_MAP_SHARE, _REMAPPING_SHARE = 0.67, 0.08, 0.25
_MOST_AT_ONCE = 3  # scans, so that catching up after a takeover holds up no pose


def _with_memory(settings: Settings, share: float) -> Settings:
    return replace(settings, map_memory_mb=max(int(share * settings.map_memory_mb), 1))


class LoopClosing:
    """Use it from the tracker's thread. Others may read `correction` and `local_maps`."""

    def __init__(self, config: Config, lidars: int, loaded_map: ReferenceMap | None, findings: Findings) -> None:
        self._settings, self._loaded_map, self._findings = config.settings, loaded_map, findings
        _preload()
        self._log = KeyframeLog()
        self._drafter = Drafter(config.settings, lidars, self._log)
        self._store = LocalMapStore(_with_memory(config.settings, _LOCAL_MAP_SHARE), self._log)
        self._closer = LoopCloser(self._store, loaded_map)
        self._backlog = Backlog(config.localisation.background_search)
        self._in_window = config.settings.window_size * lidars - 1  # the newest scans, whose poses will be revised
        self._drafts: list[Draft] = []
        self._settled = 0  # how many scans have
        self._offered: list[tuple[Record, Array]] = []  # the provisional ones, and the T_saved_own that each then had
        self._joined_segments = 0
        self._has_room = True

    @property
    def correction(self) -> Correction:
        return self._closer.correction if self._has_room else Correction(self._loaded_map is not None)

    def local_maps(self, correction: Correction) -> Iterator[Array]:
        """Their surfels, in the map's frame. That is a quick picture of the corrected map."""
        is_placed = correction.places([each.draft.segment for each in correction.maps])
        for local, T_map_local, placed in zip(correction.maps, correction.poses[1:], is_placed, strict=True):
            if placed:
                yield transform_surfels(T_map_local, self._store.surfels(local))

    def closure(self) -> Closure | None:
        """None while the odometry's own path and map need no correction."""
        correction, opened = self.correction, self._drafter.open_draft()
        if not correction.applies:
            return None
        drafts = (*self._drafts, *([] if opened is None else [opened]))
        settings = _with_memory(self._settings, _REMAPPING_SHARE)
        return Closure(correction, drafts, self._log, settings, self._loaded_map)

    def note_scan(self) -> None:
        """One is about to be tracked."""
        self._backlog.note_scan()

    def follow(
        self, settled: Sequence[Record], provisional: Sequence[Record], T_map_saved: Mapping[Scan, Array], is_last: bool
    ) -> None:
        """After each scan, with the records that it has settled. `is_last`: do all that is left, as the input has ended."""
        if not self._has_room:
            return
        try:
            self._offer_new([*settled, *provisional], len(settled), T_map_saved)
            if is_last:
                self._take(self._drafter.close())
                self._backlog.add(self._closer.finish())
                self._backlog.finish()
            else:
                self._backlog.advance()
        except InputError:  # Tracking matters more than loops.
            self._has_room = False
            self._findings.note("loops_given_up", path=tempfile.gettempdir())
        if (joined := self.correction.joined_segments) > self._joined_segments:
            self._findings.note("segments_joined", joined - self._joined_segments)
            self._joined_segments = joined

    def _offer_new(self, records: list[Record], settled: int, T_map_saved: Mapping[Scan, Array]) -> None:
        offered = self._offered
        kept = min(len(offered), len(records))
        while kept and not (
            offered[kept - 1][0] is records[kept - 1] and offered[kept - 1][1] is records[kept - 1].T_saved_own
        ):
            kept -= 1
        if kept < len(offered):
            del offered[kept:], self._drafts[self._drafter.rewind(self._settled + kept) :]
            self._backlog.add(self._closer.keep_first(len(self._drafts)))
        for k in range(kept, max(min(len(records) - self._in_window, kept + _MOST_AT_ONCE), settled)):
            record, later = records[k], records[min(k + self._in_window, len(records) - 1)]
            offered.append((record, record.T_saved_own))
            if (
                record.state != LOST
                and not record.step.fit.is_misfit
                and len(record.step.cloud.points) >= FEWEST_MATCHES
            ):
                self._take(self._drafter.offer(_placed(record, later, T_map_saved.get(record.scan)), self._settled + k))
        del offered[:settled]
        self._settled += settled
        self._drafter.settle(self._settled)

    def _take(self, draft: Draft | None) -> None:
        if draft is not None:
            self._drafts.append(draft)
            self._backlog.add(self._closer.add(draft))


def _preload() -> None:
    """Importing and compiling hold the GIL, so they would stall a pose even from another thread."""
    for module in ("scipy.sparse.csgraph", "scipy.sparse.linalg", "scipy.spatial.transform", "numpy.fft"):
        importlib.import_module(module)
    unpacked(*packed(np.ones((1, 6)), np.eye(4)), np.eye(4))


def _placed(record: Record, later: Record, T_map_saved: Array | None) -> PlacedScan:
    """`later` is the scan with which it left the window, and so knows best how the rig moved during it."""
    step, T_saved_own = record.step, record.T_saved_own
    lidar_states = later.lidar_states()[record.lidar]
    if later.part != record.part or step.cloud.start_s + lidar_states[TIME_OFFSET] < later.step.spline.start_s:
        later, lidar_states = record, step.lidar_states
    return PlacedScan(
        record.time_s,
        record.lidar,
        record.part.segment,
        record.part.leg,
        record.part.stretch,
        record.pose,
        uncertainty.carried(record.drift, T_saved_own),
        T_saved_own[:3, :3] @ gravity_of(step.global_states) / GRAVITY_M_S2,
        record.tilt_sigma_rad,
        T_map_saved,
        partial(deskew, later.step.spline, step.cloud, step.extrinsic, lidar_states),
        T_saved_own,
    )
