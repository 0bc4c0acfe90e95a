"""Taking the sensors' messages from the middleware, in batches and on the thread that will use them.

rclpy's executor builds a wait set and a task for every message, which for an IMU costs several times as much as the
tracking does. So the sensors' subscriptions and /tf are kept from it. Their messages wait in the middleware's own queues.
"""

import heapq
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from operator import attrgetter

from rclpy.impl.implementation_singleton import rclpy_implementation
from rclpy.node import Node
from tf2_msgs.msg import TFMessage

from ..sensors.messages import TF, TF_DYNAMIC, Message
from .inputs import Input, Unserved, waiting_on

_NEGLECTED_S, _TF_DEPTH = 0.1, 1000


class Intake:
    """One thread waits. Any may take, wake or pause."""

    def __init__(self, node: Node, imu: Input, others: Sequence[Input], deliver: Callable[[Message], None]) -> None:
        self._imu, self._deliver = imu, deliver
        self._lidars, self._aids = (
            [each for each in others if each.is_lidar],
            [each for each in others if not each.is_lidar],
        )
        self._alarm = node.create_guard_condition(lambda: None, Unserved())
        self._tf = node.create_subscription(
            TFMessage, TF_DYNAMIC, lambda _: None, _TF_DEPTH, callback_group=Unserved(), raw=True
        )
        self._wait_set = rclpy_implementation.WaitSet(len(self._lidars) + 1, 1, 0, 0, 0, 0, node.context.handle)
        self._taken_s = time.monotonic()
        self._in_use = threading.Lock()  # the subscriptions
        self._turn = threading.Lock()  # for that. Without it the waiting thread would take it again and again.

    def wait(self, timeout_s: float, for_imu: bool) -> None:
        """Until a scan comes, or a sample if `for_imu`, or `wake` is called."""
        with self._turn:
            self._in_use.acquire()
        try:
            self._wait_set.clear_entities()
            self._wait_set.add_guard_condition(self._alarm.handle)
            for each in (self._imu, *self._lidars) if for_imu else self._lidars:
                if each.handle is not None:
                    self._wait_set.add_subscription(each.handle)
            self._wait_set.wait(round(1e9 * timeout_s))
        finally:
            self._in_use.release()

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Nothing is awaited or delivered meanwhile, so that a subscription may be replaced."""
        with self._turn:
            self.wake()
            with self._in_use:
                yield

    def wake(self) -> None:
        self._alarm.trigger()

    def take(self) -> None:
        """Deliver all that has come, in that order. The IMU is read last, so that no scan overtakes its samples."""
        with self._turn, self._in_use:
            self._taken_s, now_ns = time.monotonic(), time.monotonic_ns()
            for data, _ in waiting_on(self._tf):
                self._deliver(Message(TF_DYNAMIC, TF, data, 0))
            scans = [lidar.take(now_ns) for lidar in self._lidars]
            aids = [aid.take(now_ns) for aid in self._aids]
            # Unlike sorting, merging keeps each topic's order, whatever the times say.
            for message in heapq.merge(self._imu.take(now_ns), *aids, *scans, key=attrgetter("arrival_ns")):
                self._deliver(message)

    def take_if_neglected(self) -> None:
        """The middleware's queues are short, and the thread that waits may be compiling or saving."""
        if time.monotonic() > self._taken_s + _NEGLECTED_S:
            self.take()
            self.wake()
