"""The node, and on request RViz and a bag. The other launch files choose a preset and include this one."""

import os
from pathlib import Path

from ament_index_python.packages import get_package_prefix, get_package_share_directory
from launch.actions import DeclareLaunchArgument, ExecuteProcess, OpaqueFunction
from launch.conditions import IfCondition
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from launch import LaunchDescription

PACKAGE = "slict2_ros"
ARGUMENTS = {
    "preset": ("", "The rig's preset. Empty: topics are found by type, and the extrinsic on /tf_static."),
    "config": ("", "Config files or presets to lay over it, separated by commas."),
    "lidar_topic": ("", "In place of the preset's."),
    "imu_topic": ("", "In place of the preset's."),
    "namespace": ("", "The node's namespace."),
    "output_folder": ("", "Where the trajectory, map and report are left at the end."),
    "map": ("", "A map to localise in."),
    "rviz": ("true", "Open RViz."),
    "use_sim_time": ("", "Follow /clock. Empty: only with a bag."),
    "bag": ("", "A bag, or a folder of them, to play once the node is ready."),
    "rate": ("1.0", "How fast to play it."),
}
SHOWN_TOPICS = ("odometry", "path", "scan", "surfel_map", "surfel_markers", "loaded_map")


def processes(context):
    given, share = context.launch_configurations, Path(get_package_share_directory(PACKAGE))
    clock = {
        "use_sim_time": given["use_sim_time"].lower() in ("true", "1") if given["use_sim_time"] else bool(given["bag"])
    }
    texts = {name: given[name] for name in ("lidar_topic", "imu_topic", "output_folder")}
    texts |= {"config": f"{given['preset']},{given['config']}", "map_path": given["map"]}
    # The user's own profile wins. On Humble, ours would undo ROS_LOCALHOST_ONLY.
    theirs = "FASTRTPS_DEFAULT_PROFILES_FILE" in os.environ or os.environ.get("ROS_LOCALHOST_ONLY") == "1"
    profile = {} if theirs else {"FASTRTPS_DEFAULT_PROFILES_FILE": str(share / "config/fastdds_large_clouds.xml")}
    return [
        Node(
            package=PACKAGE,
            executable="synchronizer",
            namespace=given["namespace"],
            parameters=[clock, {name: ParameterValue(text, value_type=str) for name, text in texts.items() if text}],
            additional_env=profile,
            output="screen",
            sigterm_timeout="120",  # A large map takes a while to save.
        ),
        Node(
            package="rviz2",
            executable="rviz2",
            namespace=given["namespace"],
            arguments=["-d", str(share / "rviz/slict2.rviz"), "-f", "map" if given["map"] else "odom"],
            parameters=[clock],
            remappings=[
                ("/initialpose", "initialpose"),
                *((f"/slict2/{topic}", f"slict2/{topic}") for topic in SHOWN_TOPICS),
            ],
            condition=IfCondition(given["rviz"]),
        ),
        # The player waits for a subscriber, and the node subscribes only when it is ready.
        ExecuteProcess(
            cmd=[
                f"{get_package_prefix(PACKAGE)}/lib/{PACKAGE}/slict2",
                "play",
                os.path.expanduser(given["bag"]),
                "--rate",
                given["rate"],
            ],
            additional_env=profile,
            output="screen",
            condition=IfCondition(str(bool(given["bag"]))),
        ),
    ]


def generate_launch_description():
    declared = [
        DeclareLaunchArgument(name, default_value=default, description=about)
        for name, (default, about) in ARGUMENTS.items()
    ]
    return LaunchDescription([*declared, OpaqueFunction(function=processes)])
