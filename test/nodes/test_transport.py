"""300 full-size Ouster clouds, in real time, between two processes."""

import os
import signal
import time

import pytest
from helpers import ROOT
from nav_msgs.msg import Odometry

from slict2_ros.parameters.middleware import profile_variables

pytestmark = pytest.mark.real_time


def drive(ros, scans, reliability, profile=None, stall_s=0):
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join([str(ROOT / "test"), *filter(None, [os.environ.get("PYTHONPATH")])])
    }
    environment |= profile or {}
    node = ros.start(
        config="ouster", lidar_extrinsic="[0.0,0.0,0.0,0.0,0.0,1.0,0.0]", max_delay_s=10, environment=environment
    )
    poses = ros.listen(Odometry, "/slict2/odometry")
    driver = ros.spawn(ROOT / "test/nodes/ouster_driver.py", scans, reliability, environment=environment)
    if stall_s:
        ros.until(lambda: poses or driver.popen.poll() == 0)
        node.popen.send_signal(signal.SIGSTOP)
        time.sleep(stall_s)
        node.popen.send_signal(signal.SIGCONT)
    ros.until(lambda: driver.popen.poll() == 0)
    status = ros.status()
    node.stop()
    return len(poses), status


def test_a_reliable_publisher_loses_nothing(ros):
    assert drive(ros, 300, "RELIABLE")[0] == 300


def test_best_effort_with_the_shipped_profile_loses_almost_nothing(ros):
    assert drive(ros, 300, "BEST_EFFORT", profile_variables({}))[0] >= 297


def test_without_the_profile_the_loss_is_counted_and_the_cure_named(ros):
    # DDS's small default buffer loses anything from a few clouds to nearly all. A stalled reader makes it certain.
    poses, status = drive(ros, 150, "BEST_EFFORT", stall_s=2)
    assert poses < 140 and 0 < int(status["lost_scans"]) <= 150 - poses
    assert "_DEFAULT_PROFILES_FILE" in status["scans_lost"] and "fastdds_large_clouds.xml" in status["scans_lost"]
