"""A live Ouster. Start its driver with the Fast DDS profile that the README names."""

from pathlib import Path

from launch.actions import DeclareLaunchArgument, GroupAction, IncludeLaunchDescription
from launch.launch_description_sources import PythonLaunchDescriptionSource

from launch import LaunchDescription


def generate_launch_description():
    preset = DeclareLaunchArgument("preset", default_value="ouster", description="ouster")
    shared = PythonLaunchDescriptionSource(str(Path(__file__).with_name("slict2.launch.py")))
    return LaunchDescription([GroupAction([preset, IncludeLaunchDescription(shared)])])
