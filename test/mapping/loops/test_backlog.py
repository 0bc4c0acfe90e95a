import threading

import pytest

from slict2_ros.mapping.loops.backlog import Backlog


def pieces(log, name, count):
    for _ in range(count):
        log.append(name)
        yield 1.0


def test_work_is_done_in_order_and_a_little_after_each_scan():
    backlog, log = Backlog(in_background=False), []
    backlog.add(pieces(log, "first", 50))
    backlog.add(pieces(log, "second", 50))
    backlog.advance()
    assert 0 < len(log) < 20
    backlog.finish()
    assert log == ["first"] * 50 + ["second"] * 50


def test_in_the_background_no_scan_waits_for_it_and_a_failure_reaches_the_tracker():
    backlog, began, may_end = Backlog(in_background=True), threading.Event(), threading.Event()

    def stuck():
        began.set()
        may_end.wait(60)
        yield 1.0
        raise MemoryError

    backlog.add(stuck())
    backlog.advance()
    assert began.wait(60)
    backlog.note_scan()
    backlog.advance()
    may_end.set()
    with pytest.raises(MemoryError):
        backlog.finish()
