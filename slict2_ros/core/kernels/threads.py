"""Sharing a kernel's tasks with a few helper threads. The results are the same for any number of them.

A *job* is tasks 0 to n - 1 of one kernel, which write to separate memory. Its owner posts it on a board, takes tasks
from the front, and leaves those at the back to whichever helper is free. So nothing waits for a helper that is asleep,
or whose core is taken. A job may also be left to the helpers alone, while its owner goes back to Python.

numba's own parallel loops cannot do that. They are also slow to compile, and their idle threads spin
for milliseconds.
"""

import atexit
import ctypes
import os
import sys
import threading
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from ...common.arrays import Array
from .jit import kernel
from .native import add, call_at, load, packed_call, shared_words, swap, swap_if
from .numba_import import numba

_MOST_THREADS = 4  # A scan is a millisecond of work. More threads cost more to wake than they save.
_PATIENCE_NS = 600_000  # A helper looks for work this long before it sleeps. That bridges the Python within one scan.

# The board, in bytes: how many helpers sleep, whether they are to end, how many slots have ever been used, the helpers'
# semaphore, and a slot for each job. An idle estimator may keep two.
_ASLEEP, _ENDING, _USED, _SEMAPHORE, _FIRST_SLOT, _SLOTS, _SLOT_BYTES = 0, 8, 16, 64, 128, 64, 1920
# A slot: the tasks not yet taken, as first + (stop << 32); whether it is in use; how many tasks are not finished;
# whether one has raised; and the code to run, with its arguments.
_UNTAKEN, _IN_USE, _UNFINISHED, _RAISED, _CODE, _ARGUMENTS = 0, 128, 136, 144, 152, 192
_OUT_OF_BOUNDS = "a parallel task went out of bounds"  # Nothing else raises, and that only with NUMBA_BOUNDSCHECK.
_LOW_HALF = (1 << 32) - 1
_BOARD_BYTES = _FIRST_SLOT + _SLOTS * _SLOT_BYTES
_words, _board = shared_words("slict2_ros_board", _BOARD_BYTES // 8)

_types: Any = numba.types
_yield_core = _types.ExternalFunction("sched_yield", _types.intc())
_wake = _types.ExternalFunction("sem_post", _types.intc(_types.int64))
_sleep = _types.ExternalFunction("sem_wait", _types.intc(_types.int64))
_read_clock = _types.ExternalFunction("clock_gettime", _types.intc(_types.intc, _types.int64))
_copy_bytes = _types.ExternalFunction("memcpy", _types.int64(_types.int64, _types.int64, _types.int64))
_MONOTONIC = time.CLOCK_MONOTONIC


def in_parallel(task: Callable[..., None]) -> Any:
    """Makes a kernel task(k, *arguments) into task(n, arguments), which does that for each k below n."""
    begin = in_background(task)

    def run(count: int, arguments: tuple[Any, ...]) -> None:
        finish(begin(count, arguments))

    return kernel(run)


def in_background(task: Callable[..., None]) -> Any:
    """Likewise, but it returns a job at once. The arrays must live until someone has called `finish` on that, once."""
    pack = packed_call(kernel(task), _SLOT_BYTES - _ARGUMENTS)

    def begin(count: int, arguments: tuple[Any, ...]) -> int:
        code, copy, size = pack(arguments)
        return int(_post(count, code, copy, size))

    return kernel(begin)


@kernel
def _post(count: int, code: int, arguments: int, size: int) -> int:
    """Returns the job's slot. If none is free, the job is done here and now, and is 0."""
    for slot in range(_SLOTS):
        job = _board() + _FIRST_SLOT + slot * _SLOT_BYTES
        if not load(job + _IN_USE) and swap_if(job + _IN_USE, 0, 1):
            for used in range(load(_board() + _USED), slot + 1):
                swap_if(_board() + _USED, used, used + 1)
            _copy_bytes(job + _ARGUMENTS, arguments, size)
            swap(job + _CODE, code)
            swap(job + _UNFINISHED, count)
            swap(job + _UNTAKEN, count << 32)
            for _ in range(swap(_board() + _ASLEEP, 0)):
                _wake(_board() + _SEMAPHORE)
            return int(job)
    for k in range(count):
        if call_at(code, arguments, k):
            raise IndexError(_OUT_OF_BOUNDS)
    return 0


@kernel
def finish(job: int) -> None:
    """Do the tasks that no helper has taken, and wait for the others."""
    if job != 0:
        _do_tasks(job, True)
        while load(job + _UNFINISHED) > 0:
            _yield_core()
        has_raised = swap(job + _RAISED, 0)
        swap(job + _IN_USE, 0)
        if has_raised:
            raise IndexError(_OUT_OF_BOUNDS)


@kernel
def _do_tasks(job: int, from_front: bool) -> bool:
    """All that are left. Returns whether there were any.

    The slot is read only once a task is taken, since its job then cannot end. They are counted as finished all at
    once, because each count takes a cache line from the other cores.
    """
    done = 0
    while True:
        untaken = load(job + _UNTAKEN)
        first, stop = untaken & _LOW_HALF, untaken >> 32
        if first >= stop:
            break
        if swap_if(job + _UNTAKEN, untaken, untaken + 1 if from_front else untaken - (1 << 32)):
            if call_at(load(job + _CODE), job + _ARGUMENTS, first if from_front else stop - 1):
                swap(job + _RAISED, 1)
            done += 1
    if done:
        add(job + _UNFINISHED, -done)
    return done > 0


@kernel
def _help(clock: Array) -> None:
    """A helper's whole life. `clock` is scratch, for seconds and nanoseconds."""
    worked_ns, has_worked = 0, True
    while not load(_board() + _ENDING):
        _read_clock(_MONOTONIC, clock.ctypes.data)
        now_ns = clock[0] * 1_000_000_000 + clock[1]
        worked_ns, has_worked = now_ns if has_worked else worked_ns, False
        for slot in range(load(_board() + _USED)):
            has_worked |= _do_tasks(_board() + _FIRST_SLOT + slot * _SLOT_BYTES, False)
        if not has_worked and now_ns - worked_ns < _PATIENCE_NS:
            _yield_core()
        elif not has_worked:
            add(_board() + _ASLEEP, 1)
            _sleep(_board() + _SEMAPHORE)
            has_worked = True


class Job:
    """What `in_background` has returned to Python, with the arrays that its tasks use. One thread at a time may use it."""

    def __init__(self, slot: int, arrays: object) -> None:
        self._slot, self._arrays = slot, arrays

    def finish(self) -> None:
        if slot := self._slot:
            self._slot = 0
            finish(slot)
        self._arrays = None

    def __del__(self, is_finalizing: Callable[[], bool] = sys.is_finalizing) -> None:
        """A helper must not outlast the memory that it writes to. When Python exits, they have ended already."""
        if not is_finalizing():
            self.finish()


class _Helpers:
    """The threads. Each stays in one kernel, and so never needs the GIL."""

    def __init__(self) -> None:
        self._threads: list[threading.Thread] = []
        self._lock = threading.Lock()
        self._libc, self._semaphore = ctypes.CDLL(None), ctypes.c_void_p(_words.ctypes.data + _SEMAPHORE)
        self._can_sleep = self._libc.sem_init(self._semaphore, 0, 0) == 0  # Not on macOS.
        atexit.register(self.keep, 0)
        # A child has none of the threads, so no task may be half done when it is made. The next scan hires them again.
        os.register_at_fork(before=lambda: self.keep(0))

    def keep(self, count: int) -> None:
        if count == len(self._threads):
            return
        with self._lock:
            if count == len(self._threads) or not self._can_sleep:
                return
            _words[_ENDING // 8] = 1
            for _ in self._threads:
                self._libc.sem_post(self._semaphore)
            for thread in self._threads:
                thread.join()
            _help(np.zeros(2, np.int64))  # It returns at once, and is then loaded.
            _words[_ENDING // 8] = _words[_ASLEEP // 8] = 0
            clocks = np.zeros((count, 2, 16), np.int64)
            self._threads = []
            for clock in clocks:
                (thread := threading.Thread(target=_help, args=(clock[0],), daemon=True)).start()
                self._threads.append(thread)


_helpers = _Helpers()


def thread_count() -> int:
    """With the caller's own. It is at most NUMBA_NUM_THREADS, which by default is the number of cores."""
    return int(min(numba.config.NUMBA_NUM_THREADS, _MOST_THREADS))  # type: ignore[attr-defined]


def hire_helpers() -> None:
    """Until this is called, each job's owner does all of it. It costs nothing if they are there."""
    _helpers.keep(thread_count() - 1)
