"""The `synchronizer` executable, and how any of our ROS processes starts and stops."""

import json
import os
import signal
import sys
import threading
from collections.abc import Callable

from ..errors import InputError
from ..text import one_line


def run_with_ros(work: Callable[[threading.Event], None]) -> int:
    """`work` is to return soon after its event is set by Ctrl-C or SIGTERM. ROS stays usable until it does."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.set())
    try:
        import rclpy
        from rclpy.signals import SignalHandlerOptions
    except ImportError as error:
        print(f"error: ROS 2 is not available ({error}); source its setup.bash", file=sys.stderr)
        return 2
    try:
        try:
            rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
        except RuntimeError as error:
            raise InputError(
                f"ROS refuses its arguments: {error}. For a config in any other form, use -p config:=FILE"
            ) from None
        work(stop)
    except InputError as error:
        print(f"error: {one_line(error)}", file=sys.stderr)
        return 2
    finally:
        rclpy.try_shutdown()
    return 0


def _spin(stop: threading.Event) -> None:
    from rclpy.executors import SingleThreadedExecutor

    from .synchronizer import SynchronizerNode

    node, executor = SynchronizerNode(), SingleThreadedExecutor()
    executor.add_node(node)
    try:
        while not stop.is_set() and node.worker.is_alive():
            executor.spin_once(timeout_sec=0.2)
    finally:
        node.close()


def main() -> int:
    return run_with_ros(_spin)


def play(bags: list[str], rate: float, loop: bool, wait: bool) -> int:
    def work(stop: threading.Event) -> None:
        from . import player

        player.play(bags, rate, loop, wait, stop)

    return run_with_ros(work)


if __name__ == "__main__":
    sys.exit(play(**json.loads(sys.argv[2])) if sys.argv[1:2] == ["play"] else main())
