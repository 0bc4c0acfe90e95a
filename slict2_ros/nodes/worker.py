"""The thread that owns the pipeline, and the bounded queue that leads to it."""

import threading
import time
from collections import Counter, deque
from collections.abc import Callable

from ..sensors.messages import LIDARS, Message

_MOST_SCANS, _MOST_MESSAGES = 200, 1_000_000


class Worker(threading.Thread):
    """Runs `prepare`, then `handle` for each message and `tick` after each scan or batch of others."""

    def __init__(
        self,
        max_delay_s: float,
        prepare: Callable[[], None],
        handle: Callable[[Message], None],
        tick: Callable[[], bool],
    ) -> None:
        """`tick` returns whether the next IMU sample is wanted at once."""
        super().__init__(daemon=True)
        self._max_delay_ns, self._prepare, self._handle_message, self._tick = max_delay_s * 1e9, prepare, handle, tick
        self._queue: deque[Message | Callable[[], None]] = deque(maxlen=_MOST_MESSAGES)
        self._wake = threading.Event()
        self._queued: Counter[str] = Counter()  # scans by topic; each counter has one writer
        self._taken: Counter[str] = Counter()
        self._eager = self._ending = False
        self._dropped_on_arrival = self._dropped_late = 0
        self.ready = False
        self.failure: Exception | None = None

    @property
    def dropped(self) -> int:
        return self._dropped_on_arrival + self._dropped_late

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
        if self.ready:
            self.join()

    def run(self) -> None:
        try:
            self._prepare()
            self.ready = True
            while self._queue or not self._ending:
                self._wake.wait(0.1)
                self._wake.clear()
                self._eager = True  # until the tick has said otherwise
                while self._queue:
                    self._take(self._queue.popleft())
                self._eager = self._tick()
        except Exception as error:  # The main thread saves what there is, then raises it.
            self.failure = error

    def _take(self, item: Message | Callable[[], None]) -> None:
        if not isinstance(item, Message):
            item()
        elif item.type not in LIDARS:
            self._handle_message(item)
        else:
            self._taken[item.topic] += 1
            if (
                self._queued[item.topic] > self._taken[item.topic]
                and time.monotonic_ns() - item.arrival_ns > self._max_delay_ns
            ):
                self._dropped_late += 1
            else:
                self._handle_message(item)
                self._tick()
