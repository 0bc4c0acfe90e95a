"""Where the node finds the robot on TF, and what it publishes there."""

from dataclasses import replace

import numpy as np
import pytest
from harness import PATIENT, pose_of, stamp_of
from helpers import on_tf, static, turned, until_s
from nav_msgs.msg import Odometry
from scipy.spatial.transform import Rotation
from tf2_msgs.msg import TFMessage

from slict2_ros.common.geometry import from_seven, to_seven
from slict2_ros.nodes.conversions import transform_of
from slict2_ros.sensors.messages import Transform
from slict2_ros.simulation.motions import Motion, Style, Visit
from slict2_ros.simulation.recorder import messages_of
from slict2_ros.simulation.scenarios import SHORT_WALK, Simulation

T_BASE_IMU = from_seven((0.5, 0, 0, 1, 0, 0, 0))
IMU_LIDAR = (0.2, 0.1, -0.1, 0, 0, 0, 1)  # a long lever arm, so that leaving it out shows


class SpinThenDrive(Motion):
    """The IMU is 0.5 m ahead of the robot's centre. A quarter turn on the spot, then a metre forward."""

    def _steps(self, t):
        turned, driven = np.clip((t - 1.5) / 2.5, 0, 1), np.clip((t - 4) / 2, 0, 1)
        return [u**3 * (10 - 15 * u + 6 * u**2) for u in (turned, driven)]

    def rotation(self, t):
        return Rotation.from_rotvec(np.outer(self._steps(t)[0], (0, 0, np.pi / 2)))

    def position(self, t):
        return (
            self.route(np.zeros(1))
            + self.rotation(t).apply(np.array([0.5, 0, 0]))
            + np.outer(self._steps(t)[1], (0, 1, 0))
        )


def spin_then_drive(imu_frame, lidar_frame):
    scenario = replace(SHORT_WALK, imu=replace(SHORT_WALK.imu, mount=(np.pi, 0, 0), frame=imu_frame), walkers=0)
    scenario = scenario.with_lidar(frame=lidar_frame, extrinsic=IMU_LIDAR)
    return list(messages_of(Simulation(scenario, seconds=6.5, motion=SpinThenDrive(Style(1.6, 1.0), 14, 1, Visit()))))


def with_the_imu_on_the_tree():
    return [static(("base_link", "os_imu", to_seven(T_BASE_IMU))), *spin_then_drive("os_imu", "os_lidar")], {}


def with_only_the_lidar_on_the_tree(imu_frame="imu"):
    tree = static(("base_link", "lidar", to_seven(T_BASE_IMU @ from_seven(IMU_LIDAR))))
    sensors = [each for each in spin_then_drive(imu_frame, "lidar") if each.topic != tree.topic]
    return [tree, *sensors], {"lidar_extrinsic": str(list(map(float, IMU_LIDAR)))}


def with_one_name_for_both_sensors():
    return with_only_the_lidar_on_the_tree(imu_frame="lidar")


def with_the_extrinsic_on_tf_under_a_moving_parent():
    """As Unitree's L2 sends it."""
    (tree, *sensors), _ = with_only_the_lidar_on_the_tree()
    return [tree, *on_tf(sensors, lambda t: [("imu_initial", "imu", turned(t)), ("imu", "lidar", IMU_LIDAR)])], {}


@pytest.mark.parametrize(
    "robot",
    [
        with_the_imu_on_the_tree,
        with_only_the_lidar_on_the_tree,
        with_one_name_for_both_sensors,
        with_the_extrinsic_on_tf_under_a_moving_parent,
    ],
)
def test_base_link_stays_put_in_a_spin_and_its_twist_is_in_its_own_frame(ros, robot):
    messages, parameters = robot()
    node = ros.start(**PATIENT, **parameters)
    poses, sent = ros.listen(Odometry, "/slict2/odometry"), ros.listen(TFMessage, "/tf")

    def ours():
        return [link for each in sent for link in each.transforms if link.header.frame_id == "odom"]

    ros.play([static(("base_footprint", "base_link", (0, 0, 0.2, 0, 0, 0, 1))), *messages])
    ros.until(lambda: len(poses) == 64 and stamp_of(ours()[-1]) > stamp_of(poses[-2]))
    assert poses[0].child_frame_id == "base_link" and np.abs([pose_of(each)[:3, 3] for each in poses[:39]]).max() < 0.02
    linear = poses[49].twist.twist.linear
    assert linear.x == pytest.approx(0.94, abs=0.05) and abs(linear.y) < 0.03 and poses[26].twist.twist.angular.z > 1
    assert {link.child_frame_id for link in ours()} == {"base_footprint"}
    np.testing.assert_allclose(pose_of(ours()[-1])[:3, 3], (0, 1, -0.2), atol=0.03)
    assert not {"base_unlinked", "tf_parent_taken", "extrinsic_assumed"} & set(ros.status())
    node.stop()


def test_a_base_that_no_sensor_hangs_on_is_said_to_be_so(ros, messages):
    node = ros.start(**PATIENT)
    poses = ros.listen(Odometry, "/slict2/odometry")
    ros.play([static(("base_link", "laser", turned(0))), *until_s(messages, 7)], rate=1.0)
    said = ros.until(lambda: ros.status().get("base_unlinked"))
    assert "base_link" in said and "os_imu, os_lidar" in said and poses[-1].child_frame_id == "os_imu"
    node.stop()


def test_a_frame_that_has_a_parent_gets_no_second_one(ros, messages):
    node = ros.start(**PATIENT)
    poses, links = ros.listen(Odometry, "/slict2/odometry"), ros.listen(TFMessage, "/tf")
    theirs = ros.publisher("/tf", TFMessage, 10)
    ros.node.create_timer(
        0.05,
        lambda: theirs.publish(
            TFMessage(transforms=[transform_of(Transform("imu_initial", "os_imu", (0.0,) * 6 + (1.0,), 0))])
        ),
    )
    ros.until(lambda: theirs.get_subscription_count() == 2)
    ros.play(until_s(messages, 2))
    ros.until(lambda: len(poses) == 19)
    assert {link.header.frame_id for each in links for link in each.transforms} == {"imu_initial"}
    assert "imu_initial" in ros.status()["tf_parent_taken"]
    node.stop()
