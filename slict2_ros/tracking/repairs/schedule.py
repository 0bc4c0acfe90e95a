"""When the calibration is examined. Everything is counted in scans, so the same input gives the same output."""

from collections.abc import Sequence

from ..record import Record
from .kind import Trigger

_TRUSTED_AFTER = 300  # scans in motion that fit well
_ROUTINE_AFTER = 30  # scans in motion, for each lidar
_MOTION_AFTER = 8  # scans in motion since the last replay
_POOR_IN_A_ROW = 2
_SHORTEST_WAIT, _LONGEST_WAIT = 5, 160


class PoorFitAlarm:
    """Goes off when a lidar fits poorly. An examination is costly, so it waits longer each time before it may again."""

    def __init__(self, lidars: int) -> None:
        self._poor_in_a_row = [0] * lidars
        self._silent_for, self._next_wait = 0, _SHORTEST_WAIT

    @property
    def all_fit(self) -> bool:
        return not any(self._poor_in_a_row)

    def goes_off(self, record: Record) -> bool:
        poor = self._poor_in_a_row[record.lidar] = self._poor_in_a_row[record.lidar] + 1 if record.fits_poorly else 0
        self._silent_for -= 1
        if poor < _POOR_IN_A_ROW or self._silent_for > 0:
            return False
        self._silent_for, self._next_wait = self._next_wait, min(self._next_wait * 3 // 2, _LONGEST_WAIT)
        return True

    def clear(self) -> None:
        self._poor_in_a_row = [0] * len(self._poor_in_a_row)


class Schedule:
    """Only scans in motion count, because at rest every calibration fits."""

    def __init__(self, lidars: int) -> None:
        self._lidars, self._alarm = lidars, PoorFitAlarm(lidars)
        self._in_motion = self._fitted_in_motion = 0
        self.since_replay = 0

    @property
    def is_trusted(self) -> bool:
        """Whether the calibration has fitted for so long that it is no longer examined."""
        return self._fitted_in_motion >= _TRUSTED_AFTER

    def due(self, newest: Record) -> list[tuple[Trigger, Sequence[int]]]:
        """Takes each usable scan's record. Returns the examinations to make, in order, and of which lidars."""
        due: list[tuple[Trigger, Sequence[int]]] = []
        if self._alarm.goes_off(newest):
            due.append((Trigger.POOR_FIT, [newest.lidar]))
        if newest.is_moving:
            self._in_motion += 1
            self._fitted_in_motion += self._alarm.all_fit
            self.since_replay += 1
            if not due and self._in_motion == _ROUTINE_AFTER * self._lidars:
                due.append((Trigger.ROUTINE, range(self._lidars)))
            if self.since_replay >= _MOTION_AFTER:
                due.append((Trigger.MOTION, [newest.lidar]))
        return due

    def note_examination(self, trigger: Trigger, repaired: bool) -> None:
        """Of one in which some fault was suspected."""
        if repaired:
            self._alarm.clear()
        if repaired or trigger is Trigger.MOTION:
            self.since_replay = 0
