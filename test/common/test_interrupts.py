import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from slict2_ros.common.interrupts import DeferredInterrupt


@pytest.mark.parametrize("handler", [signal.SIG_IGN, lambda *_: None])
def test_the_programs_own_handler_is_put_back_and_decides(handler):
    earlier = signal.signal(signal.SIGINT, handler)
    with DeferredInterrupt() as interrupt:
        signal.raise_signal(signal.SIGINT)
    assert signal.signal(signal.SIGINT, earlier) == handler and interrupt.is_pending


def test_another_thread_may_use_it():
    def work():
        with DeferredInterrupt():
            return signal.getsignal(signal.SIGINT)

    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(work).result() is signal.getsignal(signal.SIGINT)


def test_a_handler_that_is_written_in_c_is_put_back():
    code = """
import faulthandler, signal
from slict2_ros.common.interrupts import DeferredInterrupt
faulthandler.register(signal.SIGINT)
with DeferredInterrupt():
    pass
signal.raise_signal(signal.SIGINT)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=60)
    assert done.returncode == 0 and "most recent call first" in done.stderr
