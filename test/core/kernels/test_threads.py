import os
import threading
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest

from slict2_ros.core.kernels.jit import kernel
from slict2_ros.core.kernels.threads import Job, hire_helpers, in_background, in_parallel


def count_once(k, counts, weights):
    total = 0.0
    for weight in weights:  # long enough for a helper to join in
        total += weight
    counts[k] += total


count_now, count_later = in_parallel(count_once), in_background(count_once)
WEIGHTS = np.full(2048, 1 / 2048)


@kernel
def run(tasks, counts, weights):
    count_now(tasks, (counts, weights))


@kernel
def begin(counts, weights):
    return count_later(len(counts), (counts, weights))


@pytest.fixture(params=[1, 2, 4])
def threads(request, monkeypatch):
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", request.param)
    hire_helpers()
    yield request.param
    monkeypatch.undo()
    hire_helpers()


def test_each_task_is_done_once_however_many_threads_post_jobs(threads):
    def post_jobs(tasks):
        counts = np.zeros(tasks)
        for _ in range(500):
            run(tasks, counts, WEIGHTS)
        return counts

    with ThreadPoolExecutor(4) as pool:
        assert all((counts == 500).all() for counts in pool.map(post_jobs, (0, 1, 7, 64)))


def test_more_jobs_may_be_open_than_the_board_holds_and_one_that_is_dropped_is_finished(threads):
    counts = np.zeros((100, 50))
    jobs = [Job(begin(row, WEIGHTS), row) for row in counts]
    for job in jobs[::2] * 2:
        job.finish()
    assert (counts[::2] == 1).all()
    del jobs, job
    assert (counts == 1).all()


def test_helpers_do_a_job_while_its_owner_is_away(threads):
    counts, pause = np.zeros(50), threading.Event()
    pause.wait(0.05)  # They are then asleep.
    job = Job(begin(counts, WEIGHTS), counts)
    for _ in range(3000 if threads > 1 else 5):
        if not counts.all():
            pause.wait(0.01)
    assert counts.sum() == (50 if threads > 1 else 0)
    job.finish()
    assert (counts == 1).all()


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_can_finish_a_job_of_its_parent(threads):
    counts = np.zeros(5000)
    job = Job(begin(counts, WEIGHTS), counts)
    if (child := os.fork()) == 0:
        hire_helpers()
        job.finish()
        os._exit(int((counts != 1).any()))
    assert os.waitpid(child, 0)[1] == 0


def test_a_task_that_goes_out_of_bounds_is_reported_where_bounds_are_checked(threads):
    memory = np.zeros(40)
    if numba.config.BOUNDSCHECK:
        with pytest.raises(IndexError):
            run(40, memory[:39], WEIGHTS)
        assert memory[39] == 0
    memory[:] = 0
    run(39, memory[:39], WEIGHTS)
    assert memory.tolist() == [1] * 39 + [0]
