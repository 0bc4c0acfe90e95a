"""Arrays to ROS messages."""

import struct
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from builtin_interfaces.msg import Time
from geometry_msgs.msg import Point, TransformStamped
from rclpy.serialization import serialize_message
from sensor_msgs.msg import PointField
from sensor_msgs_py.point_cloud2 import create_cloud
from std_msgs.msg import ColorRGBA, Header
from visualization_msgs.msg import Marker, MarkerArray

from ..common.arrays import Array
from ..common.geometry import to_seven
from ..sensors.messages import Transform

_HEXAGON = np.exp(1j * np.pi / 3 * np.array([0, 1, 2, 2, 3, 4, 4, 5, 0, 0, 2, 4]))  # as four triangles
_LITTLE_ENDIAN_CDR = b"\0\1\0\0"
_MARK = -1234.5


def _split(stamp_ns: int) -> tuple[int, int]:
    return divmod(min(max(stamp_ns, 0), 2**31 * 10**9 - 1), 10**9)


def time_of(stamp_ns: int) -> Any:
    seconds, nanoseconds = _split(stamp_ns)
    return Time(sec=seconds, nanosec=nanoseconds)


def header_of(stamp_ns: int, frame: str) -> Any:
    return Header(stamp=time_of(stamp_ns), frame_id=frame)


def put_pose(position: Any, orientation: Any, pose: Array) -> None:
    position.x, position.y, position.z, orientation.x, orientation.y, orientation.z, orientation.w = to_seven(pose)


def odometry_of(
    stamp_ns: int, frames: tuple[str, str], pose: Array, twist: Sequence[float], covariances: tuple[bytes, bytes]
) -> bytes:
    """A serialised Odometry, since filling in a message takes ten times as long.

    `frames` are the parent and the child. The covariances are the pose's and the twist's, as little-endian float64.
    """
    start = _LITTLE_ENDIAN_CDR + struct.pack("<iI", *_split(stamp_ns)) + _names_of(*frames)
    return start + struct.pack("<7d", *to_seven(pose)) + covariances[0] + struct.pack("<6d", *twist) + covariances[1]


@lru_cache(maxsize=4)
def _names_of(parent: str, child: str) -> bytes:
    """Each is padded for what follows it: a length, and then float64."""
    data = b""
    for name, alignment in ((parent, 4), (child, 8)):
        data += struct.pack("<I", len(name.encode()) + 1) + name.encode() + b"\0"
        data += bytes(-len(data) % alignment)
    return data


def transform_of(transform: Transform) -> Any:
    message = TransformStamped(header=header_of(transform.stamp_ns, transform.parent), child_frame_id=transform.child)
    p, q = message.transform.translation, message.transform.rotation
    p.x, p.y, p.z, q.x, q.y, q.z, q.w = transform.seven
    return message


def cloud_of(header: Any, names: str, rows: Array) -> Any:
    fields = [
        PointField(name=name, offset=4 * k, datatype=PointField.FLOAT32, count=1)
        for k, name in enumerate(names.split())
    ]
    return create_cloud(header, fields, np.ascontiguousarray(rows, np.float32))


def loops_of(header: Any, ends: Sequence[tuple[Array, Array]]) -> Any:
    """A MarkerArray with a line for each loop, and a ball at both its ends, since those may be at one place."""
    points = [Point(x=x, y=y, z=z) for pair in ends for x, y, z in (end.tolist() for end in pair)]
    colour, action = ColorRGBA(r=0.1, g=0.9, b=0.5, a=1.0), Marker.ADD if points else Marker.DELETE
    markers = []
    for name, kind, size_m in (("loops", Marker.LINE_LIST, 0.12), ("ends", Marker.SPHERE_LIST, 0.5)):
        markers.append(Marker(header=header, ns=name, type=kind, action=action, color=colour, points=points))
        markers[-1].scale.x = markers[-1].scale.y = markers[-1].scale.z = size_m
    return MarkerArray(markers=markers)


def discs_of(header: Any, centres: Array, normals: Array, radii: Array) -> bytes:
    """A serialised MarkerArray with a disc for each surfel, coloured by its normal.

    One Python object for each corner would hold the interpreter for a second. So a marker with a single
    corner is serialised, and the real corners are put in its place; both are multiples of 8 bytes long.
    """
    across = np.cross(normals, np.where(np.abs(normals[:, 2:]) < 0.9, (0.0, 0.0, 1.0), (1.0, 0.0, 0.0)))
    across *= (radii / np.linalg.norm(across, axis=1))[:, None]
    corners = (
        centres[:, None]
        + _HEXAGON.real[:, None] * across[:, None]
        + _HEXAGON.imag[:, None] * np.cross(normals, across)[:, None]
    )
    colours = np.repeat(np.column_stack((0.25 + 0.7 * np.abs(normals), np.ones(len(normals)))), len(_HEXAGON), axis=0)
    marker = Marker(header=header, ns="surfels", type=Marker.TRIANGLE_LIST, color=ColorRGBA(r=1.0, g=1.0, b=1.0, a=1.0))
    marker.scale.x = marker.scale.y = marker.scale.z = 1.0
    marker.points, marker.colors = [Point(x=_MARK, y=_MARK, z=_MARK)], [ColorRGBA()]
    data = serialize_message(MarkerArray(markers=[marker]))
    before, _, after = data.partition(struct.pack("=3d", _MARK, _MARK, _MARK))
    count = struct.pack("=I", len(colours))
    before = before[:-4] + count  # The fields since the last double leave no padding after the count.
    return before + corners.astype(float).tobytes() + count + colours.astype(np.float32).tobytes() + after[20:]
