"""Messages as each driver writes them, serialised by rosbags, which shares no code with our decoders."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from ..common.arrays import Array
from ..sensors.messages import FIX, IMU, ODOMETRY, POINT_CLOUD, TF, TWIST
from .devices import SCAN_S, Lidar, Scan

_DATATYPES = {"i1": 1, "u1": 2, "i2": 3, "u2": 4, "i4": 5, "u4": 6, "f4": 7, "f8": 8, "i8": 9, "u8": 10}
_DEFINITIONS = {TF: "geometry_msgs/TransformStamped[] transforms"} | {
    f"{package}/msg/{name}": text
    for package in ("livox_ros_driver", "livox_ros_driver2")
    for name, text in (
        (
            "CustomPoint",
            "uint32 offset_time\nfloat32 x\nfloat32 y\nfloat32 z\nuint8 reflectivity\nuint8 tag\nuint8 line",
        ),
        (
            "CustomMsg",
            "std_msgs/Header header\nuint64 timebase\nuint32 point_num\nuint8 lidar_id\nuint8[3] rsvd\nCustomPoint[] points",
        ),
    )
}
Columns = Mapping[str, tuple[str, int, Any]]  # a field's type, offset and values


class Messages:
    def __init__(self, ros1: bool = False) -> None:
        self.ros1 = ros1
        self.store: Any = get_typestore(Stores.ROS1_NOETIC if ros1 else Stores.ROS2_JAZZY)
        for name, text in _DEFINITIONS.items():
            self.store.register(get_types_from_msg(text, name))

    def serialised(self, message: Any) -> bytes:
        return bytes(
            (self.store.serialize_ros1 if self.ros1 else self.store.serialize_cdr)(message, message.__msgtype__)
        )

    def header(self, stamp_ns: int, frame: str) -> Any:
        stamp = self._make("builtin_interfaces/msg/Time", *divmod(stamp_ns, 10**9))
        return self._make("std_msgs/msg/Header", *[0] * self.ros1, stamp, frame)

    def imu(self, stamp_ns: int, frame: str, gyro: Array, accel: Array) -> Any:
        none, zeros = self._make("geometry_msgs/msg/Quaternion", 0, 0, 0, 1), np.zeros(9)
        return self._make(
            IMU, self.header(stamp_ns, frame), none, zeros - 1, self._vector(gyro), zeros, self._vector(accel), zeros
        )

    def wheels(self, stamp_ns: int, frame: str, speed_m_s: float, kind: str = ODOMETRY, variance: float = 0.0) -> Any:
        """`kind` is any of WHEELS. An Odometry's pose is left at the origin."""
        twist = self._make("geometry_msgs/msg/Twist", self._vector((speed_m_s, 0, 0)), self._vector((0, 0, 0)))
        if kind == TWIST:
            return self._make(kind, self.header(stamp_ns, frame), twist)
        twist = self._make("geometry_msgs/msg/TwistWithCovariance", twist, variance * np.eye(6).ravel())
        if kind != ODOMETRY:
            return self._make(kind, self.header(stamp_ns, frame), twist)
        origin = self._make("geometry_msgs/msg/Point", 0, 0, 0), self._make("geometry_msgs/msg/Quaternion", 0, 0, 0, 1)
        pose = self._make(
            "geometry_msgs/msg/PoseWithCovariance", self._make("geometry_msgs/msg/Pose", *origin), np.zeros(36)
        )
        return self._make(kind, self.header(stamp_ns, "odom"), frame, pose, twist)

    def fix(self, stamp_ns: int, frame: str, place: Array, variances_m2: Array, status: int = 0, form: int = 2) -> Any:
        """`form` is the covariance's type."""
        said = self._make("sensor_msgs/msg/NavSatStatus", status, 1)
        return self._make(
            FIX, self.header(stamp_ns, frame), said, *place, np.diag(np.asarray(variances_m2, float)).ravel(), form
        )

    def transforms(self, links: Iterable[tuple[str, str, tuple[float, ...]]]) -> Any:
        def link(parent: str, child: str, seven: tuple[float, ...]) -> Any:
            transform = self._make(
                "geometry_msgs/msg/Transform",
                self._vector(seven[:3]),
                self._make("geometry_msgs/msg/Quaternion", *seven[3:]),
            )
            return self._make("geometry_msgs/msg/TransformStamped", self.header(0, parent), child, transform)

        return self._make(TF, [link(*each) for each in links])

    def cloud(self, header: Any, xyz: Array, step: int, height: int, columns: Columns, order: str = "<") -> Any:
        columns = {**{name: ("f4", 4 * k, xyz[:, k]) for k, name in enumerate("xyz")}, **columns}
        layout: Any = {
            "names": list(columns),
            "formats": [order + kind for kind, _, _ in columns.values()],
            "offsets": [at for _, at, _ in columns.values()],
            "itemsize": step,
        }
        data = np.zeros(len(xyz), layout)
        for name, (_, _, values) in columns.items():
            data[name] = values
        fields = [
            self._make("sensor_msgs/msg/PointField", name, at, _DATATYPES[kind], 1)
            for name, (kind, at, _) in columns.items()
        ]
        width = len(xyz) // height
        return self._make(
            POINT_CLOUD, header, height, width, fields, order == ">", step, step * width, data.view(np.uint8), False
        )

    def scan(self, lidar: Lidar, scan: Scan, start_ns: int) -> Any:
        header = self.header(start_ns + lidar.stamp_at_end * round(SCAN_S * 1e9), lidar.frame)
        xyz, late_s, ring, beams = scan.points, scan.offsets_s, scan.rings, int(scan.rings.max()) + 1
        ranges = np.linalg.norm(xyz, axis=1)
        intensity, with_nan = 250 / (1 + ranges), np.where(ranges[:, None] > 0, xyz, np.nan)
        fired = np.lexsort((ring, late_s))
        match lidar.layout:
            case "ouster" | "ouster_2020":
                old = lidar.layout == "ouster_2020"
                columns = {
                    "intensity": ("f4", 16, intensity),
                    "t": ("u4", 20, np.round(late_s * 1e9)),
                    "ring": ("u1" if old else "u2", 26, ring),
                    "range": ("u4", 32, ranges * 1e3),
                }
                return self.cloud(header, xyz if old else with_nan, 48, beams, columns)
            case "ouster_xyz":
                return self.cloud(header, with_nan, 16, beams, {})
            case "gazebo":
                return self.cloud(
                    header,
                    np.where(ranges[:, None] > 0, xyz, np.inf),
                    32,
                    beams,
                    {"intensity": ("f4", 16, intensity), "ring": ("u2", 24, ring)},
                )
            case "robosense_xyzi":
                return self.cloud(header, with_nan[fired], 16, 1, {"intensity": ("f4", 12, intensity[fired])})
            case "velodyne":
                kept = fired[ranges[fired] > 0]
                return self.cloud(
                    header,
                    xyz[kept],
                    22,
                    1,
                    {
                        "intensity": ("f4", 12, intensity[kept]),
                        "ring": ("u2", 16, ring[kept]),
                        "time": ("f4", 18, late_s[kept] - SCAN_S),
                    },
                )
            case "hesai":
                return self.cloud(
                    header,
                    xyz[fired],
                    26,
                    1,
                    {
                        "intensity": ("f4", 12, intensity[fired]),
                        "timestamp": ("f8", 18, start_ns / 1e9 + late_s[fired]),
                    },
                )
            case "livox_cloud":
                return self.cloud(
                    header,
                    xyz,
                    26,
                    1,
                    {
                        "intensity": ("f4", 12, intensity),
                        "line": ("u1", 17, ring),
                        "timestamp": ("f8", 18, start_ns + late_s * 1e9),
                    },
                )
        package = {"livox_custom": "livox_ros_driver", "livox2_custom": "livox_ros_driver2"}[lidar.layout]
        point = self.store.types[f"{package}/msg/CustomPoint"]
        points = [
            point(round(t * 1e9), *p, 30, 0, line)
            for t, p, line in zip(late_s.tolist(), xyz.tolist(), ring.tolist(), strict=True)
        ]
        return self._make(f"{package}/msg/CustomMsg", header, start_ns, len(points), 0, np.zeros(3, np.uint8), points)

    def _make(self, kind: str, *values: Any) -> Any:
        return self.store.types[kind](*values)

    def _vector(self, values: Any) -> Any:
        return self._make("geometry_msgs/msg/Vector3", *map(float, values))
