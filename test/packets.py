"""A simulation as an Ouster's or a Velodyne's raw packets, laid out as the makers' manuals say."""

import json
import struct

import numpy as np
from rosbags.typesys import get_types_from_msg

from slict2_ros.core.trajectory.global_states import GRAVITY_M_S2
from slict2_ros.sensors.messages import Message
from slict2_ros.simulation.layouts import Messages
from slict2_ros.simulation.recorder import stamps_of

BEAMS, COLUMNS, HALF_VIEW_DEG = 32, 512, 22.5  # of SHORT_WALK's lidar
PACKET, VELODYNE_SCAN = "ouster_sensor_msgs/msg/PacketMsg", "velodyne_msgs/msg/VelodyneScan"
METADATA = json.dumps({
    "beam_altitude_angles": np.linspace(HALF_VIEW_DEG, -HALF_VIEW_DEG, BEAMS).tolist(),
    "beam_azimuth_angles": [0.0] * BEAMS,
    "lidar_origin_to_beam_origin_mm": 0.0,
    "data_format": {
        "column_window": [0, COLUMNS - 1], "columns_per_frame": COLUMNS, "columns_per_packet": 16,
        "pixel_shift_by_row": [0] * BEAMS, "pixels_per_column": BEAMS,
        "udp_profile_imu": "LEGACY", "udp_profile_lidar": "LEGACY",
    },
    "imu_to_sensor_transform": [1, 0, 0, 6.253, 0, 1, 0, -11.775, 0, 0, 1, 7.645, 0, 0, 0, 1],
    "lidar_to_sensor_transform": [-1, 0, 0, 0, 0, -1, 0, 0, 0, 0, 1, 36.18, 0, 0, 0, 1],
    "lidar_mode": "512x10", "prod_line": "OS-1-32", "prod_sn": "1", "build_rev": "v2.2.0", "status": "RUNNING",
    "udp_port_imu": 7503, "udp_port_lidar": 7502,
})  # fmt: skip
_PIXEL = np.dtype([("range_mm", "<u4"), ("reflectivity", "<u2"), ("signal", "<u2"), ("rest", "<u4")])
_COLUMN = np.dtype(
    [
        ("ns", "<u8"),
        ("column", "<u2"),
        ("frame", "<u2"),
        ("encoder", "<u4"),
        ("pixels", _PIXEL, BEAMS),
        ("status", "<u4"),
    ]
)
_DEFINITIONS = {
    PACKET: "uint8[] buf",
    "velodyne_msgs/msg/VelodynePacket": "builtin_interfaces/Time stamp\nuint8[1206] data",
    VELODYNE_SCAN: "std_msgs/Header header\nvelodyne_msgs/VelodynePacket[] packets",
}


def maker_of(ros1=False):
    maker = Messages(ros1)
    for kind, text in _DEFINITIONS.items():
        maker.store.register(get_types_from_msg(text, kind))
    return maker


def ouster_packets(simulation, scans):
    """The arrival, the topic's last name and the bytes of each, in order."""
    packets = []
    for number, scan in enumerate(scans):
        columns = np.zeros(COLUMNS, _COLUMN)
        columns["ns"] = stamps_of(scan.start_s + scan.offsets_s[:COLUMNS])
        columns["column"], columns["frame"], columns["status"] = np.arange(COLUMNS), number, 0xFFFFFFFF
        columns["pixels"]["range_mm"] = np.round(1e3 * np.linalg.norm(scan.points, axis=1)).reshape(BEAMS, -1).T
        columns["pixels"]["signal"] = 77
        packets += [(int(each["ns"][-1]) + 10**6, "lidar_packets", each.tobytes()) for each in columns.reshape(-1, 16)]
    for row in simulation.imu:
        ns = int(stamps_of(row[0]))
        data = struct.pack("<3Q6f", ns, ns, ns, *row[4:] / GRAVITY_M_S2, *np.degrees(row[1:4]))
        packets.append((ns + 10**6, "imu_packets", data))
    return sorted(packets)


def ouster_messages(packets, maker, ros1=False, metadata=METADATA):
    """As the driver's recording launch file stores them."""
    types = maker.store.types
    made = [(packets[0][0], "metadata", types["std_msgs/msg/String"](metadata))] * bool(metadata)
    made += [(ns, name, types[PACKET](np.frombuffer(data, np.uint8))) for ns, name, data in packets]
    return [Message(f"/ouster/{name}", each.__msgtype__, maker.serialised(each), ns, ros1) for ns, name, each in made]


def pcap_of(packets):
    """Ethernet, IPv4 and UDP, without checksums."""
    parts = [struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1)]
    for ns, name, data in packets:
        port = 7502 if name == "lidar_packets" else 7503
        ip = struct.pack(">BBHHHBBH8B", 0x45, 0, 28 + len(data), 0, 0, 64, 17, 0, 192, 0, 2, 1, 192, 0, 2, 2)
        frame = bytes(12) + b"\x08\0" + ip + struct.pack(">4H", port, port, 8 + len(data), 0) + data
        parts += [struct.pack("<4I", *divmod(ns // 1000, 10**6), len(frame), len(frame)), frame]
    return b"".join(parts)


def velodyne_scan(maker, stamp_ns, range_m, ros1=False):
    """One turn of a VLP-16 at the middle of a sphere. A packet has 12 blocks of two firings."""
    types, packets = maker.store.types, []
    for number in range(75):
        late_us = round(number * 1327.1)
        returns = struct.pack("<HB", round(range_m / 0.002), 50) * 32
        blocks = b"".join(struct.pack("<HH", 0xEEFF, 40 * (12 * number + block)) + returns for block in range(12))
        data = np.frombuffer(blocks + struct.pack("<IBB", late_us, 0x37, 0x22), np.uint8)
        packets.append(
            types["velodyne_msgs/msg/VelodynePacket"](maker.header(stamp_ns + 1000 * late_us, "").stamp, data)
        )
    scan = types[VELODYNE_SCAN](maker.header(stamp_ns, "velodyne"), packets)
    return Message("/velodyne_packets", VELODYNE_SCAN, maker.serialised(scan), stamp_ns + 10**8, ros1)
