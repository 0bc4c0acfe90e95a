"""The definition of every parameter but the estimator's own, and a checked set of values for them all."""

import dataclasses
import difflib
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ..common import limits
from ..common.errors import InputError
from ..common.text import brief
from ..core.inputs.settings import Settings, parameter
from .extrinsic import parse_extrinsic, parse_lever_arm, parse_place
from .scale import parse_scale

CONFIG_VERSION = 2
AUTO = "auto"
_LONGEST_NAME = 100  # that is compared with ours. That takes quadratic time.
_FINEST_GRID_M = 0.01
ROUGH_EXTRINSIC = {"extrinsic_sigma_deg": 3.0, "extrinsic_sigma_m": 0.05}  # for one that was measured with a ruler
LIDAR_NAMES = ("lidar", *(f"lidar{number}" for number in range(2, limits.LIDARS + 1)))


@dataclass(frozen=True)
class Lidar:
    """Named with the lidar in front: lidar_topic, lidar2_topic."""

    topic: str = parameter(
        "", "PointCloud2 or Livox CustomMsg. Empty: the first lidar is found by type, another is absent."
    )
    extrinsic: tuple[float, ...] | None = parameter(
        None,
        "T_imu_lidar: x y z qx qy qz qw, or a 4x4 or 3x4 matrix by rows. auto: from /tf_static, or from /tf if it does not change.",
        "m",
    )
    stamp: str = parameter(
        AUTO,
        "end: the stamp is the scan's end, though point times count from its start.",
        choices=(AUTO, "start", "end"),
    )
    time_offset_s: float | None = parameter(
        None, "Added to the lidar's stamps to put them on the IMU's clock. auto: estimated.", "s", (-4e9, 4e9)
    )
    time_field: str = parameter(
        AUTO, "The field with the point times. sweep: recover them. none: the cloud is one instant."
    )
    time_unit: str = parameter(AUTO, "The unit of the point times.", choices=(AUTO, "s", "ms", "us", "ns"))
    scale: tuple[float, ...] | None = parameter(
        None,
        "Multiplies the points: one factor, as 0.001 for millimetres, or three, as [1, -1, 1] for a left-handed cloud. auto: checked against the IMU.",
    )
    use_tag: bool = parameter(True, "Drop the points that a Livox tags as smear, dust, rain or fog.")


@dataclass(frozen=True)
class Imu:
    imu_topic: str = parameter("", "sensor_msgs/Imu. Empty: found by type.")
    accel_unit: str = parameter(AUTO, "The accelerometer's unit.", choices=(AUTO, "m/s^2", "g"))
    gyro_unit: str = parameter(AUTO, "The gyro's unit.", choices=(AUTO, "rad/s", "deg/s"))
    accel_scale: tuple[float, ...] | None = parameter(
        None,
        "Multiplies the accelerometer's readings, on top of their unit: one factor, or three. -1 turns the sign. auto: checked against the lidar.",
    )
    gyro_scale: tuple[float, ...] | None = parameter(None, "Likewise for the gyro.")
    imu_delay_s: float | None = parameter(
        None,
        "How late the gyro's filter makes its readings. Poses are stamped that much earlier. auto: an estimated time offset of up to 12 ms.",
        "s",
        (0.0, 0.05),
    )


@dataclass(frozen=True)
class Aids:
    wheel_topic: str = parameter(
        "", "The wheels' nav_msgs/Odometry, TwistStamped or TwistWithCovarianceStamped. Empty: none is used."
    )
    wheel_extrinsic: tuple[float, ...] | None = parameter(
        None,
        "T_imu_base, in the forms of lidar_extrinsic: the frame whose velocity the wheels give. auto: from TF.",
        "m",
    )
    gnss_topic: str = parameter("", "The receiver's sensor_msgs/NavSatFix. Empty: none is used.")
    gnss_antenna: tuple[float, ...] | None = parameter(
        None,
        "The antenna's [x, y, z] in the IMU's frame. auto: from TF, or else estimated as far as the turns show it.",
        "m",
    )
    gnss_sigma_m: float = parameter(
        1.5, "On the level, of fixes that state no covariance. Their height has twice this.", "m", (0.005, 100.0)
    )


@dataclass(frozen=True)
class Localisation:
    map_path: str = parameter(
        "", "Localise in this map: an earlier run's folder, its map.ply, or any PLY, PCD, LAS or LAZ cloud."
    )
    initial_pose: tuple[float, ...] | None = parameter(
        None,
        "The robot's first [x, y, yaw] in that map, to 4 m and 45 degrees; yaw is in radians. Or the IMU's pose, in an extrinsic's forms. auto: search the whole map.",
        "m",
    )
    loop_closure: bool | None = parameter(
        None,
        "auto: close loops in the saved files. true: also give map to odom, and with map_path, extend that map. false: close none.",
        choices=(AUTO, "true", "false"),
    )
    background_search: bool = parameter(
        False,
        "Search for the map and for loops on another thread: no pose waits, but runs differ in when they find them. The node always does.",
    )


@dataclass(frozen=True)
class Outputs:
    output_folder: str = parameter("", "Where the node leaves the store, trajectory, map and report. Empty: nowhere.")
    scratch_mb: int = parameter(
        2000,
        "Without an output folder, the most that the keyframes of new ground may take in TMPDIR.",
        "MB",
        (0, 1_000_000),
    )
    dense_resolution_m: float = parameter(
        0.0,
        "Also save a dense cloud with intensity, with a point for each cube of this edge. 0: none.",
        "m",
        (0.0, 10.0),
    )
    cloud_format: str = parameter(
        "ply",
        "Of the dense cloud. The surfels are saved in it too, beside map.ply. las and laz need laspy.",
        choices=("ply", "pcd", "las", "laz"),
    )
    crs: str = parameter(
        "", "The projected system of LAS and LAZ files that fixes have placed, such as EPSG:25832. Empty: the UTM zone."
    )
    output_clock: str = parameter(
        "imu",
        "Whose clock stamps the poses, TF and files. lidar: the first lidar's, if that has the true time.",
        choices=("imu", "lidar"),
    )
    map_frame: str = parameter("map", "The frame of a loaded map, and of loop closure's corrections.")
    own_map_frame: bool = parameter(
        False,
        "Give map to odom without a loaded map too. map is then the saved files' frame. It is corrected as the run goes, which odom never is.",
    )
    odom_frame: str = parameter("odom", "The frame that poses are in.")
    base_frame: str = parameter(
        "base_link", "The robot's frame. If TF does not link it to a sensor, the IMU's frame is used."
    )
    publish_tf: bool = parameter(True, "Publish odom to the robot on /tf.")
    map_period_s: float = parameter(2.0, "The least time between two publications of the map.", "s", (0.1, 3600.0))
    max_delay_s: float = parameter(1.0, "The node drops scans that have waited longer than this.", "s", (0.01, 60.0))


@dataclass(frozen=True)
class GridSettings:
    grid_resolution_m: float = parameter(
        0.05,
        "The edge of the occupancy grid's cells. It is doubled until a large site fits a quarter of map_memory_mb. 0: no grid.",
        "m",
        (0.0, 2.0),
    )
    step_height_m: float = parameter(
        0.08, "The robot drives over what is lower than this, and down from it.", "m", (0.03, 1.0)
    )
    robot_height_m: float = parameter(
        1.5, "The robot passes under what is higher above the ground than this.", "m", (0.1, 10.0)
    )


@dataclass(frozen=True)
class Definition:
    default: Any
    kind: type
    about: str
    unit: str
    limits: tuple[float, float] | None
    choices: tuple[str, ...]


def _definitions(group: type, prefix: str = "") -> dict[str, Definition]:
    def kind(field: "dataclasses.Field[Any]") -> type:
        if field.default is not None:
            return type(field.default)
        return float if field.metadata["limits"] else bool if field.metadata["choices"] else tuple

    return {
        prefix + field.name: Definition(field.default, kind(field), **field.metadata)
        for field in dataclasses.fields(group)
    }


GROUPS = {
    "IMU": _definitions(Imu),
    **{name: _definitions(Lidar, f"{name}_") for name in LIDAR_NAMES},
    "Wheels and GNSS": _definitions(Aids),
    "Localisation": _definitions(Localisation),
    "Outputs": _definitions(Outputs),
    "Grid": _definitions(GridSettings),
    "Estimator": _definitions(Settings),
}
DEFINITIONS = {name: definition for group in GROUPS.values() for name, definition in group.items()}


class Config:
    """Checked values. `set_by_user` names those that the user set, and not a preset. No repair overrides them.

    A value that is its parameter's default never counts as set, so writing one out changes nothing.
    """

    def __init__(self, values: Mapping[str, Any] | None = None, set_by_user: frozenset[str] = frozenset()) -> None:
        self.values = {name: definition.default for name, definition in DEFINITIONS.items()} | dict(values or {})
        self.set_by_user = set_by_user.intersection(self.changed())
        self.settings: Settings = self._group(Settings)
        self.imu: Imu = self._group(Imu)
        self.aids: Aids = self._group(Aids)
        self.localisation: Localisation = self._group(Localisation)
        self.outputs: Outputs = self._group(Outputs)
        self.grid: GridSettings = self._group(GridSettings)
        lidars = [self._group(Lidar, f"{name}_") for name in LIDAR_NAMES]
        used = [index for index, lidar in enumerate(lidars) if lidar.topic or lidar.extrinsic]
        self.lidars: list[Lidar] = lidars[: max(used, default=0) + 1]
        if self.settings.min_range_m >= self.settings.max_range_m:
            raise InputError("min_range_m must be less than max_range_m")
        if self.grid.step_height_m >= self.grid.robot_height_m:
            raise InputError("step_height_m must be less than robot_height_m")
        if 0 < self.grid.grid_resolution_m < _FINEST_GRID_M:
            raise InputError(f"grid_resolution_m must be at least {_FINEST_GRID_M}, or 0 for no grid")
        topics = [lidar.topic for lidar in lidars if lidar.topic]
        if len(set(topics)) < len(topics):
            raise InputError(f"two lidars have the same topic ({', '.join(topics)}); give each its own")

    def _group(self, group: type, prefix: str = "") -> Any:
        return group(**{field.name: self.values[prefix + field.name] for field in dataclasses.fields(group)})

    @property
    def topics(self) -> list[str]:
        """The sensors' topics that it names."""
        return [topic for topic in (self.imu.imu_topic, *(lidar.topic for lidar in self.lidars)) if topic]

    @property
    def gives_map_frame(self) -> bool:
        """Whether map to odom is ours to give. By default it is left to the user's own localiser."""
        localisation = self.localisation
        return bool(
            localisation.map_path or localisation.loop_closure or self.outputs.own_map_frame or self.aids.gnss_topic
        )

    def bounds_extrinsic(self, lidar: int) -> bool:
        """Whether the user gave it. It is then refined only within its tolerance."""
        return f"{LIDAR_NAMES[lidar]}_extrinsic" in self.set_by_user

    def with_values(self, **values: Any) -> "Config":
        return Config(self.values | values, self.set_by_user)

    def changed(self) -> dict[str, Any]:
        return {name: value for name, value in self.values.items() if value != DEFINITIONS[name].default}


def nearest_name(name: str) -> str:
    return difflib.get_close_matches(name[:_LONGEST_NAME].lower(), DEFINITIONS, n=1, cutoff=0.0)[0]


def checked(name: str, value: Any) -> Any:
    """The value in its parameter's type. It may be text, as typed."""
    if name not in DEFINITIONS:
        raise InputError(f"there is no parameter {brief(name)}; did you mean {nearest_name(name)!r}?")
    definition = DEFINITIONS[name]
    if definition.default is None and (
        value is None or (isinstance(value, str) and value.strip().lower() in (AUTO, ""))
    ):
        return None
    if definition.kind is tuple and name.endswith("_scale"):
        return parse_scale(name, value)
    if name == "gnss_antenna":
        return parse_lever_arm(name, value)
    if definition.kind is tuple:
        return parse_extrinsic(name, value) if name.endswith("extrinsic") else parse_place(name, value)
    if definition.kind is bool:
        words = dict.fromkeys(("true", "yes", "on", "1"), True) | dict.fromkeys(("false", "no", "off", "0"), False)
        if str(value).strip().lower() not in words:
            raise InputError(f"{name} must be true or false, not {brief(value)}")
        return words[str(value).strip().lower()]
    if definition.kind is str:
        return _text(name, value, definition.choices)
    return _number(name, value, definition)


def _text(name: str, value: Any, choices: tuple[str, ...]) -> str:
    if isinstance(value, (list, tuple, Mapping, bool)):
        raise InputError(f"{name} must be one piece of text, not {brief(value)}")
    text = "" if value is None else str(value).strip()
    if not choices:
        return text
    plain = text.lower().replace("²", "^2").replace("s2", "s^2").replace("µ", "u")
    if plain not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {brief(text)}")
    return plain


def _number(name: str, value: Any, definition: Definition) -> float:
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    low, high = definition.limits or (-math.inf, math.inf)
    whole = definition.kind is int
    if not low <= number <= high or (whole and not number.is_integer()):
        kind = "a whole number" if whole else "a number, with a decimal point and no unit,"
        raise InputError(f"{name} must be {kind} from {low:g} to {high:g}, not {brief(value)}")
    return int(number) if whole else number
