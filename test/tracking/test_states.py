import itertools
import re
from dataclasses import replace

import numpy as np
from helpers import ROOT, pipeline_of, with_imu

from slict2_ros import Odometry
from slict2_ros.simulation.recorder import feed
from slict2_ros.simulation.scenarios import SHORT_WALK, Simulation
from slict2_ros.tracking.states import TRANSITIONS, State


def states_through(simulation, scans):
    """Each state after a scan, and for how many scans in a row."""
    odometry = Odometry(simulation.extrinsics)
    states = [pipeline_of(odometry).tracker.state for _ in feed(odometry, simulation.imu, scans)][:-1]
    return [(state, len(list(same))) for state, same in itertools.groupby(states)]


def test_a_run_waits_for_a_usable_scan_and_has_started_with_its_eighth(walk, scans):
    covered = [replace(scan, points=0 * scan.points) for scan in scans[:3]]
    assert states_through(walk, covered + scans[3:20]) == [
        (State.WAITING, 3),
        (State.STARTING, 7),
        (State.TRACKING, 10),
    ]


def test_a_run_that_is_carried_elsewhere_is_lost_until_it_has_started_again(walk, scans):
    elsewhere = Simulation(SHORT_WALK, seed=7, seconds=10)
    spliced = with_imu(walk, lambda rows: np.concatenate((rows[:700], elsewhere.imu[700:])))
    states = states_through(spliced, scans[:69] + list(elsewhere.scans())[69:])
    assert [state for state, _ in states] == [State.STARTING, State.TRACKING, State.LOST, State.TRACKING]
    assert 7 <= states[2][1] < 25  # It takes eight fresh scans, and their start-up is spread over the next ones.


def test_the_docs_draw_exactly_these_transitions():
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    drawn = set(re.findall(r"^ +(\w+) --> (\w+): (.+)$", page, re.MULTILINE))
    assert drawn == {(before.name, after.name, event.value) for (before, event), after in TRANSITIONS.items()}
