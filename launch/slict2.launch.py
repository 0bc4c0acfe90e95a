"""The node, and on request RViz and a bag. The other launch files choose a preset and include this one."""

import os
from pathlib import Path

from ament_index_python.packages import get_package_prefix, get_package_share_directory
from launch.actions import DeclareLaunchArgument, ExecuteProcess, GroupAction, OpaqueFunction
from launch.conditions import IfCondition
from launch.events import Shutdown
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from launch import LaunchDescription
from slict2_ros.nodes import launching
from slict2_ros.parameters.middleware import profile_variables

PACKAGE = "slict2_ros"
ARGUMENTS = {
    "preset": ("", "The rig's preset. Empty: topics are found by type, and the extrinsic on TF."),
    "config": ("", "Config files or presets to lay over it, separated by commas."),
    "lidar_topic": ("", "In place of the preset's."),
    "imu_topic": ("", "In place of the preset's."),
    "wheel_topic": ("", "The wheels' odometry. Empty: as the config says, which by default is none."),
    "gnss_topic": ("", "The receiver's fixes. Empty: likewise."),
    "namespace": ("", "The node's namespace."),
    "output_folder": ("", "Where the trajectory, map and report are left at the end."),
    "map_path": ("", "A map to localise in."),
    "initial_pose": ("", "The robot's [x, y, yaw] in that map. Empty: where it last was, or else anywhere."),
    "loop_closure": (
        "",
        "true: also give map to odom, and with a map, extend it. false: close no loops. Empty: as the config says.",
    ),
    "rviz": ("true", "Open RViz."),
    "use_sim_time": ("", "Follow /clock. Empty: only with a bag."),
    "bag": ("", "A bag, or a folder of them, to play once the node is ready."),
    "rate": ("1.0", "How fast to play it."),
}
SHOWN_TOPICS = ("odometry", "path", "scan", "surfel_map", "surfel_markers", "loaded_map", "grid", "loops")


def processes(context):
    launching.call_on_sigterm(context.asyncio_loop, lambda: context.emit_event_sync(Shutdown(reason="SIGTERM")))
    given, share = context.launch_configurations, Path(get_package_share_directory(PACKAGE))
    texts, namespace = launching.text_parameters(given), launching.own_namespace(given)
    clock = {"use_sim_time": launching.uses_sim_time(given)}
    return [
        Node(
            package=PACKAGE,
            executable="synchronizer",
            namespace=namespace,
            parameters=[clock, {name: ParameterValue(text, value_type=str) for name, text in texts.items()}],
            additional_env=profile_variables(os.environ),
            output="screen",
            sigterm_timeout="120",  # A large map takes a while to save.
        ),
        Node(
            package="rviz2",
            executable="rviz2",
            namespace=namespace,
            arguments=["-d", str(share / "rviz/slict2.rviz"), "-f", launching.fixed_frame(texts)],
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
            output="screen",
            condition=IfCondition(str(bool(given["bag"]))),
        ),
    ]


def generate_launch_description():
    declared = [
        DeclareLaunchArgument(name, default_value=default, description=about)
        for name, (default, about) in ARGUMENTS.items()
    ]
    # The group keeps our defaults from whatever is included next, such as Nav2 with its own `namespace` and `use_sim_time`.
    return LaunchDescription([GroupAction([*declared, OpaqueFunction(function=processes)])])
