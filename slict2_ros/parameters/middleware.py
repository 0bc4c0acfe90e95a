"""What each ROS middleware needs to carry clouds of several megabytes. docs/sensors.md has the details."""

from collections.abc import Mapping
from importlib.metadata import distributions

from .presets import config_folder

# Fast DDS 2 reads only the first. Fast DDS 3, which came with Kilted and its rclpy 9, warns if that one is set.
_PROFILE_VARIABLES = ("FASTRTPS_DEFAULT_PROFILES_FILE", "FASTDDS_DEFAULT_PROFILES_FILE")
_KILTEDS_RCLPY = 9
_CYCLONE_BUFFER = '<Internal><SocketReceiveBufferSize min="16MB"/></Internal>'


def profile_variables(environment: Mapping[str, str]) -> dict[str, str]:
    """What to add to a process's environment for our Fast DDS profile. The user's own profile wins."""
    if any(environment.get(name) for name in _PROFILE_VARIABLES):
        return {}
    release = next((int(each.version.partition(".")[0]) for each in distributions(name="rclpy")), 0)
    return {_PROFILE_VARIABLES[release >= _KILTEDS_RCLPY]: str(config_folder() / "fastdds_large_clouds.xml")}


def cure_for_lost_clouds(rmw: str) -> str:
    """The remedy for the middleware of this name, worded to go inside a sentence."""
    if "fastrtps" in rmw or "fastdds" in rmw:
        variables = " ".join(f"{name}={path}" for name, path in profile_variables({}).items())
        return f"start the driver with {variables}, where /dev/shm is shared with this node and has 14 MB free"
    if "cyclonedds" in rmw:
        return (
            f"run sudo sysctl -w net.core.rmem_max=33554432 and start this node with CYCLONEDDS_URI='{_CYCLONE_BUFFER}'"
        )
    return f"give {rmw} buffers that hold a whole cloud"
