"""A clock steps or a mount slips long after the calibration has proved itself."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import (
    codes,
    error_m,
    first_lidar,
    good,
    largest_jump_m,
    overconfident,
    pipe,
    spoilt,
    stamps_and_poses,
    track,
    with_imu,
)

from slict2_ros.pipeline.pipeline import Tracked
from slict2_ros.simulation.motions import Motion, Visit
from slict2_ros.simulation.recorder import messages_of
from slict2_ros.simulation.scenarios import SHORT_WALK, Simulation
from slict2_ros.tracking.repairs import sudden_change

FAULT_S = 35


@pytest.fixture(scope="module")
def longer_walk():
    simulation = Simulation(replace(SHORT_WALK, seconds=60), seconds=FAULT_S + 8)
    return simulation, list(simulation.scans())


@pytest.mark.parametrize(
    ("late_s", "turn_deg", "said"),
    [(0.12, 0, "clock_stepped"), (-0.04, 0, "clock_stepped"), (0, 15, "extrinsic_turned"), (0, 90, "extrinsic_turned")],
)
def test_it_is_repaired_and_said_and_the_run_stays_in_one_piece(longer_walk, late_s, turn_deg, said):
    (simulation, scans), events = longer_walk, []
    runner = pipe(messages_of(simulation, spoilt(scans, FAULT_S, late_s, turn_deg)), events)
    estimates = [each.estimate for each in events if isinstance(each, Tracked)]
    assert said in codes(runner) and runner.pipeline.result().segments == 1 and error_m(simulation, runner) < 0.01
    assert first_lidar(runner)["time_offset_s"] == pytest.approx(-late_s, abs=0.003)
    assert good(estimates[-30:]) == estimates[-30:] and not overconfident(simulation, estimates)
    stamps_ns, poses = stamps_and_poses(good(estimates))
    assert (
        largest_jump_m(simulation, stamps_ns, poses) < 0.03
        and 0 < np.diff(stamps_ns).min() < np.diff(stamps_ns).max() < 1e9
    )


class WalkThenStand(Motion):
    """It slows to a halt between 8 s and 10 s."""

    def _time(self, t):
        u = np.clip((t - 8) / 2, 0, 1)
        return np.minimum(t, 8) + 2 * (u - u**3 + u**4 / 2)

    def position(self, t):
        return super().position(self._time(t))

    def rotation(self, t):
        return super().rotation(self._time(t))


def test_a_pause_of_the_lidar_at_rest_is_not_taken_for_a_step_of_its_clock():
    """The scans after the pause fit the map just as well at the time before it, when the IMU had not yet drifted."""
    simulation = Simulation(SHORT_WALK, seconds=19, motion=WalkThenStand(SHORT_WALK.style, 14, 1, Visit()))
    drifting = with_imu(simulation, lambda rows: rows + np.outer(np.abs(rows[:, 0] - 12.5) < 1, (0, 0, 0, 0, 1, 0, 0)))
    runner = pipe(messages_of(drifting, [scan for scan in simulation.scans() if not 11.3 < scan.start_s < 13.5]))
    assert first_lidar(runner)["time_offset_s"] == pytest.approx(0, abs=0.01)


def test_a_turn_that_the_gyro_missed_is_not_blamed_on_the_mount(longer_walk):
    simulation, scans = longer_walk
    with_gap = with_imu(simulation, lambda rows: rows[np.abs(rows[:, 0] - FAULT_S) > 0.15])
    runner = pipe(messages_of(with_gap, scans))
    assert codes(runner) == {"imu_gap"} and error_m(simulation, runner) < 0.03


def test_one_odd_scan_is_not_taken_for_a_step_of_the_clock(longer_walk, monkeypatch):
    """As when someone steps in front of the lidar: another time offset lays that scan on the map, but no later one."""

    def noted(evidence, candidates=sudden_change.candidates):
        offers.append((yield from candidates(evidence)))
        return offers[-1]

    simulation, scans, offers = longer_walk[0], longer_walk[1][:130], []
    scans[95] = replace(scans[96], start_s=scans[95].start_s)
    monkeypatch.setattr(sudden_change, "candidates", noted)
    track(simulation, scans)
    assert offers == [[]]
