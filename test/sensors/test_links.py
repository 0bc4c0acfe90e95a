"""Extrinsics that come on /tf."""

import numpy as np
import pytest
from helpers import codes, error_m, on_tf, static, turned, until_s

from slict2_ros import InputError
from slict2_ros.common.findings import Findings
from slict2_ros.common.geometry import from_seven
from slict2_ros.files.bags import Recording
from slict2_ros.parameters.sources import load_config
from slict2_ros.runner.playback import play, run_through, runner_for
from slict2_ros.sensors.frames import FrameTree
from slict2_ros.sensors.messages import TF_DYNAMIC
from slict2_ros.simulation.recorder import messages_of, write_bag
from slict2_ros.simulation.scenarios import SHORT_WALK, Simulation

EXTRINSIC = SHORT_WALK.lidars[0].extrinsic


def run(folder, messages, container="mcap"):
    path, findings = folder / "recording.bag", Findings()
    write_bag(path, messages, container)
    with Recording([path], findings) as recording:
        runner = runner_for(recording, load_config([]), findings)
        run_through(runner, play(recording, runner))
    return runner


def dynamic(*links):
    return static(*links)._replace(topic=TF_DYNAMIC)


@pytest.mark.parametrize("container", ["mcap", "ros1"])
def test_a_fixed_link_is_the_extrinsic_though_the_imu_has_a_moving_parent(walk, scans, tmp_path, container):
    messages = on_tf(
        until_s(messages_of(walk, scans, ros1=container == "ros1"), 5),
        lambda t: [("imu_initial", "os_imu", turned(t)), ("os_imu", "os_lidar", EXTRINSIC)],
    )
    runner = run(tmp_path, messages, container)
    assert runner.sensors.lidars[0].extrinsic_source == "/tf" and not codes(runner)
    assert runner.pipeline.scans == 49 and error_m(walk, runner) < 0.003


def test_a_link_that_moves_is_refused_by_name(tmp_path):
    simulation = Simulation(SHORT_WALK.with_lidar(frame="head"), seconds=2.5)
    with pytest.raises(InputError, match="from 'os_imu' to 'head' changes on /tf"):
        run(tmp_path, on_tf(messages_of(simulation), lambda t: [("os_imu", "head", turned(t / 10))]))


def test_a_link_that_moves_after_it_was_taken_is_reported(messages, tmp_path):
    moved = on_tf(until_s(messages, 3), lambda t: [("os_imu", "os_lidar", EXTRINSIC if t < 2.5 else turned(1))])
    assert codes(run(tmp_path, moved)) == {"extrinsic_moved"}


def test_a_chain_may_mix_both_topics_and_run_against_its_links():
    tree = FrameTree()
    tree.add(static(("base", "imu", (1, 0, 0, *turned(0.3)[3:]))))
    for sign in (1, -1):  # Both quaternions are the same turn.
        tree.add(dynamic(("base", "lidar", (0, 2, 0, *(sign * np.array(turned(1)[3:]))))))
    chain = tree.rigid_chain("imu", "lidar")
    expected = np.linalg.inv(from_seven((1, 0, 0, *turned(0.3)[3:]))) @ from_seven((0, 2, 0, *turned(1)[3:]))
    np.testing.assert_allclose(chain.T_target_source, expected, atol=1e-12)
    assert chain.on_tf == (("base", "lidar"),)


def test_tf_static_wins_and_neither_a_slow_creep_nor_a_robot_at_rest_counts_as_fixed():
    tree = FrameTree(["odom"])
    tree.add(static(("imu", "lidar", turned(0))))
    for step in range(20):
        tree.add(dynamic(("imu", "lidar", turned(1)), ("imu", "arm", turned(step * 1e-4)), ("odom", "imu", turned(0))))
    np.testing.assert_allclose(tree.rigid_chain("imu", "lidar").T_target_source, np.eye(4))
    assert tree.rigid_chain("imu", "arm") is None and tree.rigid_chain("imu", "odom") is None
