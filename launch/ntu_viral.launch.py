"""An NTU VIRAL sequence: bag:=eee_01/eee_01.bag"""

from pathlib import Path

from launch.actions import DeclareLaunchArgument, GroupAction, IncludeLaunchDescription
from launch.launch_description_sources import PythonLaunchDescriptionSource

from launch import LaunchDescription


def generate_launch_description():
    preset = DeclareLaunchArgument("preset", default_value="ntu_viral", description="ntu_viral or ntu_viral_dual")
    shared = PythonLaunchDescriptionSource(str(Path(__file__).with_name("slict2.launch.py")))
    return LaunchDescription([GroupAction([preset, IncludeLaunchDescription(shared)])])
