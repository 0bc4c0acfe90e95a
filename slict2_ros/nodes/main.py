"""The `synchronizer` executable, and how any of our ROS processes starts and stops."""

import json
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec

from ..common.console import outlive_readers, say
from ..common.errors import InputError, cause_of, importing
from ..common.memory import tune_memory


def run_with_ros(work: Callable[[threading.Event], None]) -> int:
    """`work` is to return soon after its event is set by Ctrl-C, SIGTERM or SIGHUP. ROS stays usable until it does."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    tune_memory()
    outlive_readers()
    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.set())
    if signal.getsignal(signal.SIGHUP) == signal.SIG_DFL:  # The terminal is closed, and this is not under nohup.
        signal.signal(signal.SIGHUP, lambda *_: stop.set())
    try:
        with _ros_context():
            work(stop)
    except Exception as error:
        if (cause := cause_of(error)) is None:
            raise
        say("error", cause)
        return 2
    return 0


@contextmanager
def _ros_context() -> Iterator[None]:
    if find_spec("rclpy") is None:
        raise InputError("ROS 2 is not available (there is no rclpy); source its setup.bash")
    with importing("rclpy"):
        import rclpy
        from rclpy.signals import SignalHandlerOptions

    try:
        rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    except RuntimeError as error:
        raise InputError(
            f"ROS cannot start: {error}. If it refuses a parameter file, give that with -p config:=FILE"
        ) from None
    try:
        yield
    finally:
        rclpy.try_shutdown()


def _spin(stop: threading.Event) -> None:
    with importing():
        from rclpy.executors import SingleThreadedExecutor

        from .synchronizer import SynchronizerNode

    node, executor = SynchronizerNode(), SingleThreadedExecutor()
    executor.add_node(node)
    try:
        while not stop.is_set() and node.worker.is_alive():
            executor.spin_once(timeout_sec=0.2)
            node.worker.intake.take_if_neglected()
    finally:
        node.close()


def main() -> int:
    return run_with_ros(_spin)


def play(bags: list[str], rate: float, loop: bool, wait: bool) -> int:
    def work(stop: threading.Event) -> None:
        with importing():
            from . import player

        player.play(bags, rate, loop, wait, stop)

    return run_with_ros(work)


if __name__ == "__main__":
    sys.exit(play(**json.loads(sys.argv[2])) if sys.argv[1:2] == ["play"] else main())
