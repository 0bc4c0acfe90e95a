"""The messages that a driver publishes. From here on, decoded packets go the way of any other recording."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ...common.arrays import Array
from ...common.errors import InputError
from ...common.geometry import to_seven
from ...sensors.messages import IMU, POINT_CLOUD, TF, TF_STATIC, Message

POINT_FIELDS = ("x", "y", "z", "intensity", "time")  # The time is in seconds after the stamp.
_FLOAT32 = 7


class Publisher:
    def __init__(self) -> None:
        from rosbags.typesys import Stores, get_typestore

        self._store: Any = get_typestore(Stores.ROS2_HUMBLE)

    def cloud(self, topic: str, stamp_ns: int, frame: str, points: Array, arrival_ns: int) -> Message:
        """`points` is (height, width, POINT_FIELDS)."""
        height, width, step = *points.shape[:2], 4 * len(POINT_FIELDS)
        fields = [
            self._new("sensor_msgs/msg/PointField", name, 4 * k, _FLOAT32, 1) for k, name in enumerate(POINT_FIELDS)
        ]
        data = np.ascontiguousarray(points, "<f4").reshape(-1).view(np.uint8)
        layout = (height, width, fields, False, step, step * width, data, False)
        return self._message(topic, POINT_CLOUD, arrival_ns, self._header(stamp_ns, frame), *layout)

    def imu(self, topic: str, stamp_ns: int, frame: str, gyro: Array, accel: Array, arrival_ns: int) -> Message:
        unknown = np.zeros(9)
        no_orientation = self._new("geometry_msgs/msg/Quaternion", 0.0, 0.0, 0.0, 1.0), -np.eye(9)[0]
        readings = self._vector(gyro), unknown, self._vector(accel), unknown
        return self._message(topic, IMU, arrival_ns, self._header(stamp_ns, frame), *no_orientation, *readings)

    def static_transforms(self, parent: str, children: Iterable[tuple[str, Array]], arrival_ns: int) -> Message:
        """Each child comes with its T_parent_child."""
        links = []
        for child, T_parent_child in children:
            turn = self._new("geometry_msgs/msg/Quaternion", *to_seven(T_parent_child)[3:])
            transform = self._new("geometry_msgs/msg/Transform", self._vector(T_parent_child[:3, 3]), turn)
            links.append(self._new("geometry_msgs/msg/TransformStamped", self._header(0, parent), child, transform))
        return self._message(TF_STATIC, TF, arrival_ns, links)

    def _new(self, kind: str, *fields: Any) -> Any:
        return self._store.types[kind](*fields)

    def _vector(self, values: Array) -> Any:
        return self._new("geometry_msgs/msg/Vector3", *values.tolist())

    def _header(self, stamp_ns: int, frame: str) -> Any:
        if not 0 <= stamp_ns < 2**31 * 10**9:
            raise InputError("its stamp is beyond what ROS can hold")
        return self._new(
            "std_msgs/msg/Header", self._new("builtin_interfaces/msg/Time", *divmod(stamp_ns, 10**9)), frame
        )

    def _message(self, topic: str, kind: str, arrival_ns: int, *fields: Any) -> Message:
        return Message(topic, kind, bytes(self._store.serialize_cdr(self._new(kind, *fields), kind)), arrival_ns)
