import json
import os
import shutil
import signal

import numpy as np
import pytest
from harness import PATIENT, pose_of, stamp_of
from helpers import contents, during, refusal, slict2, until_s
from nav_msgs.msg import Odometry
from rcl_interfaces.srv import SetParameters
from rclpy.parameter import Parameter
from rclpy.qos import QoSProfile
from std_srvs.srv import Trigger

from slict2_ros.files.maps import load_surfels
from slict2_ros.sensors.messages import POINT_CLOUD
from slict2_ros.simulation.scenarios import EPOCH_NS


@pytest.fixture(scope="module")
def site(bag, tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    assert slict2("run", bag, "-o", folder, "--set=cloud_format=pcd").returncode == 0
    return folder


def point_at(ros, folder):
    parameter = Parameter("output_folder", value=str(folder)).to_parameter_msg()
    return ros.call("/slict2/set_parameters", SetParameters, parameters=[parameter]).results[0]


def test_save_and_reset_while_running_keep_the_site_that_was_there(ros, site, messages, tmp_path):
    out = shutil.copytree(site, tmp_path / "out")
    node = ros.start(output_folder=out, **PATIENT)
    poses = ros.listen(Odometry, "/slict2/odometry")
    ros.play(until_s(messages, 6))
    ros.until(lambda: len(poses) == 59)
    assert contents(site).items() < contents(out).items()
    assert ros.call("/slict2/save_map").success and len(load_surfels(out)) > 5000
    assert ros.call("/slict2/reset").success and "no map yet" in ros.call("/slict2/save_map").message
    ros.play(each for each in messages if during(each, 6, 9))
    ros.until(lambda: stamp_of(poses[-1]) > EPOCH_NS + 8.9e9)
    assert np.linalg.norm(pose_of(poses[58])[:3, 3]) > 1 and np.linalg.norm(pose_of(poses[59])[:3, 3]) > 1
    node.stop()
    assert [len(np.loadtxt(each / "trajectory.tum")) for each in (out / "pass_1", out)] == [59, 29]
    assert contents(out / "earlier_1") == contents(site) and f"moved to {out / 'earlier_1'}" in node.log
    assert sorted(os.listdir(out)) == sorted(["earlier_1", "pass_1", *contents(site).keys() - {"map.pcd"}])
    assert (out / "pass_1/run.store").exists()


def test_the_output_folder_cannot_be_pointed_at_the_loaded_map(ros, site, messages, tmp_path):
    loaded = shutil.copytree(site, tmp_path / "site")
    node = ros.start(map_path=loaded, **PATIENT)
    poses = ros.listen(Odometry, "/slict2/odometry")
    ros.play(until_s(messages, 1))
    ros.until(lambda: poses)
    assert "output_folder" in ros.call("/slict2/save_map").message and point_at(ros, tmp_path / "out").successful
    assert "loaded map" in point_at(ros, loaded).reason and "cannot write" in point_at(ros, loaded / "map.ply").reason
    node.stop()
    assert contents(loaded) == contents(site) and (tmp_path / "out/report.json").exists()


def test_a_hundred_requests_share_a_few_saves_and_a_dead_lidar_is_no_good_run(ros, messages, tmp_path):
    node = ros.start(output_folder=tmp_path / "out", **PATIENT)
    poses = ros.listen(Odometry, "/slict2/odometry")
    ros.play(until_s(messages, 3))
    ros.until(lambda: len(poses) == 29)
    client = ros.node.create_client(Trigger, "/slict2/save_map", qos_profile=QoSProfile(depth=200))
    assert ros.call("/slict2/save_map").success and ros.until(client.service_is_ready)
    threads = [len(os.listdir(f"/proc/{node.popen.pid}/task"))]
    requests = [client.call_async(Trigger.Request()) for _ in range(100)]

    def answered():
        threads.append(len(os.listdir(f"/proc/{node.popen.pid}/task")))
        return all(each.done() for each in requests)

    ros.until(answered)
    assert all(each.result().success for each in requests)
    assert max(threads) <= threads[0] + 1 and node.log.count("saved in") < 30

    ros.play(each for each in messages if during(each, 3, 99) and each.type != POINT_CLOUD)
    ros.status()
    node.stop()
    assert "Not to be trusted" in node.log and "lidar stops at" in node.log
    verdicts = [
        json.loads((tmp_path / name / "report.json").read_text())["verdict"] for name in ("out/earlier_1", "out")
    ]
    assert verdicts == ["good", "untrusted"]


def test_a_node_that_is_killed_leaves_a_store_from_which_a_map_is_made(ros, bag, messages, tmp_path):
    node = ros.start(output_folder=(out := tmp_path / "out"), **PATIENT)
    poses = ros.listen(Odometry, "/slict2/odometry")
    ros.play(messages)
    ros.until(lambda: len(poses) > 95)
    assert "still being written" in refusal(slict2("export", out))
    node.popen.send_signal(signal.SIGKILL)
    node.popen.wait()
    assert "slict2 export" in refusal(slict2("run", bag, "-o", tmp_path / "visit", "--map", out))
    exported = slict2("export", out)
    assert exported.returncode == 0 and "cut off" in exported.stderr and len(np.loadtxt(out / "trajectory.tum")) > 50
    assert slict2("run", bag, "-o", tmp_path / "visit", "--map", out).returncode == 0
