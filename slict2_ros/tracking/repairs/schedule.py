"""When the calibration is examined. Everything is counted in scans, so the same input gives the same output."""

from collections import deque
from collections.abc import Sequence

from ..doubt import LASTING_SCANS
from ..record import Record
from .kind import Trigger
from .lidar_path import LONG_PATH_SCANS

# Scans in motion, for each lidar, in which the estimator converges. If all fit well, the calibration is proven.
PROVEN_AFTER = 30
_MOTION_AFTER = 8  # scans in motion since the last replay
_POOR_IN_A_ROW, _STRAINED_IN_A_ROW = 2, 5
_SHORTEST_WAIT, _LONGEST_WAIT = 5, 160


class Schedule:
    """It watches for the whole run. Only scans in motion count, because at rest every calibration fits."""

    def __init__(self, lidars: int) -> None:
        self._lidars = lidars
        self._poor_in_a_row = [0] * lidars
        self._in_motion = self._fitted_in_a_row = self._strained_in_a_row = 0
        self._silent_for, self._next_wait = 0, _SHORTEST_WAIT
        self._routine_is_done, self._may_refine = False, True
        self._strain_due_at, self._strain_looks = LONG_PATH_SCANS * lidars, 0
        # The times of those that missed the map.
        self._recent: deque[float | None] = deque(maxlen=2 * LASTING_SCANS * lidars)
        self.since_replay = 0
        self.onset: Record | None = None  # the first poor record since the calibration last proved itself, if it has

    def note(self, record: Record, slowness: int = 1) -> None:
        """Takes each usable scan's record, and for how many scans of a 10 Hz lidar that stands."""
        is_poor, is_moving = record.fits_poorly, record.is_moving
        if is_poor and self._fitted_in_a_row >= PROVEN_AFTER * self._lidars:
            self.onset = record
            self._silent_for, self._next_wait = min(self._silent_for, _SHORTEST_WAIT), _SHORTEST_WAIT
        self._poor_in_a_row[record.lidar] = self._poor_in_a_row[record.lidar] + 1 if is_poor else 0
        self._fitted_in_a_row = 0 if is_poor else self._fitted_in_a_row + is_moving
        self._in_motion += is_moving * slowness
        self.since_replay += is_moving
        if is_moving:
            self._strained_in_a_row = self._strained_in_a_row + 1 if record.is_strained else 0
            self._recent.append(record.time_s if record.misses_map else None)

    @property
    def poor_since_s(self) -> float | None:
        """When the fit turned poor, if it has mostly been so of late."""
        times_s = [time_s for time_s in self._recent if time_s is not None]
        return times_s[0] if len(times_s) >= LASTING_SCANS * self._lidars else None

    @property
    def fits_lastingly(self) -> bool:
        return self._fitted_in_a_row >= PROVEN_AFTER * self._lidars

    def is_in_doubt(self, newest: Record) -> bool:
        """Whether what the estimator has found may only stand for a fault that is yet to be repaired."""
        return newest.fits_poorly or self.poor_since_s is not None or (self._strain_looks < 2 and newest.is_strained)

    @property
    def is_proven(self) -> bool:
        """Whether the calibration has ever fitted for long."""
        return self.onset is not None or self.fits_lastingly

    def due(self, newest: Record, is_checking: bool) -> list[tuple[Trigger, Sequence[int]]]:
        """The examinations to try, and of which lidars.

        Called after each scan, unless a poor fit is being examined. Only that goes before a check that is under way.
        """
        due: list[tuple[Trigger, Sequence[int]]] = []
        self._silent_for -= 1
        if newest is self.onset and not is_checking:
            return [(Trigger.ONSET, [newest.lidar])]
        if self._poor_in_a_row[newest.lidar] >= _POOR_IN_A_ROW and self._silent_for <= 0:
            # An examination is costly, so while the fit stays poor the wait between them grows.
            self._silent_for, self._next_wait = self._next_wait, min(self._next_wait * 3 // 2, _LONGEST_WAIT)
            return [(Trigger.POOR_FIT, [newest.lidar])]
        if is_checking or newest.fits_poorly:
            return []
        if (
            self.since_replay >= self._strain_due_at
            and newest.is_moving
            and self._strained_in_a_row >= _STRAINED_IN_A_ROW
        ):
            # A sound IMU may simply have a large bias, so the wait for the next look doubles.
            self._strain_due_at = self.since_replay + (LONG_PATH_SCANS * self._lidars << self._strain_looks)
            self._strain_looks += 1
            return [(Trigger.STRAIN, [newest.lidar])]
        if not self._routine_is_done and self._in_motion >= PROVEN_AFTER * self._lidars:
            self._routine_is_done = True
            due.append((Trigger.ROUTINE, range(self._lidars)))
        if self._may_refine and self.since_replay >= _MOTION_AFTER and newest.is_moving:
            due.append((Trigger.MOTION, [newest.lidar]))
        return due

    def stop_refining(self) -> None:
        """A refinement is of use only while a replay would make the whole map again."""
        self._may_refine = False

    def note_examination(self, trigger: Trigger, repaired: bool) -> None:
        """Of one in which some fault was suspected."""
        if repaired:
            self._poor_in_a_row, self._fitted_in_a_row, self.since_replay = [0] * self._lidars, 0, 0
            self._strain_due_at = LONG_PATH_SCANS * self._lidars << self._strain_looks
            self._recent.clear()
        if repaired or trigger is Trigger.MOTION:
            self._may_refine = repaired  # A refinement that gained nothing would gain nothing again.
