"""How many threads the parallel loops get. The results are the same for any number."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter
from typing import Any

from .numba_import import numba

_MOST_THREADS = 4  # A scan is a millisecond of work. More threads cost more to wake than they save.
_TRIAL_SCANS = 6
_SHORTEST_WAIT, _LONGEST_WAIT = 25, 400
# numba's fallback thread pool ends the process if two threads enter it at once.
_ONE_AT_A_TIME = threading.RLock()


class ThreadGovernor:
    """A context around one scan's work, which falls back to one thread while that is faster.

    When another process holds a core, every parallel loop waits for a thread that is not running.
    """

    def __init__(self, most: int | None = None) -> None:
        config: Any = numba.config
        self._most = most or min(config.NUMBA_NUM_THREADS, _MOST_THREADS)
        # The start-up replays its scans many times. With a core taken, that would be very slow on several threads.
        self.threads = 1
        self._alone_s = float("inf")
        self._times_s: list[float] = []
        self._wait = _SHORTEST_WAIT
        self._until_trial = 3 * _TRIAL_SCANS

    def __enter__(self) -> None:
        self._take_threads()
        self._began = perf_counter()

    def __exit__(self, *_: object) -> None:
        elapsed_s = perf_counter() - self._began
        self._give_back_threads()
        if self._most > 1:
            self.observe(elapsed_s)

    @contextmanager
    def unobserved(self) -> Iterator[None]:
        """The same threads, for work whose time says nothing of how long one scan takes."""
        self._take_threads()
        try:
            yield
        finally:
            self._give_back_threads()

    def observe(self, elapsed_s: float) -> None:
        """Take one scan's time, and choose the thread count for the next. The other choice is tried now and then."""
        self._times_s = [*self._times_s[1 - _TRIAL_SCANS :], elapsed_s]
        self._until_trial -= 1
        if self.threads == 1:
            if self._until_trial <= 0:
                self._alone_s = sorted(self._times_s)[len(self._times_s) // 2]
                self._switch(self._most, _LONGEST_WAIT)
        elif sum(time_s > 1.6 * self._alone_s for time_s in self._times_s) >= 3:
            self._switch(1, self._wait)
            self._wait = min(2 * self._wait, _LONGEST_WAIT)
        elif self._until_trial <= 0:
            self._switch(1, _TRIAL_SCANS)
            self._wait = _SHORTEST_WAIT

    def _take_threads(self) -> None:
        _ONE_AT_A_TIME.acquire()
        self._theirs = numba.get_num_threads()
        if self._theirs != self.threads:
            numba.set_num_threads(self.threads)

    def _give_back_threads(self) -> None:
        if self._theirs != self.threads:
            numba.set_num_threads(self._theirs)
        _ONE_AT_A_TIME.release()

    def _switch(self, threads: int, scans: int) -> None:
        self.threads, self._until_trial, self._times_s = threads, scans, []
