"""No scan pays for a whole repair or recovery."""

import subprocess
import sys

import numpy as np
import pytest
from helpers import ROOT, error_m, spoilt, track, with_imu

from slict2_ros import Odometry
from slict2_ros.core.estimator import Estimator
from slict2_ros.simulation.recorder import feed
from slict2_ros.tracking.side_work import Purpose, SideWork
from slict2_ros.tracking.startup import SETTLED_AFTER
from slict2_ros.tracking.tracker import BUDGET_WHILE_LOST


def job(log, name, costs):
    for cost in costs:
        log.append(name)
        yield cost
    return name


def test_the_most_urgent_job_gets_the_budget_and_what_is_left_goes_to_the_next():
    log, side_work = [], SideWork(1)
    side_work.begin(Purpose.CHECK, job(log, "c", [1] * 9), 0.0)
    side_work.begin(Purpose.RECOVER, job(log, "r", [1] * 4), 0.0)
    assert not list(side_work.advance(3)) and "".join(log) == "rrr"
    assert list(side_work.advance(3)) == [(Purpose.RECOVER, "r")] and "".join(log) == "rrrrcc"


def test_a_piece_that_overruns_the_budget_is_paid_for_by_the_next_scans():
    log, side_work, done = [], SideWork(1), []
    side_work.begin(Purpose.REPAIR, job(log, "r", [7, 1, 1, 1]), 0.0)
    for _ in range(3):
        list(side_work.advance(3))
        done.append(len(log))
    assert done == [1, 1, 3]


def test_a_replay_that_never_catches_up_is_given_up_and_lets_the_records_settle():
    side_work = SideWork(1)
    side_work.begin(Purpose.REPAIR, job([], "r", [1] * 10_000), needs_from_s=5.0)
    assert side_work.needs_from_s == 5.0
    ends = [end for _ in range(300) for end in side_work.advance(6)]
    assert ends == [(Purpose.REPAIR, None)] and not side_work and side_work.needs_from_s == np.inf


def in_degrees(walk, scans):
    return with_imu(walk, lambda rows: rows * (1, 57.296, 57.296, 57.296, 1, 1, 1)), scans


def with_a_late_clock(walk, scans):
    return walk, spoilt(scans, late_s=0.04)


@pytest.mark.parametrize("fault", [in_degrees, with_a_late_clock])
def test_a_repair_takes_only_a_few_steps_of_the_estimator_for_each_scan(walk, scans, fault, monkeypatch):
    (simulation, given), steps, step = fault(walk, scans), [], Estimator.step
    monkeypatch.setattr(Estimator, "step", lambda *arguments: steps.append(1) or step(*arguments))
    odometry = Odometry(walk.extrinsics)
    counts = np.diff([len(steps) for _ in feed(odometry, simulation.imu, given)])[SETTLED_AFTER:-1]
    assert counts.max() <= 1 + BUDGET_WHILE_LOST and counts.sum() > len(counts) + 30
    assert error_m(walk, odometry) < 0.005


def test_a_repair_that_is_under_way_when_the_input_ends_is_finished(walk, scans):
    simulation, _ = in_degrees(walk, scans)
    states = [each.state for each in track(simulation, scans)[1]]
    last_lost = len(states) - 1 - states[::-1].index("lost")
    odometry, estimates = track(simulation, scans[: last_lost - 1])
    assert estimates[-1].state == "lost" and error_m(walk, odometry) < 0.005
    assert len(odometry.trajectory()[0]) == last_lost - 1


_LOADED_LATE = """
import sys
from numba.core.dispatcher import Dispatcher
from helpers import codes, spoilt, track
from slict2_ros.simulation.scenarios import SHORT_WALK, Simulation

def loaded():
    ours = [vars(module) for name, module in sys.modules.items() if name.startswith("slict2_ros")]
    kernels = {each for names in ours for each in names.values() if isinstance(each, Dispatcher)}
    return {(each.__name__, signature) for each in kernels for signature in each.signatures} | set(sys.modules)

walk = Simulation(SHORT_WALK, seconds=14)
scans = list(walk.scans())
track(walk, scans[:20])
before = loaded()
assert "clock_stepped" in codes(track(walk, spoilt(scans, 9, late_s=0.12))[0])
assert "tracking_lost" in codes(track(walk, scans[:60] + spoilt(scans[60:], turn_deg=50))[0])
print(*loaded() - before)
"""


def test_nothing_is_left_to_compile_or_import_in_the_middle_of_a_run():
    process = subprocess.run(
        [sys.executable, "-c", _LOADED_LATE], cwd=ROOT / "test", capture_output=True, text=True, check=False
    )
    assert (process.returncode, process.stdout) == (0, "\n"), process.stderr
