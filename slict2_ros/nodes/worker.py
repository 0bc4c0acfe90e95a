"""The thread that does the estimating, and the bounded queue that leads to it."""

import threading
import time
from collections import Counter, deque
from collections.abc import Callable
from typing import Protocol

from ..sensors.messages import LIDARS, Message

_MOST_SCANS, _MOST_MESSAGES = 200, 1_000_000


class Job(Protocol):
    def prepare(self) -> None:
        """Called first. It may take a minute."""

    def add(self, message: Message) -> None:
        """Called with each message that is not dropped."""

    def process(self) -> bool:
        """Called after each scan, and each batch of other messages.

        Returns whether the next IMU sample is wanted at once.
        """


class Worker:
    def __init__(self, max_delay_s: float) -> None:
        self._max_delay_ns = max_delay_s * 1e9
        self._thread: threading.Thread | None = None
        self._queue: deque[Message | Callable[[], None]] = deque(maxlen=_MOST_MESSAGES)
        self._wake = threading.Event()
        self._queued: Counter[str] = Counter()  # scans by topic; each counter has one writer
        self._taken: Counter[str] = Counter()
        self._eager = self._ending = False
        self._dropped_on_arrival = self._dropped_late = 0
        self._ready = False
        self.failure: Exception | None = None

    @property
    def dropped(self) -> int:
        return self._dropped_on_arrival + self._dropped_late

    def begin(self, job: Job) -> None:
        self._thread = threading.Thread(target=self._work, args=(job,), daemon=True)
        self._thread.start()

    def is_alive(self) -> bool:
        return self._thread is not None and self._thread.is_alive()

    def put(self, message: Message) -> None:
        is_scan = message.type in LIDARS
        if is_scan and self._queued[message.topic] - self._taken[message.topic] >= _MOST_SCANS:
            self._dropped_on_arrival += 1
            return
        self._queued[message.topic] += is_scan
        self._queue.append(message)
        if is_scan or self._eager:  # Waking for every IMU sample would cost more than the scans do.
            self._wake.set()

    def call(self, task: Callable[[], None]) -> None:
        """Run `task` on this thread, after the messages that are waiting."""
        self._queue.append(task)
        self._wake.set()

    def end(self) -> None:
        """Work off the queue first. A thread that is still compiling is not waited for."""
        self._ending = True
        self._wake.set()
        if self._thread is not None and self._ready:
            self._thread.join()

    def _work(self, job: Job) -> None:
        try:
            job.prepare()
            self._ready = True
            while self._queue or not self._ending:
                self._wake.wait(0.1)
                self._wake.clear()
                self._eager = True  # A sample that comes during the work must not be left waiting.
                while self._queue:
                    self._take(job, self._queue.popleft())
                self._eager = job.process()
        except Exception as error:  # The main thread saves what there is, then raises it.
            self.failure = error

    def _take(self, job: Job, item: Message | Callable[[], None]) -> None:
        if not isinstance(item, Message):
            item()
        elif item.type not in LIDARS:
            job.add(item)
        else:
            self._taken[item.topic] += 1
            if (
                self._queued[item.topic] > self._taken[item.topic]
                and time.monotonic_ns() - item.arrival_ns > self._max_delay_ns
            ):
                self._dropped_late += 1
            else:
                job.add(item)
                job.process()
