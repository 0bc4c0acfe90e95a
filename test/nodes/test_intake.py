import time

import numpy as np
import pytest
from harness import pose_of, stamp_of
from nav_msgs.msg import Odometry
from rclpy.serialization import deserialize_message
from sensor_msgs.msg import Imu, PointCloud2

from slict2_ros.common.geometry import from_seven
from slict2_ros.nodes.conversions import odometry_of
from slict2_ros.nodes.inputs import Input
from slict2_ros.nodes.intake import Intake
from slict2_ros.sensors.messages import IMU, POINT_CLOUD


@pytest.mark.parametrize("frames", [("odom", "base_link"), ("", "a"), ("map", "ab"), ("robot_1/odom", "küste")])
def test_ros_reads_our_serialised_odometry(frames):
    pose, (twist, *covariances) = from_seven((1, 2, 3, 0.1, 0.2, 0.3, 0.9)), np.split(np.arange(78.0), [6, 42])
    data = odometry_of(1_700_000_000_123_456_789, frames, pose, twist.tolist(), tuple(map(bytes, covariances)))
    message = deserialize_message(data, Odometry)
    linear, angular = message.twist.twist.linear, message.twist.twist.angular
    assert (stamp_of(message), message.header.frame_id, message.child_frame_id) == (1_700_000_000_123_456_789, *frames)
    assert [linear.x, linear.y, linear.z, angular.x, angular.y, angular.z] == twist.tolist()
    np.testing.assert_allclose(pose_of(message), pose, atol=1e-12)
    np.testing.assert_array_equal([message.pose.covariance, message.twist.covariance], covariances)


def test_messages_that_wait_are_all_taken_at_once_with_the_times_at_which_they_came(ros, messages):
    imu, lidar, taken = Input(ros.node, "imu_topic", "/i"), Input(ros.node, "lidar_topic", "/l"), []
    intake = Intake(ros.node, imu, [lidar], taken.append)
    imu.subscribe(IMU, reliable=True)
    lidar.subscribe(POINT_CLOUD, reliable=True)
    publishers = {IMU: ros.publisher("/i", Imu, 1000), POINT_CLOUD: ros.publisher("/l", PointCloud2, 10)}
    sent = [each for each in messages if each.type in publishers][:35]
    for message in sent:
        publishers[message.type].publish(message.data)
        time.sleep(0.002)
    sent_ns = time.monotonic_ns()
    ros.until(lambda: time.monotonic_ns() > sent_ns + 10**8)  # The executor must leave them alone.
    intake.wait(60.0, for_imu=False)
    intake.take()
    assert [each.data for each in taken] == [bytes(each.data) for each in sent]
    assert taken[-1].arrival_ns - taken[0].arrival_ns > 0.002e9 * (len(sent) - 2)
    assert imu.received + lidar.received == len(sent) and lidar.received > 1
