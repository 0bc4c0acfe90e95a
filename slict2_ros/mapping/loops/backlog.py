"""Loop closure's work, done in order and a little after each scan."""

import math
import threading
import time
from collections import deque

from ...common.work import Work

_BUDGET = 4.0  # after each scan, in scans, for each piece of work that is waiting; see common/work.py
_BACKGROUND_BUDGET = 20.0  # It ends well before the next scan is due.
_PUBLISHING_S = 0.01  # The thread waits this long after a scan, so that the pose is out before it wants the GIL.
_NO_SCANS_S = 0.3  # After this long it goes on without one.


class Backlog:
    """Without a thread no clock is read, so the same input gives the same output."""

    def __init__(self, in_background: bool) -> None:
        self._in_background = in_background
        self._works: deque[Work[None]] = deque()
        self._one_piece = threading.Lock()
        self._scan_ended, self._is_tracking = threading.Event(), False
        self._thread: threading.Thread | None = None
        self._failure: Exception | None = None

    def add(self, work: Work[None]) -> None:
        self._works.append(work)

    def note_scan(self) -> None:
        """A scan has come, so the thread stands back until `advance`."""
        self._is_tracking = True

    def advance(self) -> None:
        """After each scan."""
        self._is_tracking = False
        self._raise_failure()
        if not self._in_background:
            self._spend(_BUDGET * len(self._works))
        elif self._works:
            self._scan_ended.set()
            if self._thread is None or not self._thread.is_alive():
                self._thread = threading.Thread(target=self._work_between_scans, daemon=True)
                self._thread.start()

    def finish(self) -> None:
        """Do all that is left, now."""
        self._is_tracking = False
        self._spend(math.inf)
        self._raise_failure()

    def _work_between_scans(self) -> None:
        while self._works:
            if not self._scan_ended.wait(_NO_SCANS_S):
                self._is_tracking = False
            self._scan_ended.clear()
            time.sleep(_PUBLISHING_S)
            self._spend(_BACKGROUND_BUDGET)

    def _spend(self, budget: float) -> None:
        while budget > 0 and not self._is_tracking:
            with self._one_piece:
                if not self._works:
                    return
                try:
                    budget -= next(self._works[0])
                except StopIteration:
                    self._works.popleft()
                except Exception as error:  # It is raised again on the tracker's thread.
                    self._failure = error
                    self._works.clear()

    def _raise_failure(self) -> None:
        if self._failure is not None:
            raise self._failure
