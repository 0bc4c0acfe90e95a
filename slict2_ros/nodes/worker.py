"""The thread that does the estimating, and the bounded queue that leads to it."""

import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Sequence
from typing import Protocol

from rclpy.node import Node

from ..parameters.config import Outputs
from ..sensors.messages import LIDARS, Message
from .inputs import Input
from .intake import Intake

_WAIT_S, _UNPROCESSED_S = 0.03, 0.1  # Samples are decoded this often, so that few are left when a scan comes.
_TF_PERIOD_S = 0.02  # A controller waits for TF, which is sent after each wait.
_MOST_SCANS, _MOST_MESSAGES = 200, 1_000_000


class Job(Protocol):
    def prepare(self) -> None:
        """Called first. It may have to compile."""

    def add(self, message: Message) -> None:
        """Called with each message that is not dropped."""

    def process(self) -> bool:
        """Called after each scan, and now and then after other messages.

        Returns whether the next IMU sample is wanted at once.
        """


class Worker:
    def __init__(self, node: Node, imu: Input, others: Sequence[Input], outputs: Outputs) -> None:
        self.intake = Intake(node, imu, others, self.put)
        self._max_delay_ns = outputs.max_delay_s * 1e9
        self._wait_s, self._unprocessed_s = (_TF_PERIOD_S, 0.0) if outputs.publish_tf else (_WAIT_S, _UNPROCESSED_S)
        self._thread: threading.Thread | None = None
        self._queue: deque[Message | Callable[[], None]] = deque(maxlen=_MOST_MESSAGES)
        self._queued: Counter[str] = Counter()  # scans by topic; each counter has one writer at a time
        self._taken: Counter[str] = Counter()
        self._is_eager = self._ending = False
        self._processed_s = 0.0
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

    def call(self, task: Callable[[], None]) -> None:
        """Run `task` on this thread, after the messages that are waiting."""
        self.intake.take()
        self._queue.append(task)
        self.intake.wake()

    def end(self) -> None:
        """Work off the queue first. A thread that is still compiling is not waited for."""
        self.intake.take()
        self._ending = True
        self.intake.wake()
        if self._thread is not None and self._ready:
            self._thread.join()

    def _work(self, job: Job) -> None:
        try:
            job.prepare()
            self._ready = True
            while self._queue or not self._ending:
                if not self._queue:  # Waking for every IMU sample would cost more than the scans do.
                    self.intake.wait(self._wait_s, for_imu=self._is_eager)
                self._take_in()
                is_due = self._is_eager or time.monotonic() > self._processed_s + self._unprocessed_s
                is_last_a_scan = False
                while self._queue:
                    is_last_a_scan = self._take(job, self._queue.popleft())
                if is_due and not is_last_a_scan:
                    self._process(job)
        except Exception as error:  # The main thread saves what there is, then raises it.
            self.failure = error

    def _take_in(self) -> None:
        if not self._ending:
            self.intake.take()

    def _process(self, job: Job) -> None:
        self._is_eager, self._processed_s = job.process(), time.monotonic()

    def _take(self, job: Job, item: Message | Callable[[], None]) -> bool:
        """Returns whether it was a scan, and has been processed."""
        if not isinstance(item, Message):
            self._process(job)  # A reset must not find samples that came before it still held back.
            item()
        elif item.type not in LIDARS:
            job.add(item)
        elif self._is_outdated(item):
            self._dropped_late += 1
        else:
            job.add(item)
            self._process(job)
            return True
        return False

    def _is_outdated(self, scan: Message) -> bool:
        """Whether it has waited too long, and a newer one is there."""
        self._taken[scan.topic] += 1
        if time.monotonic_ns() - scan.arrival_ns <= self._max_delay_ns:
            return False
        self._take_in()
        return self._queued[scan.topic] > self._taken[scan.topic]
