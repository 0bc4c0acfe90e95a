"""Reading and unpacking the next pieces of a file on the other cores, while the caller works on this one."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Generic, TypeVar

T = TypeVar("T")
MOST_AHEAD_BYTES, _MOST_AHEAD = 1 << 25, 64  # for each file that is being read
_MOST_THREADS = 8  # These unpack bz2 faster than it can be tracked.


@dataclass
class _Order(Generic[T]):
    unpacked_bytes: int
    read: Callable[[], T]
    outcome: Future[T]

    def take_over(self) -> bool:
        """Read it on this thread, unless another has begun to."""
        if not self.outcome.cancel():
            return False
        self.outcome = Future()
        try:
            self.outcome.set_result(self.read())
        except Exception as error:  # It is raised when this piece's turn comes.
            self.outcome.set_exception(error)
        return True


def read_ahead(pieces: Iterable[tuple[int, Callable[[], T]]]) -> Iterator[T]:
    """Each piece is its rough size once unpacked, and a function that reads it. Yields their results, in order.

    Nothing is read ahead until the second is asked for, since a recording of many files needs the first of each.
    """
    rest = iter(pieces)
    if (first := next(rest, None)) is None:
        return
    yield first[1]()
    orders: deque[_Order[T]] = deque()
    pool, ahead_bytes = ThreadPoolExecutor(min(max(_cores() - 1, 1), _MOST_THREADS)), 0
    try:
        while True:
            while ahead_bytes < MOST_AHEAD_BYTES and len(orders) < _MOST_AHEAD and (piece := next(rest, None)):
                orders.append(_Order(*piece, pool.submit(piece[1])))
                ahead_bytes += piece[0]
            if not orders:
                return
            # The caller's core would be idle while it waits, so it reads too.
            while not orders[0].outcome.done() and any(order.take_over() for order in orders):
                pass
            ahead_bytes -= orders[0].unpacked_bytes
            yield orders.popleft().outcome.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
