"""The message types that are read, straight from their ROS 1 or CDR bytes. Points are never copied."""

import math
import struct
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ..common import limits
from ..common.arrays import Array
from ..common.errors import InputError

IMU, POINT_CLOUD, TF = "sensor_msgs/msg/Imu", "sensor_msgs/msg/PointCloud2", "tf2_msgs/msg/TFMessage"
LIVOX = ("livox_ros_driver/msg/CustomMsg", "livox_ros_driver2/msg/CustomMsg", "livox_interfaces/msg/CustomMsg")
LIDARS = (POINT_CLOUD, *LIVOX)
ODOMETRY, TWIST, FIX = "nav_msgs/msg/Odometry", "geometry_msgs/msg/TwistStamped", "sensor_msgs/msg/NavSatFix"
WHEELS = (ODOMETRY, TWIST, "geometry_msgs/msg/TwistWithCovarianceStamped")
TF_STATIC, TF_DYNAMIC = "/tf_static", "/tf"
# For each type that can hold the truth: whether a child frame's name follows the header, and how many numbers then do.
POSES = {
    "geometry_msgs/msg/PointStamped": (False, 3),
    "geometry_msgs/msg/PoseStamped": (False, 7),
    "geometry_msgs/msg/PoseWithCovarianceStamped": (False, 7),
    "geometry_msgs/msg/TransformStamped": (True, 7),
    ODOMETRY: (True, 7),
}
_DATATYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 8: "f8", 9: "i8", 10: "u8", 11: "u1"}
_LIVOX_FIELDS = {
    "offset_time": ("u4", 0),
    "x": ("f4", 4),
    "y": ("f4", 8),
    "z": ("f4", 12),
    "reflectivity": ("u1", 16),
    "tag": ("u1", 17),
    "line": ("u1", 18),
}
_LIVOX_POINT_BYTES = 19
_Field = tuple[str, int, int, int]  # its name, offset, datatype and count
_FLOAT32 = np.dtype(np.float32).str
_MOST_FORMS = 16
_last_fields: dict[tuple[bool, str, int, int], tuple[bytes, list[_Field]]] = {}


class Message(NamedTuple):
    topic: str
    type: str
    data: bytes | memoryview
    arrival_ns: int
    ros1: bool = False


class Transform(NamedTuple):
    parent: str
    child: str
    seven: tuple[float, ...]  # T_parent_child, as x y z qx qy qz qw
    stamp_ns: int

    @property
    def is_rigid(self) -> bool:
        return abs(math.hypot(*self.seven[3:]) - 1) < 0.1 and math.hypot(*self.seven[:3]) < 1e8


@dataclass
class RawCloud:
    stamp_ns: int
    frame: str
    height: int
    points: Array  # (n, 3) float32 or float64, often a view of the message
    fields: dict[str, Array]  # the other fields, each (n,)


class Cursor:
    """Reads one message. Every size is checked against the bytes that are there."""

    def __init__(self, message: Message) -> None:
        self.ros1 = message.ros1
        self._data = memoryview(message.data)[0 if message.ros1 else 4 :]
        if not message.ros1 and bytes(message.data[:2]) not in (b"\0\0", b"\0\1"):
            raise InputError("it is not in plain CDR")
        self.order = "<" if message.ros1 or message.data[1] else ">"
        self._at = 0

    def take(self, size: int, alignment: int = 1) -> memoryview:
        start = self._pass(size, alignment)
        return self._data[start : self._at]

    def numbers(self, code: str, count: int = 1) -> tuple[Any, ...]:
        form = _format(self.order, code, count)
        return form.unpack_from(self._data, self._pass(form.size, form.size // count))

    def uint32(self) -> int:
        return int(self.numbers("I")[0])

    def text(self) -> str:
        return bytes(self.take(self.uint32())[:256]).rstrip(b"\0").decode(errors="replace")

    def header(self) -> tuple[int, str]:
        """The stamp in nanoseconds, and the frame without ROS 1's leading slash."""
        seconds, nanoseconds = self.numbers("I", 3)[1:] if self.ros1 else self.numbers("i", 2)
        return seconds * 10**9 + nanoseconds, self.text().lstrip("/")

    def fields(self, count: int) -> list[_Field]:
        """A cloud's. They are nearly always those of the cloud before, which are then not parsed again."""
        start, form = self._at, (self.ros1, self.order, self._at % 4, count)
        data, fields = _last_fields.get(form, (b"", []))
        if data and self._data[start : start + len(data)] == data:
            self._at += len(data)
            return fields
        fields = [(self.text(), self.uint32(), self.numbers("B")[0], self.uint32()) for _ in range(count)]
        if len(_last_fields) < _MOST_FORMS or form in _last_fields:
            _last_fields[form] = bytes(self._data[start : self._at]), fields
        return fields

    def _pass(self, size: int, alignment: int) -> int:
        """Returns where these bytes start."""
        start = self._at if self.ros1 else -(-self._at // alignment) * alignment
        if start + size > len(self._data):
            raise InputError("it is shorter than its own header says")
        self._at = start + size
        return start


@cache
def _format(order: str, code: str, count: int) -> struct.Struct:
    return struct.Struct(f"{order}{count}{code}")


def decode_imu(message: Message) -> tuple[int, str, tuple[float, ...]]:
    """The stamp, the frame, and gyro then accelerometer."""
    cursor = Cursor(message)
    stamp_ns, frame = cursor.header()
    values = cursor.numbers("d", 37)
    return stamp_ns, frame, values[13:16] + values[25:28]


def decode_transforms(message: Message) -> list[Transform]:
    cursor, transforms = Cursor(message), []
    for _ in range(cursor.uint32()):
        (stamp_ns, parent), child = cursor.header(), cursor.text().lstrip("/")
        transforms.append(Transform(parent, child, cursor.numbers("d", 7), stamp_ns))
    return transforms


def decode_pose(message: Message) -> tuple[int, tuple[float, ...]]:
    """The stamp, and x y z qx qy qz qw. A point has zeros for its quaternion."""
    cursor, (has_child, count) = Cursor(message), POSES[message.type]
    stamp_ns = cursor.header()[0]
    if has_child:
        cursor.text()
    return stamp_ns, cursor.numbers("d", count) + (0.0,) * (7 - count)


def decode_cloud(message: Message) -> RawCloud:
    cursor = Cursor(message)
    stamp_ns, frame = cursor.header()
    layout = _livox_layout(cursor) if message.type in LIVOX else _point_cloud_layout(cursor)
    height, others = max(layout.shape[0], 1), [name for name in layout.fields if name not in ("x", "y", "z")]
    if len(others) + 3 > len(layout.fields):
        if layout.fields and math.prod(layout.shape):
            raise InputError(f"it has no x, y and z among its fields ({', '.join(layout.fields)})")
        return RawCloud(stamp_ns, frame, 1, np.empty((0, 3), np.float32), {})
    return RawCloud(stamp_ns, frame, height, layout.points(), {name: layout.column(name) for name in others})


class _Layout(NamedTuple):
    """Where a cloud's numbers lie. It has been checked against the bytes that are there."""

    data: memoryview
    fields: dict[str, tuple[str, int]]  # each one's dtype and offset
    shape: tuple[int, int]
    strides: tuple[int, int]

    def column(self, name: str) -> Array:
        dtype, offset = self.fields[name]
        if self.shape[0] * self.shape[1] == 0:
            return np.empty(0, dtype)
        return np.ndarray(self.shape, dtype, self.data, offset, self.strides).reshape(-1)

    def points(self) -> Array:
        """float32 where the three are neighbouring floats, as they nearly always are. That is then mostly a view."""
        offset = self.fields["x"][1]
        are_neighbours = [self.fields[axis] for axis in "xyz"] == [(_FLOAT32, offset + 4 * k) for k in range(3)]
        if are_neighbours and self.shape[0] * self.shape[1]:
            points: Array = np.ndarray((*self.shape, 3), np.float32, self.data, offset, (*self.strides, 4)).reshape(
                -1, 3
            )
            points.flags.writeable = False
            return points
        with np.errstate(invalid="ignore"):
            return np.column_stack([self.column(axis) for axis in "xyz"]).astype(np.float64)


def _counted(count: int) -> int:
    if count > limits.POINTS_PER_CLOUD:
        raise InputError(f"it claims {count} points, and the limit is {limits.POINTS_PER_CLOUD}")
    return count


def _livox_layout(cursor: Cursor) -> _Layout:
    cursor.numbers("Q")  # The time base equals the stamp. The point count, id and spare bytes follow.
    cursor.numbers("I", 2)
    count = _counted(cursor.uint32())
    step = _LIVOX_POINT_BYTES + (not cursor.ros1)  # CDR pads all points but the last
    data = cursor.take(step * (count - 1) + _LIVOX_POINT_BYTES if count else 0)
    fields = {name: (cursor.order + kind, offset) for name, (kind, offset) in _LIVOX_FIELDS.items()}
    return _Layout(data, fields, (1, count), (0, step))


def _point_cloud_layout(cursor: Cursor) -> _Layout:
    height, width, field_count = cursor.numbers("I", 3)
    if field_count > limits.FIELDS_PER_POINT:
        raise InputError(f"it claims {field_count} fields, and the limit is {limits.FIELDS_PER_POINT}")
    fields = cursor.fields(field_count)
    order = ">" if cursor.numbers("B")[0] else "<"
    point_step, row_step, size = cursor.numbers("I", 3)
    data = cursor.take(size)
    if _counted(height * width) * point_step > size:
        raise InputError(f"it claims {height} x {width} points of {point_step} bytes, but holds {size} bytes")
    if row_step < width * point_step or row_step * (height - 1) + width * point_step > size:
        row_step = width * point_step  # Some drivers leave it 0, or set it to the whole size.
    columns = {}
    for name, offset, datatype, _ in fields:
        if datatype in _DATATYPES and offset + int(_DATATYPES[datatype][1]) <= point_step:
            columns[name.lower()] = (order + _DATATYPES[datatype], offset)
        elif name in ("x", "y", "z") and size:
            raise InputError(f"its field {name} has an unknown type, or lies outside the point")
    if not columns and height * width:
        raise InputError("it has no usable fields")
    return _Layout(data, columns, (height, width), (row_step, point_step))
