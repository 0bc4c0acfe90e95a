"""Through the real `ros2 launch`, which only a full ROS 2 has. `make test-launch` runs these."""

import json
import os
import shutil
import signal
import subprocess
import sys

import pytest
from helpers import ROOT, copy_of_the_source, slict2, until_s
from nav_msgs.msg import Odometry
from rcl_interfaces.srv import GetParameters

from slict2_ros.simulation.recorder import write_bag

# Nav2's bring-up passes its arguments on in these two ways, and declares further ones after an include.
BRING_UP = """
from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, IncludeLaunchDescription, LogInfo
from launch.substitutions import LaunchConfiguration, PathJoinSubstitution
from launch_ros.actions import PushRosNamespace
from launch_ros.substitutions import FindPackageShare

def generate_launch_description():
    ours = PathJoinSubstitution([FindPackageShare("slict2_ros"), "launch", "ouster.launch.py"])
    return LaunchDescription([
        PushRosNamespace(LaunchConfiguration("namespace")),
        IncludeLaunchDescription(ours),
        DeclareLaunchArgument("use_sim_time", default_value="theirs"),
        DeclareLaunchArgument("preset", default_value="theirs"),
        LogInfo(msg=["afterwards: ", LaunchConfiguration("use_sim_time"), " ", LaunchConfiguration("preset")]),
    ])
"""


@pytest.fixture(scope="module")
def workspace(tmp_path_factory):
    assert shutil.which("ros2"), "source a ROS 2 that has ros2 launch"
    folder = tmp_path_factory.mktemp("workspace")
    copy_of_the_source(folder)
    subprocess.run([sys.executable, "-m", "colcon", "build"], cwd=folder, check=True, capture_output=True)
    return folder


@pytest.fixture
def launch(ros, workspace):
    def start(*arguments):
        script = 'COLCON_CURRENT_PREFIX="$0/install" && . "$0/install/local_setup.sh" && exec ros2 launch "$@"'
        return ros.run("bash", "-c", script, workspace, *arguments, "rviz:=false")

    return start


def map_path_of(ros, node):
    return ros.call(f"{node}/get_parameters", GetParameters, names=["map_path"]).values[0].string_value


@pytest.mark.parametrize(
    ("number", "send"),
    [(signal.SIGTERM, os.kill), (signal.SIGTERM, os.killpg), (signal.SIGINT, os.killpg)],
    ids=["docker stop", "systemd", "ctrl-c"],
)
def test_by_the_time_that_launch_has_ended_everything_is_saved(ros, launch, bag, tmp_path, number, send):
    process = launch("slict2_ros", "ouster.launch.py", f"bag:={bag}", f"output_folder:={tmp_path / 'out'}")
    poses = ros.listen(Odometry, "/slict2/odometry")
    ros.until(lambda: len(poses) >= 25)
    send(process.popen.pid, number)
    assert process.popen.wait(100) == 0 and "Traceback" not in process.log, process.log
    assert json.loads((tmp_path / "out/report.json").read_text())["scans"] >= 25 and (tmp_path / "out/map.ply").exists()
    with pytest.raises(ProcessLookupError):  # No process of its group is left.
        os.killpg(process.popen.pid, 0)


def test_our_map_reaches_the_node(ros, launch, messages, tmp_path):
    write_bag(tmp_path / "bag", until_s(messages, 3))
    assert slict2("run", tmp_path / "bag", "-o", tmp_path / "mapped").returncode == 0
    process = launch("slict2_ros", "slict2.launch.py", f"map_path:={tmp_path / 'mapped'}")
    assert map_path_of(ros, "/slict2") == str(tmp_path / "mapped")
    ros.until(lambda: "ready" in process.log)
    process.stop(signal.SIGTERM)


def test_in_a_nav2_bring_up_neither_side_takes_the_others_arguments(ros, launch, tmp_path):
    (tmp_path / "bring_up.launch.py").write_text(BRING_UP)
    process = launch(tmp_path / "bring_up.launch.py", "map:=office.yaml", "namespace:=robot")
    assert map_path_of(ros, "/robot/slict2") == ""
    ros.until(lambda: "ready" in process.log)
    process.stop(signal.SIGTERM)
    assert "afterwards: theirs theirs" in process.log


@pytest.mark.parametrize("file", sorted(path.name for path in (ROOT / "launch").glob("*.launch.py")))
def test_each_file_lists_its_arguments(launch, file):
    process = launch("--show-args", "slict2_ros", file)
    assert process.popen.wait(100) == 0 and "'map_path'" in process.log and "'output_folder'" in process.log
