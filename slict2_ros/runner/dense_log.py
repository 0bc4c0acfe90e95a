"""The dense cloud's points, kept in the odometry's frame until loop closure has said where they belong."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from ..common.geometry import transform_points
from ..common.spool import Spool
from ..files.dense import DenseMap, thinned
from ..mapping.loops.correction import Correction
from ..pipeline.one_pass import Settled

_POINT = np.dtype([("xyzi", "<f4", 4)])  # from the rig's position at its batch's first scan
_BATCH_M = 2.0  # The scans of this much travel get one correction. They overlap, so thinning them together saves disk.
_HELD_POINTS = 1_000_000


class _Batch(NamedTuple):
    time_s: float
    segment: int
    position: Array
    T_map_saved: Array | None  # by the localiser
    first: int = 0
    stop: int = 0


class DenseLog:
    def __init__(self, resolution_m: float, has_loaded_map: bool) -> None:
        self._resolution_m, self._has_loaded_map = resolution_m, has_loaded_map
        self._points, self._batches = Spool(_POINT), list[_Batch]()
        self._open: _Batch | None = None
        self._held: list[Array] = []

    def add(self, scan: Settled, points: Array) -> None:
        """(n, 4): in the saved frame, with intensity."""
        record, opened = scan.record, self._open
        position, segment = record.pose[:3, 3], record.part.segment
        if opened is not None and (opened.segment != segment or np.linalg.norm(position - opened.position) > _BATCH_M):
            self._close_batch()
        self._open = self._open or _Batch(record.time_s, segment, position, scan.T_map_saved)
        self._held.append(points)
        if sum(map(len, self._held[1:])) > _HELD_POINTS:
            self._held = [thinned(np.concatenate(self._held), self._resolution_m)]
            if len(self._held[0]) > _HELD_POINTS:
                self._close_batch()

    def placed(self, correction: Correction | None) -> "PlacedDense":
        """The points so far."""
        self._close_batch()
        return PlacedDense(self._resolution_m, self._points, self._batches[:], correction, self._has_loaded_map)

    def _close_batch(self) -> None:
        if self._open is not None:
            points, first = thinned(np.concatenate(self._held), self._resolution_m), self._points.count
            self._points.add([(points - (*self._open.position, 0.0)).astype(np.float32)])
            self._batches.append(self._open._replace(first=first, stop=self._points.count))
        self._open, self._held = None, []


class PlacedDense(NamedTuple):
    """Any thread may read it while more points are added."""

    resolution_m: float
    points: Spool
    batches: list[_Batch]
    correction: Correction | None
    has_loaded_map: bool

    def pieces(self) -> Iterator[Array]:
        dense = DenseMap(self.resolution_m)
        for batch, T_map_saved in zip(self.batches, self._transforms(), strict=True):
            if T_map_saved is not None:
                points = self.points.read(batch.first, batch.stop - batch.first)["xyzi"].astype(float)
                points[:, :3] = transform_points(T_map_saved, points[:, :3] + batch.position)
                dense.add(points)
        yield from dense.pieces()

    def _transforms(self) -> list[Array | None]:
        """Each batch's T_map_saved, or None if it has no place in a loaded map."""
        uncorrected = [each.T_map_saved if self.has_loaded_map else np.eye(4) for each in self.batches]
        if self.correction is None or not self.batches:
            return uncorrected
        times_s, segments, positions = (np.array(each) for each in list(zip(*self.batches, strict=True))[:3])
        corrected, is_placed = (
            self.correction.at(times_s, segments, positions),
            self.correction.places(segments),
        )
        return [new if placed else old for new, old, placed in zip(corrected, uncorrected, is_placed, strict=True)]
