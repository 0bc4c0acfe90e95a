import numpy as np
import pytest
from helpers import runner_for, track

from slict2_ros import Finding, Odometry
from slict2_ros.common.findings import Findings
from slict2_ros.parameters.sources import load_config
from slict2_ros.pipeline.one_pass import Settled, Tracked
from slict2_ros.pipeline.pipeline import Pipeline, Restarted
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


def test_each_scan_is_tracked_and_settles_once_with_the_trajectorys_pose(pipeline, walk, scans):
    add_all(pipeline, walk, scans[:40])
    tracked, settled = pipeline.process(), pipeline.process(finished=True)
    assert {type(each) for each in tracked} == {Tracked} and {type(each) for each in settled} == {Settled}
    assert [each.pose.record.scan for each in tracked] == [each.record.scan for each in settled]
    poses = [each.record.pose_in_hindsight(settled[-1].record) for each in settled]
    np.testing.assert_array_equal(pipeline.current.T_odom_track @ poses, track(walk, scans[:40])[0].trajectory()[1])


def test_poses_at_the_imus_rate_are_as_good_when_three_seconds_of_messages_come_at_once(messages):
    def positions(stalled_s):
        runner, poses = runner_for(messages), []
        for message in messages:
            runner.add(message)
            if not 0 < (message.arrival_ns - EPOCH_NS) / 1e9 - 5 < stalled_s:
                list(runner.process())
                poses += [pose[:3, 3] for _, pose, _ in runner.current.predict()]
        return np.array(poses)

    prompt, late = positions(0), positions(3)
    assert len(prompt) > 950
    np.testing.assert_allclose(late, prompt, atol=0.001)


def test_a_jump_back_in_time_returns_the_rest_of_the_pass_then_its_finding_then_the_pass(pipeline, walk, scans):
    assert add_all(pipeline, walk, scans[:12]) == []
    events = add_all(pipeline, walk, scans[:5])
    assert [type(each) for each in events] == [Tracked] * 12 + [Settled] * 12 + [Finding, Restarted]
    assert events[-2].code == "time_jumped_back" and len(events[-1].ended.summary().poses) == 12
    assert len(pipeline.process()) == pipeline.current.scans == 5


@pytest.mark.parametrize("count", [1, 4, 12])
def test_input_may_go_on_after_it_was_said_to_have_ended(walk, scans, count):
    odometry = Odometry(walk.extrinsics)
    list(feed(odometry, walk.imu, scans[:count]))
    later = walk.imu[walk.imu[:, 0].searchsorted(scans[count - 1].start_s + 0.108) + 1 :]
    estimates = [estimate for each in feed(odometry, later, scans[count:20]) for estimate in each]
    assert len(estimates) == 20 - count and len(odometry.trajectory()[0]) == 20
