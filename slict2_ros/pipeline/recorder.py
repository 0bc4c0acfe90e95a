"""From the tracker's records to the store's tables.

A scan's points are stored as soon as it has left the estimator's window. A repair or a recovery may yet replace such a
scan. The tables are then wound back, and given the new ones.
"""

import math
import struct
from array import array
from collections.abc import Iterable, Sequence
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from ..common.arrays import Array, Pose, Surfels
from ..common.geometry import cell_keys, transform_points
from ..core.factors.lidar import FEWEST_MATCHES, deskew
from ..core.factors.rings import raised
from ..core.inputs.cloud import Cloud
from ..core.maps.planes import RAY
from ..core.trajectory.global_states import TIME_OFFSET
from ..core.trajectory.uncertainty import carried, position_variance
from ..mapping.fixes import Survey
from ..mapping.graph import Graph
from ..mapping.submaps import Submapper
from ..parameters.config import Config
from ..sensors.scans import RawScan, Scan, unthinned
from ..store import tables
from ..store.log import Store
from ..store.tables import (
    BLOB,
    DENSE_CLOUD,
    DENSE_POINT,
    IMU_SAMPLE,
    KEYFRAME,
    KEYFRAME_POINT,
    SCAN,
    TABLES,
    Tables,
)
from ..tracking.output_clock import OutputClock
from ..tracking.record import Record
from ..tracking.states import LOST, POSE_STATES, TRACKING
from .result import survey_of

_MOST_AT_ONCE = 6  # scans, so that catching up after a takeover holds up no pose
# Of the table of cubes that the dense cloud has lately been given.
_SLOT_BITS, _SCRAMBLE = 22, np.int64(-7046029254386353131)
_SURFELS_PER_BLOB = 100_000
# Without an output folder, a submap is kept only if this share of its keyframes are in a new cell, or face a new way there.
_NEW_SHARE, _CELL_M, _HEADINGS = 0.25, 2.0, 4


class Recorder:
    """Use it from the tracker's thread."""

    def __init__(self, config: Config, store: Store, clock: OutputClock, extended_map: Surfels | None) -> None:
        self._config, self._store, self._clock, self._extended_map = config, store, clock, extended_map
        self.submapper = Submapper(config.settings, len(config.lidars))
        self.raw_scans: WeakKeyDictionary[Scan, RawScan] = WeakKeyDictionary()  # those whose every point is wanted
        self.stage_seconds = array("f")  # of the scans since the last `tables`
        self._chunks: Tables = {name: [] for name in TABLES}
        self._rows, self._imu = bytearray(), list[Array]()  # likewise
        self._fixes = bytearray()  # likewise
        self._in_window = config.settings.window_size * len(config.lidars) - 1  # scans whose poses will be revised
        self._settled = 0  # how many scans have
        self._stored: list[tuple[Record, Pose]] = []  # the provisional ones, and the T_track_own that each then had
        self._cubes, self._rewinds = np.zeros(1 << _SLOT_BITS, np.int64), 0
        self._visited: set[int] = set()
        self._sifted = 0  # submaps

    def add_imu(self, rows: Array) -> None:
        if self._store.folder is not None:
            self._imu.append(rows)

    def add_fixes(self, rows: Array) -> None:
        self._fixes += rows.tobytes()

    def follow(self, settled: Sequence[Record], provisional: Sequence[Record], newest: Record) -> None:
        """After each scan, with the records that it has settled. `newest` is the last good one."""
        records, stored = [*settled, *provisional], self._stored
        kept = min(len(stored), len(records))
        while kept and not (
            stored[kept - 1][0] is records[kept - 1] and stored[kept - 1][1] is records[kept - 1].T_track_own
        ):
            kept -= 1
        if kept < len(stored):
            del stored[kept:]
            self._rewind(self._settled + kept)
        for k in range(kept, max(min(len(records) - self._in_window, kept + _MOST_AT_ONCE), len(settled))):
            stored.append((records[k], records[k].T_track_own))
            self._add_points(self._settled + k, records[k], records[min(k + self._in_window, len(records) - 1)])
        del stored[: len(settled)]
        self._settled += len(settled)
        self._rows += self._rows_of(settled, newest)

    def keep_new_ground(self, graph: Graph) -> None:
        """Without an output folder, nothing else is written. So a robot that stays on one site stops using more disk."""
        node = self._sifted + 1
        if node < len(graph.submaps) and (keyframes := graph.submap(node).keyframes)["scan"][-1] < self._settled:
            self._sifted, poses = node, graph.T_map_track(node) @ keyframes["pose"]
            # The IMU may be mounted in any way, so this takes whichever of its axes are level.
            ways = poses[:, 0, :3] + 1j * poses[:, 1, :3]
            headings = np.angle(ways[:, np.abs(ways[0]).argmax()]) * _HEADINGS // math.tau
            cells = (
                cell_keys(poses[:, :3, 3] - graph.poses[1, :3, 3], _CELL_M) * _HEADINGS + headings.astype(int)
            ).tolist()
            if sum(cell not in self._visited for cell in cells) > _NEW_SHARE * len(cells):
                self._visited.update(cells)
                for blob in keyframes["blob"].tolist():
                    self._store.keep(blob)

    def survey(self, provisional: Sequence[Record], newest: Record) -> Survey | None:
        self._close_chunks()
        unsettled = np.frombuffer(self._rows_of(provisional, newest), SCAN)
        return survey_of(self._chunks["fixes"], (*self._chunks["scans"], unsettled))

    def tables(self, provisional: Sequence[Record], newest: Record | None, graph: Graph) -> Tables:
        """As they would be if the input ended now."""
        chunks, submaps = self._chunks, self.submapper.submaps
        self._close_chunks()
        if self._imu:
            rows, self._imu = np.concatenate(self._imu), []
            with np.errstate(all="ignore"):
                self._add_blob("imu", np.rec.fromarrays((rows[:, 0], rows[:, 1:]), IMU_SAMPLE))
        if (surfels := self._extended_map) is not None and self._store.folder is not None:
            self._extended_map = None
            for first in range(0, len(surfels), _SURFELS_PER_BLOB):
                self._add_blob("extended_map", surfels[first : first + _SURFELS_PER_BLOB])
        shared, unsettled = graph.shared_with(submaps), b"" if newest is None else self._rows_of(provisional, newest)
        return {name: each[:] for name, each in chunks.items()} | {
            "scans": [*chunks["scans"], np.frombuffer(unsettled, SCAN)],
            "keyframes": [each.keyframes for each in submaps],
            "matches": [each.row for each in graph.matches if each.second <= shared],
        }

    def whole_scan(self, record: Record) -> tuple[Cloud, Array] | None:
        """All its points, as calibrated, and their intensities. None unless they were kept."""
        if (raw := self.raw_scans.get(record.scan)) is None or record.state == LOST:
            return None
        cloud, intensities = unthinned(raw, record.scan, self._config.settings)
        return raised(
            record.calibration.applied_to(replace(record.scan, cloud=cloud)), record.step.elevation_rad
        ), intensities

    def _close_chunks(self) -> None:
        for name, rows in (("scans", self._rows), ("stage_seconds", self.stage_seconds), ("fixes", self._fixes)):
            self._chunks[name] += [np.frombuffer(bytes(rows), TABLES[name])] if rows else []
            del rows[:]

    def _add_blob(self, table: str, rows: Array) -> None:
        self._chunks[table].append(np.array([self._store.add(rows.tobytes())], BLOB))

    def _rewind(self, scans: int) -> None:
        self.submapper.rewind(scans)
        self._rewinds, clouds = self._rewinds + 1, self._chunks["dense_clouds"]
        while clouds and clouds[-1]["scan"][0] >= scans:
            clouds.pop()

    def _add_points(self, index: int, record: Record, later: Record) -> None:
        step, source = record.step, record.source
        if record.state == LOST or step.fit.is_misfit or len(step.cloud.points) < FEWEST_MATCHES:
            return
        if step.bodies and len(_static_points(step.cloud, None, record, later)[0]) < FEWEST_MATCHES:
            return
        if self.submapper.chooses(source.estimator_id, record.lidar, record.time_s, record.pose):
            deskewed, times_s, intensities = _static_points(step.cloud, record.scan.intensities, record, later)
            data, packing = tables.packed_points(KEYFRAME_POINT, deskewed, record.T_track_own, times_s, intensities)
            origin = record.time_s, record.lidar, *source
            evidence = record.pose, carried(record.drift, record.T_track_own), record.up, record.tilt_sigma_rad
            self.submapper.add(np.array([(index, self._store.hold(data), *packing, *origin, *evidence)], KEYFRAME))
        if self._config.outputs.dense_resolution_m and record.state == TRACKING and (whole := self.whole_scan(record)):
            deskewed, times_s, intensities = _static_points(*whole, record, later)
            if len(new := self._in_new_cubes(transform_points(record.T_track_own, deskewed[:, :3]))):
                data, packing = tables.packed_points(
                    DENSE_POINT,
                    deskewed[new],
                    record.T_track_own,
                    times_s[new],
                    None if intensities is None else intensities[new],
                )
                self._chunks["dense_clouds"].append(np.array([(index, self._store.add(data), *packing)], DENSE_CLOUD))

    def _in_new_cubes(self, points: Array) -> Array:
        """The indices of one point for each cube that this submap's scans have not filled. The graph moves submaps apart."""
        submap = len(self.submapper.submaps) + (self._rewinds << 20)
        keys = (cell_keys(points, max(self._config.outputs.dense_resolution_m, 1e-3)) * _SCRAMBLE + submap) * _SCRAMBLE
        keys, firsts = np.unique(keys, return_index=True)
        slots = keys >> (64 - _SLOT_BITS)
        is_new, self._cubes[slots] = self._cubes[slots] != keys, keys
        return np.sort(firsts[is_new])

    def _rows_of(self, records: Iterable[Record], newest: Record) -> bytes:
        rows = []
        for record in records:
            step = record.step
            weak = step.normal_spread.degenerate_directions()[: 3 * (step.wheel_sigma_m_s is None)]
            rows += [
                struct.pack("<qd", self._clock.stamp_ns(record.time_s, record), record.time_s),
                record.pose_in_hindsight(newest)[:3].tobytes(),
                struct.pack("<iihh", *record.source[:2], POSE_STATES.index(record.state), len(weak)),
                array("f", [
                    *(record.T_track_own[:3, :3] @ weak[0] if len(weak) else (0, 0, 0)), *step.global_states[:6].tolist(),
                    step.fit.inlier_share, position_variance(record.drift, step.state[1]),
                ]).tobytes(),
            ]  # fmt: skip
        return b"".join(rows)


def _static_points(
    cloud: Cloud, intensities: Array | None, record: Record, later: Record
) -> tuple[Array, Array, Array | None]:
    """Deskewed, with their times and intensities; and without a body that moves.

    `later` is the scan with which the record's left the window, and so knows best how the rig moved during it.
    """
    step, lidar_states = later.step, later.lidar_states()[record.lidar]
    if later.source != record.source or cloud.start_s + lidar_states[TIME_OFFSET] < step.spline.start_s:
        step, lidar_states = record.step, record.step.lidar_states
    deskewed = deskew(step.spline, cloud, record.step.extrinsic, lidar_states)
    kept = (
        ~np.any([body.holds(deskewed[:, RAY:]) for body in record.step.bodies], axis=0)
        if record.step.bodies
        else slice(None)
    )
    return deskewed[kept], cloud.times_s()[kept], None if intensities is None else intensities[kept]
