from concurrent.futures import ThreadPoolExecutor

from helpers import codes, error_m, pipe, runner_of, until_s
from scipy.spatial import cKDTree

from slict2_ros import Finding
from slict2_ros.parameters.sources import load_config
from slict2_ros.pipeline.pipeline import Tracked
from slict2_ros.runner.runner import PassEnded


def test_when_time_jumps_back_the_run_starts_afresh(walk, messages):
    runner = pipe(messages + messages)
    assert codes(runner) == {"time_jumped_back"} and error_m(walk, runner) < 0.003
    assert len(runner.pipeline.result().stamps_ns) == 99


def test_a_pass_that_ends_is_returned_with_its_own_report_and_dense_map(messages, tmp_path):
    events = []
    runner = pipe(until_s(messages, 5) + until_s(messages, 1), events, dense_resolution_m=0.2)
    assert [type(each) for each in events] == [Tracked] * 49 + [Finding, PassEnded] + [Tracked] * 9
    for name, snapshot in (("earlier", events[50].snapshot), ("later", runner.snapshot())):
        snapshot.write(tmp_path / name, ThreadPoolExecutor(1))
    earlier, later = ((tmp_path / name / "dense.ply").stat().st_size for name in ("earlier", "later"))
    assert events[50].snapshot.report["scans"] == 49 and earlier > 1.2 * later > 10_000


def test_a_whole_scan_is_kept_only_when_asked_for_and_until_it_is_taken(messages):
    runner, tracked = runner_of(load_config([{"lidar_topic": "/ouster/points"}])), []
    for message in until_s(messages, 1):
        runner.add(message)
        tracked += runner.process(keep_points=len(tracked) > 4)
    unwanted, wanted = tracked[2], tracked[-1]

    def whole_scan(event):
        return runner.pipeline.whole_scan(event.pose.record, event.pose.placement.T_odom_own)

    points = whole_scan(wanted)
    assert len(points) > 3 * len(wanted.estimate.points)
    assert cKDTree(points[:, :3]).query(wanted.estimate.points)[0].max() < 1e-4
    assert whole_scan(unwanted) is None and whole_scan(wanted) is None
