"""A live Livox with its own IMU: a Mid-360, unless a preset names another."""

from pathlib import Path

from launch.actions import DeclareLaunchArgument, GroupAction, IncludeLaunchDescription
from launch.launch_description_sources import PythonLaunchDescriptionSource

from launch import LaunchDescription


def generate_launch_description():
    preset = DeclareLaunchArgument(
        "preset", default_value="livox_mid360", description="livox_{mid360,avia,horizon,tele15}"
    )
    shared = PythonLaunchDescriptionSource(str(Path(__file__).with_name("slict2.launch.py")))
    return LaunchDescription([GroupAction([preset, IncludeLaunchDescription(shared)])])
