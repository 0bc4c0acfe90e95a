"""The lidar has the true time, and the IMU is stamped on arrival."""

import numpy as np
import pytest
from helpers import error_m, pipe, shifted

from slict2_ros.pipeline.pipeline import Tracked
from slict2_ros.sensors.messages import IMU, POINT_CLOUD
from slict2_ros.simulation.recorder import stamps_of


def lateness_s(messages, scans, **parameters):
    """The runner; and how long after the last scans' true ends their live and their saved poses are stamped."""
    events, ends_ns = [], stamps_of([scan.start_s + scan.offsets_s.max() for scan in scans[-20:]])
    runner = pipe(messages, events, **parameters)
    live_ns = [each.estimate.stamp_ns for each in events if isinstance(each, Tracked)]
    return runner, (np.array([live_ns[-20:], runner.pipeline.result().stamps_ns[-20:]]) - ends_ns) / 1e9


@pytest.mark.parametrize("late_s", [0.03, 37.0])
def test_on_the_lidars_clock_poses_match_the_clouds_and_the_truth(walk, scans, messages, late_s):
    runner, late = lateness_s(shifted(messages, IMU, late_s), scans, output_clock="lidar")
    assert np.abs(late).max() < 0.001 and error_m(walk, runner) < 0.005
    (finding,) = runner.findings
    assert "output_clock" in finding.message


def test_the_default_is_the_imus_clock(scans, messages):
    np.testing.assert_allclose(lateness_s(shifted(messages, IMU, 0.03), scans)[1], 0.03, atol=0.001)


def test_a_stamp_at_the_scans_end_is_not_taken_for_another_clock(scans, messages):
    assert np.abs(lateness_s(shifted(messages, POINT_CLOUD, 0.1), scans, output_clock="lidar")[1]).max() < 0.001
