"""An MCD sequence: bag:=ntu_day_01, the folder with its lidar's and its IMU's bags."""

from pathlib import Path

from launch.actions import DeclareLaunchArgument, GroupAction, IncludeLaunchDescription
from launch.launch_description_sources import PythonLaunchDescriptionSource

from launch import LaunchDescription


def generate_launch_description():
    preset = DeclareLaunchArgument(
        "preset", default_value="mcd_atv_livox", description="mcd_{atv,handheld}_{livox,ouster,dual}"
    )
    shared = PythonLaunchDescriptionSource(str(Path(__file__).with_name("slict2.launch.py")))
    return LaunchDescription([GroupAction([preset, IncludeLaunchDescription(shared)])])
