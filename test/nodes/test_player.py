import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from harness import PATIENT, pose_of, stamp_of
from helpers import on_tf, turned, until_s
from nav_msgs.msg import Odometry
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import Imu, PointCloud2
from tf2_msgs.msg import TFMessage

from slict2_ros.sensors.messages import IMU, LIDARS
from slict2_ros.simulation.recorder import messages_of, write_bag
from slict2_ros.simulation.scenarios import EPOCH_NS, RIGS, SHORT_WALK, Simulation


def test_the_player_loops_a_ros_1_livox_bag_and_the_node_starts_afresh(ros, tmp_path):
    simulation = Simulation(replace(RIGS["legged"], seconds=14).with_lidar(layout="livox_custom"), seconds=2.5)
    write_bag(tmp_path / "old.bag", messages_of(simulation, ros1=True), "ros1")
    node = ros.start(config="livox_mid360", use_sim_time=True, **PATIENT)
    poses = ros.listen(Odometry, "/slict2/odometry")
    player = ros.spawn("-m", "slict2_ros", "play", tmp_path / "old.bag", "--loop", "--rate", 2)
    clock, clouds = ros.listen(Clock, "/clock"), ros.listen(PointCloud2, "/livox/lidar")

    def at_the_end():
        return [pose_of(each) for each in poses if 2.35e9 < stamp_of(each) - EPOCH_NS < 2.45e9]

    ros.until(lambda: len(at_the_end()) >= 2)
    assert b"fastdds_large_clouds.xml" in Path(f"/proc/{player.popen.pid}/environ").read_bytes()
    player.stop()
    first, second = at_the_end()[:2]
    np.testing.assert_allclose(second, first, atol=0.02)
    # The robot starts in motion, so its poses, and with them the origin of odom, wait until the world is level.
    assert 1e9 < stamp_of(poses[0]) - EPOCH_NS < 2e9
    assert np.linalg.norm(first[:3, 3]) > 0.8 and clock[-1].clock.sec // 10 == EPOCH_NS // 10**10
    assert "time jumped back" in node.log and {"time", "tag", "line"} <= {field.name for field in clouds[0].fields}
    node.stop()


@pytest.mark.real_time
def test_a_bag_that_nobody_listens_to_is_not_unpacked_and_a_late_listener_is_served(ros, walk, scans, tmp_path):
    messages = until_s(messages_of(walk, scans, ros1=True), 8)
    samples, clouds = (
        [each for each in messages if each.type == IMU],
        [each for each in messages if each.type in LIDARS],
    )
    write_bag(tmp_path / "imu.bag", samples, "ros1", "bz2")
    write_bag(tmp_path / "lidar.bag", clouds, "ros1", "lz4")
    spare = tmp_path / "spare.bag"
    write_bag(spare, [each._replace(topic="/spare") for each in clouds[:3]], "ros1", "bz2")
    spare.write_bytes(spare.read_bytes().replace(b"BZh9", b"????"))  # Unpacking it would now bring a warning.

    heard, late = [], []
    ros.node.create_subscription(Imu, samples[0].topic, heard.append, 2000)
    player = ros.spawn("-m", "slict2_ros", "play", tmp_path, "--no-wait")
    ros.until(lambda: len(heard) > 50)
    assert ros.node.count_publishers("/spare") == 1
    ros.node.create_subscription(PointCloud2, clouds[0].topic, late.append, 50, raw=True)
    ros.until(lambda: player.popen.poll() == 0)
    ros.until(lambda: stamp_of(heard[-1]) > samples[-1].arrival_ns - 2_000_000)
    assert 10 < len(late) < len(clouds) and "warning" not in player.log
    np.testing.assert_allclose(np.diff([stamp_of(each) for each in heard]) / 1e9, 1 / SHORT_WALK.imu.hertz, rtol=0.5)


def test_the_sensors_links_on_tf_are_played_and_the_recorded_odometry_is_not(ros, messages, tmp_path):
    def links_at(t):
        return [
            ("odom", "base_link", turned(t)),
            ("imu_initial", "os_imu", turned(t)),
            ("os_imu", "os_lidar", SHORT_WALK.lidars[0].extrinsic),
        ]

    write_bag(tmp_path / "bag", on_tf(until_s(messages, 3), links_at))
    node = ros.start(output_folder=tmp_path / "out", **PATIENT)
    poses, sent = ros.listen(Odometry, "/slict2/odometry"), ros.listen(TFMessage, "/tf")
    player = ros.spawn("-m", "slict2_ros", "play", tmp_path / "bag", "--rate", 2)
    ros.until(lambda: len(poses) == 29 and player.popen.poll() == 0)
    node.stop()
    links = {(link.header.frame_id, link.child_frame_id) for each in sent for link in each.transforms}
    assert links == {("odom", "os_imu"), ("os_imu", "os_lidar")}
    assert not json.loads((tmp_path / "out/report.json").read_text())["findings"]
