"""The node in a saved map, in place of AMCL and the map server, and Nav2. It takes slict2.launch.py's arguments too."""

import tempfile
from pathlib import Path

from ament_index_python.packages import get_package_share_directory
from launch.actions import DeclareLaunchArgument, GroupAction, IncludeLaunchDescription, OpaqueFunction
from launch.launch_description_sources import PythonLaunchDescriptionSource

from launch import LaunchDescription
from slict2_ros.nodes import launching

HERE = Path(__file__).parent
SCRATCH = tempfile.TemporaryDirectory(prefix="slict2_nav2_")


def navigation(context):
    given, theirs = context.launch_configurations, Path(get_package_share_directory("nav2_bringup"))
    base = Path(given["nav2_params"] or theirs / "params/nav2_params.yaml").expanduser()
    (merged := Path(SCRATCH.name, "nav2_params.yaml")).write_text(launching.overlaid(base, HERE / "nav2_overlay.yaml"))
    context.extend_globals({"slict2_scratch": SCRATCH})  # The folder must last as long as the launch does.
    arguments = {"params_file": str(merged), "use_sim_time": str(launching.uses_sim_time(given)).lower()}
    source = PythonLaunchDescriptionSource(str(theirs / "launch/navigation_launch.py"))
    return [GroupAction([IncludeLaunchDescription(source, launch_arguments=arguments.items())])]


def generate_launch_description():
    return LaunchDescription([
        DeclareLaunchArgument("map_path", description="The output folder of the run that mapped the building."),
        DeclareLaunchArgument("nav2_params", default_value="", description="Your robot's. Empty: Nav2's own."),
        OpaqueFunction(function=navigation),
        IncludeLaunchDescription(PythonLaunchDescriptionSource(str(HERE / "slict2.launch.py"))),
    ])  # fmt: skip
