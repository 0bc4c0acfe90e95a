import numpy as np
import pytest
from helpers import runner_for

from slict2_ros import Finding, Odometry
from slict2_ros.common.findings import Findings
from slict2_ros.parameters.sources import load_config
from slict2_ros.pipeline.pipeline import Pipeline, Restarted, Tracked
from slict2_ros.sensors.scans import RawScan
from slict2_ros.simulation.recorder import feed, stamps_of
from slict2_ros.simulation.scenarios import EPOCH_NS


def add_all(pipeline, walk, scans):
    """Returns the events that the samples bring."""
    events = pipeline.add_imu(stamps_of(walk.imu[:, 0]), walk.imu[:, 1:4], walk.imu[:, 4:])
    for scan in scans:
        pipeline.add_scan(RawScan(0, int(stamps_of(scan.start_s)), scan.points, scan.offsets_s))
    return events


@pytest.fixture
def pipeline(walk):
    return Pipeline(load_config([{"lidar_extrinsic": walk.extrinsics[0]}]), Findings())


def test_each_scan_is_tracked_once_and_has_its_row_before_and_after_it_settles(pipeline, walk, scans):
    add_all(pipeline, walk, scans[:40])
    tracked, provisional = pipeline.process(), pipeline.result()
    assert [type(each) for each in tracked] == [Tracked] * 40 and not pipeline.process(finished=True)
    np.testing.assert_allclose(pipeline.result().rows["pose"], provisional.rows["pose"], atol=1e-3)
    np.testing.assert_allclose(provisional.stamps_ns, [each.estimate.stamp_ns for each in tracked], atol=5e6, rtol=0)


def test_poses_at_the_imus_rate_are_as_good_when_three_seconds_of_messages_come_at_once(messages):
    def positions(stalled_s):
        runner, poses = runner_for(messages), []
        for message in messages:
            runner.add(message)
            if not 0 < (message.arrival_ns - EPOCH_NS) / 1e9 - 5 < stalled_s:
                list(runner.process())
                poses += [pose[:3, 3] for _, pose, _ in runner.pipeline.predict()]
        return np.array(poses)

    prompt, late = positions(0), positions(3)
    assert len(prompt) > 950
    np.testing.assert_allclose(late, prompt, atol=0.001)


def test_a_jump_back_in_time_returns_the_rest_of_the_pass_then_its_finding_then_the_pass(pipeline, walk, scans):
    assert add_all(pipeline, walk, scans[:12]) == []
    events = add_all(pipeline, walk, scans[:5])
    assert [type(each) for each in events] == [Tracked] * 12 + [Finding, Restarted]
    assert events[-2].code == "time_jumped_back" and len(events[-1].result.poses) == 12
    assert len(pipeline.process()) == pipeline.scans == 5


@pytest.mark.parametrize("count", [1, 4, 12])
def test_input_may_go_on_after_it_was_said_to_have_ended(walk, scans, count):
    odometry = Odometry(walk.extrinsics)
    list(feed(odometry, walk.imu, scans[:count]))
    later = walk.imu[walk.imu[:, 0].searchsorted(scans[count - 1].start_s + 0.108) + 1 :]
    estimates = [estimate for each in feed(odometry, later, scans[count:20]) for estimate in each]
    assert len(estimates) == 20 - count and len(odometry.trajectory()[0]) == 20
