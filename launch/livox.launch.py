"""A live Livox Mid-360, or with preset:=livox_avia an Avia."""

from pathlib import Path

from launch.actions import DeclareLaunchArgument, GroupAction, IncludeLaunchDescription
from launch.launch_description_sources import PythonLaunchDescriptionSource

from launch import LaunchDescription


def generate_launch_description():
    preset = DeclareLaunchArgument("preset", default_value="livox_mid360", description="livox_mid360 or livox_avia")
    shared = PythonLaunchDescriptionSource(str(Path(__file__).with_name("slict2.launch.py")))
    return LaunchDescription([GroupAction([preset, IncludeLaunchDescription(shared)])])
