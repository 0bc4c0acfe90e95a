from dataclasses import replace

import numpy as np
import pytest
from helpers import during, runner_for, truth_at

from slict2_ros import Finding, Odometry
from slict2_ros.common.findings import Findings
from slict2_ros.common.geometry import Z, shift_by
from slict2_ros.parameters.sources import load_config
from slict2_ros.pipeline.pipeline import Pipeline, Restarted, Tracked
from slict2_ros.sensors.bundles import ImuHistory
from slict2_ros.sensors.messages import LIDARS
from slict2_ros.sensors.scans import RawScan
from slict2_ros.simulation.recorder import feed, stamps_of
from slict2_ros.simulation.scenarios import EPOCH_NS
from slict2_ros.tracking.predictor import Predictor, grown_covariances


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


def predicted(messages, stalled_s=0.0, spacing_s=0.0):
    """For each pose: its stamp, how old it is when it is given out, its position, and the newest good estimate."""
    runner, rows, newest = runner_for(messages), [], None
    for message in messages:
        runner.add(message)
        if not 0 < (message.arrival_ns - EPOCH_NS) / 1e9 - 5 < stalled_s:
            newest = [newest, *(each.estimate for each in runner.process() if isinstance(each, Tracked))][-1]
            for stamp_ns, pose, _ in runner.pipeline.predict(spacing_s):
                rows.append((stamp_ns, (message.arrival_ns - stamp_ns) / 1e9, pose[:3, 3], newest))
    return list(zip(*rows, strict=True))


def test_after_a_stall_only_the_newest_poses_at_the_imus_rate_come_and_they_are_as_good(messages):
    (stamps_ns, _, prompt, _), (late_ns, ages_s, late, _) = predicted(messages), predicted(messages, stalled_s=3)
    assert len(prompt) > 950 and 680 < len(late) < 750 and max(ages_s) < 0.35
    nearest = np.abs(np.subtract.outer(late_ns, stamps_ns)).argmin(axis=1)
    np.testing.assert_allclose(late, np.array(prompt)[nearest], atol=0.005)


def test_poses_that_were_withheld_while_the_lidar_was_silent_never_come_and_the_others_grow_unsure(walk, messages):
    silent = [each for each in messages if not (each.type in LIDARS and during(each, 5, 7.1))]
    stamps_ns, ages_s, positions, estimates = predicted(silent)
    assert max(ages_s[20:]) < 0.05 and 1.0 < np.diff(stamps_ns).max() / 1e9 < 1.3
    last = np.diff(stamps_ns).argmax()
    estimate, elapsed_s = estimates[last], (stamps_ns[last] - estimates[last].stamp_ns) / 1e9
    true = estimate.pose @ np.linalg.inv(truth_at(walk, [estimate.stamp_ns])[0]) @ truth_at(walk, [stamps_ns[last]])[0]
    sigmas_m = np.sqrt(grown_covariances(np.zeros((6, 6)), estimate.twist_covariance, elapsed_s)[0].diagonal()[:3])
    assert elapsed_s > 0.9 and (np.abs(positions[last] - true[:3, 3]) < 3 * sigmas_m).all() and sigmas_m.max() < 0.1


def test_with_a_spacing_a_batch_of_samples_gives_a_pose_in_each(messages):
    stamps_ns = np.array(predicted(messages, stalled_s=0.25, spacing_s=0.02)[0])
    gaps_s = np.diff(stamps_ns[abs(stamps_ns - EPOCH_NS - 5.12e9) < 0.1e9]) / 1e9
    assert 0.015 < np.median(gaps_s) <= gaps_s.max() < 0.035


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


def test_a_correction_is_blended_in_unless_the_poses_before_it_were_forgotten(pipeline, walk, scans):
    add_all(pipeline, walk, scans[:40])
    *_, before, after = (each.pose for each in pipeline.process())
    raised = after._replace(placement=replace(after.placement, T_odom_own=shift_by(Z) @ after.placement.T_odom_own))

    def rise_m(forgets):
        predictor, until = Predictor(), np.searchsorted(walk.imu[:, 0], after.record.time_s) + 1
        *_, (_, last, _) = predictor.advance(before, ImuHistory(walk.imu[:until], None), 0.0)
        if forgets:
            predictor.forget()
        ((_, first, _),) = predictor.advance(raised, ImuHistory(walk.imu[: until + 1], None), 0.0)
        return first[2, 3] - last[2, 3]

    assert rise_m(forgets=False) == pytest.approx(0.1, abs=0.02) and rise_m(forgets=True) == pytest.approx(1, abs=0.02)
