import threading

import pytest

from slict2_ros.mapping.backlog import Backlog


def pieces(log, name, count):
    for _ in range(count):
        log.append(name)
        yield 1.0


def test_work_is_done_in_order_and_a_little_after_each_scan():
    log = []
    works = iter([pieces(log, "first", 50), pieces(log, "second", 50)])
    backlog = Backlog(lambda: next(works, None), in_background=False)
    backlog.advance(4)
    assert len(log) == 4
    backlog.finish()
    assert log == ["first"] * 50 + ["second"] * 50


def test_in_the_background_no_scan_waits_for_it_and_a_failure_reaches_the_tracker():
    began, may_end = threading.Event(), threading.Event()

    def stuck():
        began.set()
        may_end.wait(60)
        yield 1.0
        raise MemoryError

    backlog = Backlog(stuck, in_background=True)
    backlog.advance(4)
    assert began.wait(60)
    backlog.note_scan()
    backlog.advance(4)
    may_end.set()
    with pytest.raises(MemoryError):
        backlog.finish()
