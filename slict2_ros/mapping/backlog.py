"""When the back end works: a little after each scan, either at once or on a thread of its own."""

import math
import threading
import time
from collections.abc import Callable

from ..common.work import Work

_BACKGROUND_BUDGET = 20.0  # in scans; see common/work.py. It ends well before the next scan is due.
_PUBLISHING_S = 0.01  # The thread waits this long after a scan, so that the pose is out before it wants the GIL.
_NO_SCANS_S = 0.3  # After this long it goes on without one.


class Backlog:
    """Without a thread no clock is read, so the same input gives the same output."""

    def __init__(self, next_work: Callable[[], Work[None] | None], in_background: bool) -> None:
        """`next_work` gives None when there is nothing to do."""
        self._next_work, self._in_background = next_work, in_background
        self._work: Work[None] | None = None
        self._one_piece = threading.Lock()
        self._scan_ended, self._is_tracking, self._budget = threading.Event(), False, 0.0
        self._thread: threading.Thread | None = None
        self._failure: Exception | None = None

    def note_scan(self) -> None:
        """A scan has come, so the thread stands back until `advance`."""
        self._is_tracking = True

    def advance(self, budget: float) -> None:
        """After each scan."""
        self._is_tracking, self._budget = False, budget
        if not self._in_background:
            self._spend(budget)
        elif self._thread is not None and self._thread.is_alive():
            self._scan_ended.set()
        elif self._has_work():
            self._scan_ended.set()
            self._thread = threading.Thread(target=self._work_between_scans, daemon=True)
            self._thread.start()
        self._raise_failure()

    def finish(self) -> None:
        """Do all that is left, now."""
        self._is_tracking = False
        self._spend(math.inf)
        self._raise_failure()

    def _has_work(self) -> bool:
        with self._one_piece:
            self._work = self._work or self._next_work()
            return self._work is not None and self._failure is None

    def _work_between_scans(self) -> None:
        while self._has_work():
            if not self._scan_ended.wait(_NO_SCANS_S):
                self._is_tracking = False
            self._scan_ended.clear()
            time.sleep(_PUBLISHING_S)
            self._spend(max(self._budget, _BACKGROUND_BUDGET))

    def _spend(self, budget: float) -> None:
        while budget > 0 and not self._is_tracking and self._has_work():
            with self._one_piece:
                try:
                    budget -= 0.0 if self._work is None else next(self._work)
                except StopIteration:
                    self._work = None
                except Exception as error:  # It is raised again on the tracker's thread.
                    self._failure = error

    def _raise_failure(self) -> None:
        if self._failure is not None:
            raise self._failure
