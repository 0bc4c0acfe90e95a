"""A sample of a run's scans, kept on disk, to clear the saved map of whatever has moved on."""

import math
import tempfile
from array import array
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from ..common.errors import InputError
from ..common.findings import Findings
from ..common.spool import Spool
from ..core.maps.seen_through import VIEW, moved_view, seen_through, view_of
from ..mapping.loops.correction import Correction
from ..tracking.record import Record
from ..tracking.states import TRACKING

_SOONEST_S, _APART_M = 0.25, 0.4  # between two views of one lidar
_RESTING_S, _MOST_RESTING = 0.95, 10  # A rig that stays in one place takes a few more.
_CUBE_M = 0.12  # The points of a dense cloud are judged once for each cube.


class Sweeper(NamedTuple):
    """The views at one moment, in the saved frame. Any thread may use it."""

    views: list[Array]
    moments: Array = np.empty((0, 5))  # of each view: the time, the segment and the rig's position
    each_view: Callable[[], Iterable[Array]] = list  # reads them one at a time, which leaves none in memory

    def corrected(self, correction: Correction) -> "Sweeper":
        """In the frame of the corrected map."""
        segments, moved = self.moments[:, 1].astype(int), Spool(VIEW)
        T_map_saved = correction.at(self.moments[:, 0], segments, self.moments[:, 2:])
        each = zip(self.each_view(), T_map_saved, correction.places(segments), strict=True)
        moved.add(moved_view(view, T_map_own) for view, T_map_own, is_placed in each if is_placed)
        return Sweeper([moved.mapped()])

    def surfels_left(self, surfels: Array) -> Array:
        left: Array = surfels[~seen_through(self.views, surfels["position"], surfels["normal"], surfels["sigma"])]
        return left

    def points_left(self, points: Array) -> Array:
        """Of records with x, y and z."""
        positions = np.column_stack([points[axis] for axis in "xyz"])
        cubes = np.floor(positions / _CUBE_M).astype(np.int64) & (1 << 20) - 1
        # Sorted by blocks of cubes, so that neighbours are listed together.
        keys = (cubes >> 4) @ (1 << 44, 1 << 28, 1 << 12) + (cubes & 15) @ (256, 16, 1)
        _, firsts, cube_of = np.unique(keys, return_index=True, return_inverse=True)
        gone = seen_through(self.views, positions[firsts], np.zeros((len(firsts), 3)), np.zeros(len(firsts)))
        left: Array = points[~gone[cube_of]]
        return left


class _Last(NamedTuple):
    time_s: float = -math.inf
    position: tuple[float, ...] = (math.inf,) * 3
    resting: int = 0


class Sightings:
    def __init__(self, findings: Findings) -> None:
        self._settled, self._findings, self._has_room = Spool(VIEW), findings, True
        self._last: dict[int, _Last] = {}  # each lidar's newest view
        self._moments = array("d")

    def add(self, settled: Record) -> None:
        if self._has_room and _is_due(settled, self._last):
            try:
                self._settled.add([_view(settled)])
                self._moments.extend(_moment(settled))
            except InputError:  # Tracking matters more than a clean map.
                self._has_room = False
                self._findings.note("map_not_cleared", path=tempfile.gettempdir())

    def sweeper(self, provisional: Iterable[Record]) -> Sweeper:
        last = dict(self._last)
        newest = [record for record in provisional if _is_due(record, last)]
        views = [self._settled.mapped(), np.concatenate([np.empty(0, VIEW), *map(_view, newest)])]

        def each_view() -> Iterator[Array]:
            yield from (self._settled.read(k, 1)[0] for k in range(len(views[0])))
            yield from views[1]

        return Sweeper(views, np.concatenate([self._moments, *map(_moment, newest)]).reshape(-1, 5), each_view)


def _is_due(record: Record, last_of: dict[int, _Last]) -> bool:
    """If so, it becomes its lidar's last."""
    last = last_of.get(record.lidar, _Last())
    elapsed_s = record.time_s - last.time_s
    if elapsed_s < _SOONEST_S or record.state != TRACKING or record.fits_poorly or not record.step.fit.has_matches:
        return False
    position = tuple(record.pose[:3, 3].tolist())
    if math.dist(position, last.position) > _APART_M:
        last_of[record.lidar] = _Last(record.time_s, position)
    elif elapsed_s > _RESTING_S and last.resting < _MOST_RESTING:
        last_of[record.lidar] = _Last(record.time_s, last.position, last.resting + 1)
    return last_of.get(record.lidar, last) is not last


def _moment(record: Record) -> tuple[float, ...]:
    return record.time_s, record.part.segment, *record.pose[:3, 3].tolist()


def _view(record: Record) -> Array:
    return view_of(record.step.deskewed(), record.T_saved_own)
